//! What the owner of a source sends to the shards that mirror it.

use std::time::{Duration, Instant};

use trestle_stream::Arrival;
use trestle_wire::payload::Kind;

use super::crossing::{Crossing, LINGER};
use super::peers::Peers;
use crate::demand::Demand;
use crate::host::Io;
use crate::keys::{Address, SourceKey};
use crate::metrics::DropReason;
use crate::note::{Body, Form, Note, Relayed};
use crate::source::Source;

/// A viewer that keeps coming and going must not fill a trunk with backlogs.
const BACKLOG_GAP: Duration = Duration::from_secs(3);

/// A shard that mirrors the source.
#[derive(Debug)]
struct Follower {
    address: Address,
    demand: Demand,
    /// Until then it is sent payloads even if nobody there watches.
    whole_until: Option<Instant>,
    /// When it was last sent a backlog.
    backlog_sent: Option<Instant>,
}

impl Follower {
    fn new(address: Address) -> Self {
        Self { address, demand: Demand::default(), whole_until: None, backlog_sent: None }
    }
}

#[derive(Debug)]
pub(super) struct Export {
    key: SourceKey,
    encodings: usize,
    followers: Vec<Follower>,
    /// For each other node, one crossing for each encoding.
    nodes: Vec<(u64, Vec<Crossing>)>,
}

impl Export {
    pub(super) fn new(key: SourceKey, encodings: usize, peers: &Peers, now: Instant) -> Self {
        let followers = peers.addresses().map(Follower::new).collect();
        let mut export = Self { key, encodings, followers, nodes: Vec::new() };
        export.update_crossings(peers, now);
        export
    }

    pub(super) fn add_follower(&mut self, address: Address, peers: &Peers, now: Instant) {
        self.followers.push(Follower::new(address));
        self.update_crossings(peers, now);
    }

    pub(super) fn remove_follower(&mut self, address: Address, peers: &Peers, now: Instant) {
        self.followers.retain(|follower| follower.address != address);
        self.update_crossings(peers, now);
    }

    pub(super) fn demands(&self) -> impl Iterator<Item = &Demand> + Clone {
        self.followers.iter().map(|follower| &follower.demand)
    }

    /// Sends a shard the backlog of each encoding that its new `demand` is the first to wait for.
    pub(super) fn send_backlogs(
        &mut self,
        to: Address,
        demand: &Demand,
        source: &Source,
        peers: &Peers,
        io: &mut Io<'_>,
    ) {
        let is_due =
            |it: &&mut Follower| it.backlog_sent.is_none_or(|at| io.now >= at + BACKLOG_GAP);
        let follower = self.followers.iter_mut().find(|other| other.address == to);
        let Some(follower) = follower.filter(is_due) else { return };
        for (index, encoding) in source.encodings().iter().enumerate() {
            let waits = demand.of(index).is_some_and(|own| own.key_frame.is_some());
            if waits && follower.demand.of(index).is_none() {
                let mut there = self.nodes.iter_mut().find(|(node, _)| *node == to.node);
                for part in encoding.backlog_parts(index, io.now) {
                    there.iter_mut().for_each(|(_, crossings)| crossings[index].drop_sample());
                    follower.backlog_sent = Some(io.now);
                    peers.tell(to, self.key, Body::Backlog(part.into()), io);
                }
            }
        }
    }

    /// Returns whether it asks for a key frame anew.
    pub(super) fn set_demand(
        &mut self,
        from: Address,
        demand: Demand,
        peers: &Peers,
        now: Instant,
    ) -> bool {
        let Some(follower) = self.followers.iter_mut().find(|other| other.address == from) else {
            return false;
        };
        let before = std::mem::replace(&mut follower.demand, demand);
        if before.watched {
            follower.whole_until = Some(now + LINGER);
        }
        let wants_key_frame = follower.demand.wants_new_key_frame(&before);
        self.update_crossings(peers, now);
        wants_key_frame
    }

    /// Brings the crossings in line with the nodes that there are, and with what they want.
    fn update_crossings(&mut self, peers: &Peers, now: Instant) {
        self.nodes.retain(|(node, _)| !peers.on_node(*node).is_empty());
        for node in peers.other_nodes() {
            if self.nodes.iter().all(|(known, _)| *known != node) {
                self.nodes.push((node, vec![Crossing::default(); self.encodings]));
            }
        }
        for (node, crossings) in &mut self.nodes {
            for (index, crossing) in crossings.iter_mut().enumerate() {
                let there = self.followers.iter().filter(|follower| follower.address.node == *node);
                let layers =
                    there.filter_map(|follower| Some(follower.demand.of(index)?.top_layer));
                crossing.want(layers.max(), now);
            }
        }
    }

    /// All of an encoding goes everywhere for a while.
    pub(super) fn linger(&mut self, index: usize, now: Instant) {
        self.followers.iter_mut().for_each(|follower| follower.whole_until = Some(now + LINGER));
        self.nodes.iter_mut().for_each(|(_, crossings)| crossings[index].linger(now));
    }

    fn on_own_node(&self, peers: &Peers) -> impl Iterator<Item = &Follower> {
        let node = peers.own().node;
        self.followers.iter().filter(move |follower| follower.address.node == node)
    }

    pub(super) fn tell_all(&self, body: impl Fn() -> Body, peers: &Peers, io: &mut Io<'_>) {
        self.on_own_node(peers)
            .for_each(|follower| peers.tell(follower.address, self.key, body(), io));
        peers.other_nodes().for_each(|node| _ = peers.tell_node(node, self.key, body(), &[], io));
    }

    /// Passes on a packet that the encoding at `index` has stored.
    pub(super) fn relay(
        &mut self,
        source: &Source,
        index: usize,
        new: &Arrival<'_>,
        peers: &Peers,
        io: &mut Io<'_>,
    ) {
        let Some(packet) = source.encodings()[index].relayed(index, new) else { return };
        let is_audio = source.kind() == Kind::Audio;
        for follower in self.on_own_node(peers) {
            let lingers = follower.whole_until.is_some_and(|until| io.now < until);
            let (form, payload) = match is_audio || follower.demand.watched || lingers {
                true => (Form::Whole, new.payload),
                false => (Form::HeaderOnly, &[][..]),
            };
            let body = Body::Packet(Relayed { form, ..packet }, new.at);
            if !io.host.relay(
                follower.address,
                Note { from: peers.own(), source: self.key, body },
                payload,
            ) {
                io.dropped(DropReason::Overload);
            }
        }
        for (node, crossings) in &mut self.nodes {
            let is_heard = is_audio && !source.is_muted();
            let Some(form) = crossings[index].admit(&packet, is_heard, io.now) else { continue };
            let payload =
                if form == Form::Whole && packet.media.is_some() { new.payload } else { &[] };
            let body = Body::Packet(Relayed { form, ..packet }, io.now);
            if !peers.tell_node(*node, self.key, body, payload, io) {
                io.dropped(DropReason::Overload);
            }
        }
    }

    pub(super) fn send_samples(&mut self, source: &Source, peers: &Peers, io: &mut Io<'_>) {
        for (node, crossings) in &mut self.nodes {
            for (crossing, encoding) in crossings.iter_mut().zip(source.encodings()) {
                if let Some(packet) = crossing.poll_sample(encoding.stream().is_some(), io.now) {
                    let sample = Body::Sample(encoding.sample(packet, io.now).into());
                    peers.tell_node(*node, self.key, sample, &[], io);
                }
            }
        }
    }
}
