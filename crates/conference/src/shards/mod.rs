//! One conference on several threads, which may be on several nodes.
//!
//! Each thread has a [`crate::Conference`] of its own, a *shard*, with some of the legs. The shard that has
//! a source's leg *owns* the source, and every other shard keeps a *mirror* of it, which its slots
//! treat as any other source. Packets go from owner to mirrors, once for each shard. The needs of a
//! mirror's viewers go back merged, so a sender gets the same feedback however the conference is spread.
//! A mirror passes nothing on, so there can be no loop.

mod crossing;
mod export;
mod peers;
mod trunk;
mod version_1;

use std::time::Instant;

use slotmap::SecondaryMap;
use trestle_mix::Level;

use export::Export;
use peers::Peers;
pub use trunk::TRUNK_VERSION;
pub use version_1::translate_note;

use crate::clock::WallClock;
use crate::demand::Demand;
use crate::host::Io;
use crate::keys::{Address, EncodingKey, SourceKey};
use crate::note::{Body, Note};
use crate::source::{Accepted, Source, Sources};

/// Where a mirror's source is.
#[derive(Debug)]
struct Mirror {
    owner: Address,
    /// As the owner knows it.
    source: SourceKey,
    /// What the owner was last told.
    demand: Demand,
}

/// What one shard knows of the others.
pub(crate) struct Shards {
    peers: Peers,
    /// For each of its own sources, who mirrors it.
    exports: SecondaryMap<SourceKey, Export>,
    mirrors: SecondaryMap<SourceKey, Mirror>,
}

impl Shards {
    pub(crate) fn new(clock: WallClock) -> Self {
        Self {
            peers: Peers::new(clock),
            exports: SecondaryMap::new(),
            mirrors: SecondaryMap::new(),
        }
    }

    /// Its own name among the shards.
    pub(crate) fn address(&self) -> Address {
        self.peers.own()
    }

    pub(crate) fn set_address(&mut self, own: Address) {
        self.peers.set_own(own);
    }

    /// The shards that it knows on another node.
    pub(crate) fn on_node(&self, node: u64) -> &[Address] {
        self.peers.on_node(node)
    }

    pub(crate) fn meet(&mut self, other: Address, sources: &Sources, io: &mut Io<'_>) {
        self.peers.add(other);
        if other.node != self.address().node {
            self.peers.tell(other, SourceKey::default(), Body::Hello, io);
        }
        for export in self.exports.values_mut() {
            export.add_follower(other, &self.peers, io.now);
        }
        self.introduce(other, sources, io);
    }

    /// Tells a shard all that it must know from the start.
    pub(crate) fn introduce(&self, other: Address, sources: &Sources, io: &mut Io<'_>) {
        for (key, source) in sources.iter().filter(|(_, source)| !source.is_mirror()) {
            self.peers.tell(other, key, Body::Description(source.description()), io);
            // A still screen may send nothing more until it is asked, and only a stream can be asked.
            for sample in source.video_samples(io.now) {
                self.peers.tell(other, key, Body::Sample(sample.into()), io);
            }
        }
    }

    /// Forgets a shard. Returns the mirrors of its sources, which are to be removed.
    pub(crate) fn part(&mut self, other: Address, now: Instant) -> Vec<SourceKey> {
        self.peers.remove(other);
        self.exports
            .values_mut()
            .for_each(|export| export.remove_follower(other, &self.peers, now));
        self.mirrors
            .iter()
            .filter(|(_, mirror)| mirror.owner == other)
            .map(|(key, _)| key)
            .collect()
    }

    /// A source has gone. If it was one of its own, that ends the mirrors.
    pub(crate) fn remove_source(&mut self, key: SourceKey, io: &mut Io<'_>) {
        if let Some(export) = self.exports.remove(key) {
            export.tell_all(|| Body::Gone, &self.peers, io);
        }
        if let Some(mirror) = self.mirrors.remove(key) {
            self.peers.forget_mirror(mirror.owner, mirror.source);
        }
    }

    pub(crate) fn clear_sources(&mut self) {
        self.exports.clear();
        self.mirrors.clear();
        self.peers.forget_mirrors();
    }

