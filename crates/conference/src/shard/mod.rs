//! One conference on several threads.
//!
//! Each thread has a [`Conference`] of its own, a *shard*, with some of the legs. The shard that has
//! a source's leg *owns* the source, and every other shard keeps a *mirror* of it, which its slots
//! treat as any other source. Packets go from owner to mirrors, once for each shard. The needs of a
//! mirror's viewers go back merged, so a sender hears the same one voice however it is spread.

mod demand;
mod mirror;
mod owner;

use std::sync::Arc;
use std::time::Instant;

use slotmap::SecondaryMap;
use trestle_wire::Ssrc;
use trestle_wire::payload::{Context, Resolution, Unit};
use trestle_wire::rtp::Header;

pub(crate) use demand::Demand;
pub(crate) use mirror::Mirror;
pub(crate) use owner::Follower;

use crate::conference::{Conference, LegKey, SourceKey};
use crate::host::Io;
use crate::ingress::SenderClock;
use crate::terms::LineTerms;

/// The host's own name for a shard.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Address {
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
        matches!(self.body, Body::Packet(_) | Body::Level(_))
    }
}

#[derive(Debug)]
enum Body {
    Description(Arc<Description>),
    Packet(Relayed),
    /// The level of audio whose packets do not say, as the owner's mixer measured it.
    Level(u8),
    Gone,
    Demand(Box<Demand>),
}

/// All that a mirror cannot tell from the packets.
#[derive(Debug)]
struct Description {
    id: String,
    leg: LegKey,
    terms: Arc<LineTerms>,
    live_since: Option<Instant>,
    took_floor: Option<Instant>,
    muted: bool,
    csrc: Option<Ssrc>,
    /// For each encoding that has a stream, the timestamps of the pictures that await acknowledgement.
    streams: Vec<Option<Vec<u32>>>,
    contexts: Vec<Arc<Context>>,
    clock: SenderClock,
    trade_off: Option<u8>,
}

/// A packet that its owner has parsed and accepted. Video that a shard does not show comes *hollow*,
/// without its payload: enough to measure the source and to choose among its encodings.
#[derive(Debug, Clone, Copy)]
struct Relayed {
    encoding: usize,
    epoch: u32,
    resolution: Option<Resolution>,
    header: Header,
    /// `None` for a number that was not used for media.
    media: Option<Unit>,
    size: usize,
    audio_level: Option<u8>,
    overhead: u16,
    at: Instant,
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
    /// Makes another shard of the same conference known. A new shard meets the others before they
    /// meet it, and takes legs after that.
    pub fn meet(&mut self, own: Address, other: Address, io: &mut Io<'_>) {
        self.address = own;
        self.peers.push(Peer { address: other, mirrors: SecondaryMap::new() });
        let own = self.sources.iter().filter(|(_, source)| source.mirror.is_none());
        for key in own.map(|(key, _)| key).collect::<Vec<_>>() {
            self.sources[key].followers.push(Follower::new(other));
            let description = Body::Description(self.description(key));
            io.host.relay(other, self.note(key, description), &[]);
        }
    }

    /// Forgets a shard that has closed.
    pub fn part(&mut self, other: Address, io: &mut Io<'_>) {
        for key in self.sources.keys().collect::<Vec<_>>() {
            let source = &mut self.sources[key];
            source.followers.retain(|follower| follower.address != other);
            if source.mirror.as_ref().is_some_and(|mirror| mirror.owner == other) {
                self.remove_source(key, io);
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
            (Body::Packet(packet), Some(key)) => self.mirror_packet(key, &packet, payload, io),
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
            (Body::Packet(_) | Body::Level(_) | Body::Gone, None) => {}
        }
    }

    fn note(&self, source: SourceKey, body: Body) -> Note {
        Note { from: self.address, source, body }
    }
}
