//! The other shards of a conference, and the way to each.

use std::collections::BTreeMap;
use std::time::Instant;

use slotmap::SecondaryMap;

use super::trunk;
use crate::clock::WallClock;
use crate::host::Io;
use crate::keys::{Address, SourceKey};
use crate::note::{Body, Note};

/// The mirror of each of a shard's sources, by the key that the source has there.
type Mirrors = SecondaryMap<SourceKey, SourceKey>;

pub(super) struct Peers {
    own: Address,
    clock: WallClock,
    all: Vec<(Address, Mirrors)>,
    /// Those that are on other nodes, by node.
    nodes: BTreeMap<u64, Vec<Address>>,
}

impl Peers {
    pub(super) fn new(clock: WallClock) -> Self {
        Self { own: Address::default(), clock, all: Vec::new(), nodes: BTreeMap::new() }
    }

    pub(super) fn own(&self) -> Address {
        self.own
    }

    pub(super) fn set_own(&mut self, own: Address) {
        self.own = own;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(super) fn addresses(&self) -> impl Iterator<Item = Address> {
        self.all.iter().map(|(address, _)| *address)
    }

    pub(super) fn other_nodes(&self) -> impl Iterator<Item = u64> {
        self.nodes.keys().copied()
    }

    pub(super) fn on_node(&self, node: u64) -> &[Address] {
        self.nodes.get(&node).map_or(&[], Vec::as_slice)
    }

    pub(super) fn add(&mut self, other: Address) {
        self.all.push((other, Mirrors::new()));
        if other.node != self.own.node {
            self.nodes.entry(other.node).or_default().push(other);
        }
    }

    pub(super) fn remove(&mut self, other: Address) {
        self.all.retain(|(address, _)| *address != other);
        self.nodes.retain(|_, shards| {
            shards.retain(|shard| *shard != other);
            !shards.is_empty()
        });
    }

    /// `None` for a shard that it does not know.
    #[inline]
    pub(super) fn mirrors(&self, owner: Address) -> Option<&Mirrors> {
        self.all.iter().find(|(address, _)| *address == owner).map(|(_, mirrors)| mirrors)
    }

    fn mirrors_mut(&mut self, owner: Address) -> Option<&mut Mirrors> {
        self.all.iter_mut().find(|(address, _)| *address == owner).map(|(_, mirrors)| mirrors)
    }

    pub(super) fn note_mirror(&mut self, owner: Address, source: SourceKey, mirror: SourceKey) {
        self.mirrors_mut(owner).and_then(|mirrors| mirrors.insert(source, mirror));
    }

    pub(super) fn forget_mirror(&mut self, owner: Address, source: SourceKey) {
        self.mirrors_mut(owner).and_then(|mirrors| mirrors.remove(source));
    }

    pub(super) fn forget_mirrors(&mut self) {
        self.all.iter_mut().for_each(|(_, mirrors)| mirrors.clear());
    }

    /// Sends one shard a note about `source`.
    pub(super) fn tell(&self, to: Address, source: SourceKey, body: Body, io: &mut Io<'_>) {
        let note = Note { from: self.own, source, body };
        if to.node == self.own.node {
            io.host.relay(to, note, &[]);
        } else {
            trunk::send(&[to], note, &[], self.clock, io);
        }
    }

    /// Sends one note to all shards of another node. Returns whether it will get there.
    pub(super) fn tell_node(
        &self,
        node: u64,
        source: SourceKey,
        body: Body,
        payload: &[u8],
        io: &mut Io<'_>,
    ) -> bool {
        trunk::send(
            self.on_node(node),
            Note { from: self.own, source, body },
            payload,
            self.clock,
            io,
        )
    }

    pub(super) fn decode<'a>(
        &self,
        node: u64,
        bytes: &'a [u8],
        now: Instant,
    ) -> Option<(Note, &'a [u8])> {
        trunk::decode(node, bytes, self.clock, now)
    }
}
