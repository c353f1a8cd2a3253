//! What the shards of a conference tell each other.

use std::sync::Arc;
use std::time::{Duration, Instant};

use trestle_stream::{Reading, SenderClock, Traits};
use trestle_wire::Ssrc;
use trestle_wire::payload::{Context, Unit};
use trestle_wire::rtp::Header;

use crate::demand::Demand;
use crate::keys::{Address, LegKey, SourceKey};
use crate::terms::LineTerms;

/// What one shard tells another. The notes between two shards must arrive in order.
#[derive(Debug)]
pub struct Note {
    pub(crate) from: Address,
    /// As its owner knows it.
    pub(crate) source: SourceKey,
    pub(crate) body: Body,
}

impl Note {
    /// Whether it is a packet, which a host that is behind may drop. No other note may be lost.
    pub fn is_packet(&self) -> bool {
        self.body.is_packet()
    }
}

impl Body {
    pub(crate) fn is_packet(&self) -> bool {
        matches!(self, Self::Packet(..) | Self::Sample(_) | Self::Level(_))
    }
}

#[derive(Debug)]
pub(crate) enum Body {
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
    Backlog(Box<BacklogPart>),
}

/// Some of the packets that an encoding's owner has kept since its last key frame, in order.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct BacklogPart {
    pub(crate) encoding: usize,
    pub(crate) is_first: bool,
    pub(crate) is_last: bool,
    pub(crate) packets: Vec<KeptPacket>,
}

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct KeptPacket {
    pub(crate) packet: Relayed,
    /// How long ago it came.
    pub(crate) age: Duration,
    pub(crate) payload: Vec<u8>,
}

/// All that a mirror cannot tell from the packets.
#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub(crate) struct Description {
    pub(crate) id: String,
    pub(crate) leg: LegKey,
    pub(crate) terms: Arc<LineTerms>,
    #[serde(skip)]
    pub(crate) live_since: Option<Instant>,
    #[serde(skip)]
    pub(crate) dominant_since: Option<Instant>,
    #[serde(skip)]
    pub(crate) is_fallback: bool,
    pub(crate) muted: bool,
    pub(crate) csrc: Option<Ssrc>,
    /// For each encoding that has a stream, the timestamps of the pictures that await acknowledgement.
    pub(crate) streams: Vec<Option<Vec<u32>>>,
    pub(crate) contexts: Vec<Arc<Context>>,
    pub(crate) clock: SenderClock,
    /// The index that its sender was asked for, and the one that it confirmed.
    pub(crate) trade_off: [Option<u8>; 2],
}

/// How a packet comes to a mirror.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Form {
    Whole,
    /// Without its payload, since no slot on the node takes its layer.
    Thinned,
    /// Without its payload, since the shard does not show the source. That is enough to measure it, and to
    /// choose among its encodings.
    HeaderOnly,
    /// The same, and as one of very few.
    Sampled,
}

impl Form {
    /// Whether a slot can forward a stream that comes in this form.
    pub(crate) fn can_be_forwarded(self) -> bool {
        matches!(self, Self::Whole | Self::Thinned)
    }
}

/// What a node is told of an encoding that nobody there watches.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Sample {
    pub(crate) packet: Relayed,
    pub(crate) meter: Reading,
    pub(crate) frame_interval: Duration,
}

/// A packet that its owner has parsed and accepted.
#[derive(Debug, Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(crate) struct Relayed {
    pub(crate) encoding: usize,
    pub(crate) epoch: u32,
    pub(crate) traits: Traits,
    pub(crate) header: Header,
    /// `None` for a number that was not used for media.
    pub(crate) media: Option<Unit>,
    pub(crate) size: usize,
    pub(crate) audio_level: Option<u8>,
    pub(crate) overhead: u16,
    pub(crate) form: Form,
    pub(crate) key_frames_seen: u32,
    /// It fills a hole.
    pub(crate) late: bool,
}