    /// Reads a note that has come from another `node`, and the payload after it.
    pub(crate) fn decode<'a>(
        &self,
        node: u64,
        bytes: &'a [u8],
        now: Instant,
    ) -> Option<(Note, &'a [u8])> {
        self.peers.decode(node, bytes, now)
    }

    pub(crate) fn knows(&self, other: Address) -> bool {
        self.peers.mirrors(other).is_some()
    }
}

/// As the owner of a source.
impl Shards {
    pub(crate) fn export(&mut self, key: SourceKey, source: &Source, now: Instant) {
        self.exports.insert(key, Export::new(key, source.encodings().len(), &self.peers, now));
    }

    /// Brings its mirrors up to date.
    pub(crate) fn describe(&self, key: SourceKey, source: &mut Source, io: &mut Io<'_>) {
        source.note_described();
        if let Some(export) = self.exports.get(key).filter(|_| !self.peers.is_empty()) {
            let description = source.description();
            export.tell_all(|| Body::Description(description.clone()), &self.peers, io);
        }
    }

    /// Passes a packet on to its mirrors.
    #[inline]
    pub(crate) fn relay(
        &mut self,
        key: EncodingKey,
        source: &mut Source,
        packet: &Accepted<'_>,
        io: &mut Io<'_>,
    ) {
        if self.peers.is_empty() {
            return;
        }
        // The mirrors may need the parameter sets before this packet.
        if (packet.new_sets || packet.arrival.opens_key_frame()) && source.has_changed() {
            self.describe(key.source, source, io);
        }
        self.exports[key.source].relay(source, key.index, &packet.arrival, &self.peers, io);
    }

    pub(crate) fn relay_level(&self, key: SourceKey, level: Level, io: &mut Io<'_>) {
        self.exports[key].tell_all(|| Body::Level(level), &self.peers, io);
    }

    /// Tells other nodes of the encodings that nobody there watches.
    pub(crate) fn send_samples(&mut self, key: SourceKey, source: &Source, io: &mut Io<'_>) {
        self.exports[key].send_samples(source, &self.peers, io);
    }

    /// An encoding has begun, so all of it goes to every shard for a while.
    pub(crate) fn relay_in_full(&mut self, key: EncodingKey, now: Instant) {
        self.exports[key.source].linger(key.index, now);
    }

    /// What the viewers on each other shard need of it.
    pub(crate) fn demands(&self, key: SourceKey) -> impl Iterator<Item = &Demand> + Clone {
        self.exports.get(key).into_iter().flat_map(Export::demands)
    }

    pub(crate) fn exports(&self, key: SourceKey) -> bool {
        self.exports.contains_key(key)
    }

    /// Takes a shard's new demand. Returns whether it asks for a key frame anew.
    pub(crate) fn set_demand(
        &mut self,
        key: SourceKey,
        source: &Source,
        from: Address,
        demand: Demand,
        io: &mut Io<'_>,
    ) -> bool {
        self.exports[key].send_backlogs(from, &demand, source, &self.peers, io);
        self.exports[key].set_demand(from, demand, &self.peers, io.now)
    }
}

/// As the keeper of a mirror. `source` is the key by which the `owner` knows it.
impl Shards {
    pub(crate) fn add_mirror(&mut self, key: SourceKey, owner: Address, source: SourceKey) {
        self.peers.note_mirror(owner, source, key);
        self.mirrors.insert(key, Mirror { owner, source, demand: Demand::default() });
    }

    #[inline]
    pub(crate) fn mirror_of(&self, owner: Address, source: SourceKey) -> Option<SourceKey> {
        self.peers.mirrors(owner)?.get(source).copied()
    }

    pub(crate) fn mirrors_of(&self, owner: Address) -> Vec<SourceKey> {
        self.peers.mirrors(owner).into_iter().flat_map(SecondaryMap::values).copied().collect()
    }

    /// Tells the owner what the viewers here need, if that has changed.
    pub(crate) fn send_demand(&mut self, key: SourceKey, demand: Demand, io: &mut Io<'_>) {
        if let Some(mirror) = self.mirrors.get_mut(key).filter(|mirror| mirror.demand != demand) {
            mirror.demand.clone_from(&demand);
            self.peers.tell(mirror.owner, mirror.source, Body::Demand(demand.into()), io);
        }
    }
}
