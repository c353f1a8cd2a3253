//! One conference on several threads, which may be on several nodes.
//!
//! Each thread has a [`Conference`] of its own, a *shard*, with some of the legs. The shard that has
//! a source's leg *owns* the source, and every other shard keeps a *mirror* of it, which its slots
//! treat as any other source. Packets go from owner to mirrors, once for each shard. The needs of a
//! mirror's viewers go back merged, so a sender hears the same one voice however it is spread.
//! A mirror passes nothing on, so there can be no loop.

mod crossing;
mod demand;
mod mirror;
mod owner;
mod trunk;

use std::sync::Arc;
use std::time::{Duration, Instant};

use slotmap::SecondaryMap;
use trestle_wire::Ssrc;
use trestle_wire::payload::{Context, Unit};
use trestle_wire::rtp::Header;

pub use trunk::TRUNK_VERSION;

pub(crate) use crossing::Crossing;
pub(crate) use demand::Demand;
pub(crate) use mirror::Mirror;
pub(crate) use owner::Follower;

use crate::conference::{Conference, LegKey, SourceKey};
use crate::host::Io;
use crate::ingress::{Reading, SenderClock, Traits};
use crate::terms::LineTerms;

/// The host's own name for a shard.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Address {
    /// The machine.
    pub node: u64,
    /// The thread.
    pub worker: usize,
    /// The conference on it.
    pub room: u64,
}

/// What one shard tells another. The notes between two shards must arrive in order.
#[derive(Debug)]
pub struct Note {
    from: Address,
    /// As its owner knows it.
    source: SourceKey,
    body: Body,
}

impl Note {
    /// Whether it is a packet, which a host that is behind may drop. No other note may be lost.
    pub fn is_packet(&self) -> bool {
        self.body.is_packet()
    }
}

impl Body {
    fn is_packet(&self) -> bool {
        matches!(self, Self::Packet(..) | Self::Sample(_) | Self::Level(_))
    }
}

#[derive(Debug)]
enum Body {
    Description(Arc<Description>),
    /// With the time at which it reached this node.
    Packet(Relayed, Instant),
    Sample(Box<Sample>),
    /// The level of audio whose packets do not say, as the owner's mixer measured it.
    Level(u8),
    Gone,
    Demand(Box<Demand>),
    /// A shard of another node has only now met this one, and has dropped all that it was told before.
    /// Its own sources follow.
    Hello,
}

/// All that a mirror cannot tell from the packets.
#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
struct Description {
    id: String,
    leg: LegKey,
    terms: Arc<LineTerms>,
    #[serde(skip)]
    live_since: Option<Instant>,
    #[serde(skip)]
    took_floor: Option<Instant>,
    muted: bool,
    csrc: Option<Ssrc>,
    /// For each encoding that has a stream, the timestamps of the pictures that await acknowledgement.
    streams: Vec<Option<Vec<u32>>>,
    contexts: Vec<Arc<Context>>,
    clock: SenderClock,
    /// The index that its sender was asked for, and the one that it confirmed.
    trade_off: [Option<u8>; 2],
}

/// How a packet comes to a mirror.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
enum Form {
    Whole,
    /// Without its payload, since no slot on the node takes its layer.
    Thinned,
    /// Without its payload, since the shard does not show the source. That is enough to measure it, and to
    /// choose among its encodings.
    Hollow,
    /// The same, and as one of very few.
    Sampled,
}

impl Form {
    /// Whether a slot can follow a stream that comes so.
    fn is_of_use(self) -> bool {
        matches!(self, Self::Whole | Self::Thinned)
    }
}

/// What a node is told of an encoding that nobody there watches.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
struct Sample {
    packet: Relayed,
    meter: Reading,
    cadence: Duration,
}

/// A packet that its owner has parsed and accepted.
#[derive(Debug, Clone, Copy, serde::Serialize, serde::Deserialize)]
struct Relayed {
    encoding: usize,
    epoch: u32,
    traits: Traits,
    header: Header,
    /// `None` for a number that was not used for media.
    media: Option<Unit>,
    size: usize,
    audio_level: Option<u8>,
    overhead: u16,
    form: Form,
    key_frames_seen: u32,
    /// It fills a hole.
    late: bool,
}

/// Another shard.
pub(crate) struct Peer {
    address: Address,
    /// The mirror of each of its sources.
    mirrors: SecondaryMap<SourceKey, SourceKey>,
}

