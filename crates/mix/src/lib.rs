//! Mixes audio for the legs that have one slot for it, and transcodes it for those that lack its codec.
//!
//! A [`Mixer`] reads no clock and starts no task. [`Order`]s go in, and every [`FRAME`] an [`Output`]
//! comes out. It shares nothing with a conference, so it can run on a thread of its own.
#![forbid(unsafe_code)]

mod codec;
mod conceal;
mod limiter;
mod mixer;
mod playout;
mod resample;
mod shorten;
mod timeline;
mod tone;
mod voice;

use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use trestle_wire::Bitrate;
use trestle_wire::payload::Codec;

pub use mixer::Mixer;
pub use tone::{Notes, tones};

/// The length of each packet of a mix.
pub const FRAME: Duration = Duration::from_millis(20);

/// The length of each packet for the slots in [`Order::ShortPackets`].
pub const SHORT_PACKET: Duration = Duration::from_millis(10);

/// The most voices in a mix at once. More than this are not understood, and only add their noise.
pub const MAX_SPEAKERS: usize = 4;

/// About how long after it reached the bridge a sound is in a mix, on a clean link.
pub const USUAL_DELAY: Duration = Duration::from_millis(35);

/// Voices are added up at this rate.
const RATE: usize = 48_000;
const FRAME_SAMPLES: usize = RATE / 50;

type Frame = [f32; FRAME_SAMPLES];

/// The conference's name for a source, or for a slot.
pub type Id = u64;

/// How loud some audio is, in dB below full scale: 0 to 127, as in RFC 6464.
pub type Level = u8;

/// The level of no sound at all.
pub const SILENCE: Level = 127;

fn level_of(samples: &[f32]) -> Level {
    let power =
        samples.iter().map(|sample| sample * sample).sum::<f32>() / samples.len().max(1) as f32;
    (-10.0 * power.log10()).round().clamp(0.0, SILENCE.into()) as Level
}

/// The payload rate of a mix in this codec.
pub fn bitrate(codec: Codec) -> Bitrate {
    Bitrate::kbps(if codec == Codec::Opus { 32 } else { 64 })
}

/// A packet of one source.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Packet {
    pub voice: Id,
    /// The leg that sent it, if that may be a listener.
    pub owner: Option<Id>,
    /// Changes when the source starts a new stream.
    pub epoch: u32,
    pub codec: Codec,
    pub timestamp: u32,
    pub arrived: Instant,
    /// What its sender says. A packet without one is measured, and its level comes in an [`Output`].
    pub level: Option<Level>,
    pub payload: Vec<u8>,
}

/// What a slot is to hear.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hears {
    /// The loudest voices but those of this leg.
    AllBut(Id),
    /// This one voice.
    Only(Id),
}

/// A slot that the mixer feeds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Listener {
    pub slot: Id,
    pub codec: Codec,
    pub hears: Hears,
}

/// What a conference tells its mixer.
#[derive(Debug, Clone)]
pub enum Order {
    /// These are now all the listeners.
    Listeners(Vec<Listener>),
    /// A voice goes on. One that has not for a few seconds is forgotten.
    Packet(Packet),
    /// As [`Self::Packet`], for a voice whose timestamps may be wrong.
    Numbered {
        /// That of RTP. Packets that the mixer is not given, such as DTMF, may use up some.
        sequence_number: u16,
        /// It plays right after the one before it, unless its sender paused.
        packet: Packet,
    },
    /// These are now all the slots that get each frame as two portions of [`SHORT_PACKET`].
    ShortPackets(Vec<Id>),
    /// These are now all the slots that hear notes over their mix. One that has new notes hears them once.
    Tones(Vec<(Id, Notes)>),
}

/// One packet's payload, and all who get it.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Portion {
    pub slots: Vec<Id>,
    pub codec: Codec,
    /// The voices that can be heard in it, loudest first.
    pub speakers: ArrayVec<Id, MAX_SPEAKERS>,
    pub level: Level,
    pub payload: Vec<u8>,
}

impl Portion {
    /// How much sound it holds.
    pub fn duration(&self) -> Duration {
        let samples = codec::samples_in(self.codec, &self.payload);
        let rate = codec::sampling_rate(self.codec) as u32;
        samples.map_or(FRAME, |samples| Duration::from_secs(samples as u64) / rate)
    }
}

/// How far a voice has been played.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Position {
    /// Which.
    pub voice: Id,
    /// Its own RTP timestamp, at the end of the frame that was last mixed.
    pub timestamp: u32,
}

/// Those of the voices in a mix, loudest first.
pub type Positions = ArrayVec<Position, MAX_SPEAKERS>;

/// What a mixer makes of one frame's time.
#[derive(Debug, Clone)]
pub struct Output {
    /// When that was due.
    pub at: Instant,
    /// One for each encoder, or two in their order where it makes short packets.
    pub portions: Vec<Portion>,
    /// Of the voices whose packets do not say.
    pub levels: Vec<(Id, Level)>,
    /// How many voices lacked a packet, and had it made up.
    pub concealed: u32,
}

impl Output {
    /// How many encoders made it.
    pub fn encoders(&self) -> usize {
        self.portions.chunk_by(|first, second| first.slots == second.slots).count()
    }
}