impl Conference {
    /// Makes another shard of the same conference known. On one node, a new shard meets the others before
    /// they meet it, and takes legs after that. Shards of two nodes meet in any order.
    pub fn meet(&mut self, own: Address, other: Address, io: &mut Io<'_>) {
        self.address = own;
        self.peers.push(Peer { address: other, mirrors: SecondaryMap::new() });
        if other.node != own.node {
            self.nodes.entry(other.node).or_default().push(other);
            self.tell(other, SourceKey::default(), Body::Hello, io);
        }
        for key in self.own_sources() {
            self.sources[key].followers.push(Follower::new(other));
            self.plan_crossings(key, io.now);
        }
        self.introduce(other, io);
    }

    /// Has the shards that it knows on another node be just these.
    pub fn meet_node(&mut self, node: u64, shards: &[Address], io: &mut Io<'_>) {
        let known = self.nodes.get(&node).cloned().unwrap_or_default();
        known.iter().filter(|old| !shards.contains(old)).for_each(|old| self.part(*old, io));
        shards
            .iter()
            .filter(|new| !known.contains(new))
            .for_each(|new| self.meet(self.address, *new, io));
    }

    fn own_sources(&self) -> Vec<SourceKey> {
        self.sources
            .iter()
            .filter(|(_, source)| source.mirror.is_none())
            .map(|(key, _)| key)
            .collect()
    }

    /// Tells a shard all that it must know from the start.
    fn introduce(&self, other: Address, io: &mut Io<'_>) {
        for key in self.own_sources() {
            self.tell(other, key, Body::Description(self.description(key)), io);
            // A still screen may send nothing more until it is asked, and only a stream can be asked.
            for sample in self.sources[key].samples(io.now) {
                self.tell(other, key, Body::Sample(sample.into()), io);
            }
        }
    }

    /// Forgets a shard that has closed.
    pub fn part(&mut self, other: Address, io: &mut Io<'_>) {
        self.nodes.retain(|_, shards| {
            shards.retain(|shard| *shard != other);
            !shards.is_empty()
        });
        for key in self.sources.keys().collect::<Vec<_>>() {
            let source = &mut self.sources[key];
            source.followers.retain(|follower| follower.address != other);
            match &source.mirror {
                Some(mirror) if mirror.owner == other => self.remove_source(key, io),
                Some(_) => {}
                None => self.plan_crossings(key, io.now),
            }
            self.review_soon(key, io.now);
        }
        self.peers.retain(|peer| peer.address != other);
        self.seat_everyone(io);
    }

    /// Takes a note from another shard, with the payload that was sent beside it.
    pub fn receive_note(&mut self, note: Note, payload: &[u8], io: &mut Io<'_>) {
        let Note { from, source, body } = note;
        let Some(peer) = self.peers.iter().position(|peer| peer.address == from) else { return };
        match (body, self.peers[peer].mirrors.get(source).copied()) {
            (Body::Packet(packet, at), Some(key)) => {
                self.mirror_packet(key, (&packet, at), payload, io)
            }
            (Body::Sample(sample), Some(key)) => self.mirror_sample(key, &sample, io),
            (Body::Hello, _) => {
                for (_, key) in std::mem::take(&mut self.peers[peer].mirrors) {
                    self.remove_source(key, io);
                }
                self.seat_everyone(io);
                self.introduce(from, io);
            }
            (Body::Description(description), known) => {
                let key = known.unwrap_or_else(|| self.new_mirror(from, source, &description, io));
                self.peers[peer].mirrors.insert(source, key);
                self.mirror_description(key, &description, known.is_none(), io);
            }
            (Body::Level(level), Some(key)) => {
                self.hear_level(key, (level, trestle_mix::USUAL_DELAY), io)
            }
            (Body::Gone, Some(key)) => {
                self.peers[peer].mirrors.remove(source);
                self.remove_source(key, io);
                self.seat_everyone(io);
            }
            (Body::Demand(demand), _) => self.heed_demand(source, from, *demand, io.now),
            (Body::Packet(..) | Body::Sample(_) | Body::Level(_) | Body::Gone, None) => {}
        }
    }

    fn tell(&self, to: Address, source: SourceKey, body: Body, io: &mut Io<'_>) {
        if to.node == self.address.node {
            io.host.relay(to, Note { from: self.address, source, body }, &[]);
        } else {
            self.send_far(&[to], (source, body), &[], io);
        }
    }
}
