//! What the viewers of a source on one shard need of it, all together.

use std::time::Duration;

use trestle_feedback::{Cause, Tuple};
use trestle_stream::LayerSet;
use trestle_wire::payload::DecoderLimits;

#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Demand {
    /// Some slot has the source, or is still leaving it.
    pub(crate) watched: bool,
    pub(crate) encodings: Vec<EncodingDemand>,
    /// Those of the viewers' limits that can bind, with the ids of their legs.
    pub(crate) limits: Vec<(String, Tuple)>,
    /// Their TSTR indices.
    pub(crate) trade_offs: Vec<u8>,
    pub(crate) longest_rtt: Duration,
    /// Only of a fallback.
    #[serde(skip)]
    pub(crate) decoders: Decoders,
}

/// The tightest limits of the decoders that are served, and of those under the conference's floor.
#[derive(Debug, Clone, Copy, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Decoders([Option<DecoderLimits>; 2]);

impl Decoders {
    pub(crate) fn of(limits: DecoderLimits, frame_size_floor: u32) -> Self {
        match limits.room()[0] >= frame_size_floor {
            true => Self([Some(limits), None]),
            false => Self([None, Some(limits)]),
        }
    }

    pub(crate) fn and(self, other: Self) -> Self {
        Self([0, 1].map(|at| self.0[at].into_iter().chain(other.0[at]).reduce(DecoderLimits::and)))
    }

    /// What the stream must keep to; `None` if there is no decoder. Those under the floor have a say
    /// where that costs nobody anything.
    pub(crate) fn limits(self) -> Option<DecoderLimits> {
        self.0[0].or(self.0[1])
    }
}

/// What the slots that forward or await one encoding need.
#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct EncodingDemand {
    pub(crate) encoding: usize,
    pub(crate) top_layer: u8,
    pub(crate) key_frame: Option<Cause>,
    /// How many key frames had come when that one was still wanted.
    pub(crate) key_frames_seen: u32,
    /// The layers that wait for a sync frame.
    pub(crate) to_join: LayerSet,
    pub(crate) to_mend: LayerSet,
    /// The timestamps of the reference pictures that all receivers have; `None` if there is no receiver.
    pub(crate) held: Option<Vec<u32>>,
}

impl Demand {
    /// `None` if no slot forwards or awaits the encoding.
    pub(crate) fn of(&self, encoding: usize) -> Option<&EncodingDemand> {
        self.encodings.iter().find(|demand| demand.encoding == encoding)
    }

    /// Whether it asks for a key frame that the demand `before` did not.
    pub(crate) fn wants_new_key_frame(&self, before: &Self) -> bool {
        let asked = |demand: &EncodingDemand| demand.key_frame.map(|_| demand.key_frames_seen);
        self.encodings.iter().any(|new| {
            asked(new).is_some() && before.of(new.encoding).and_then(asked) != asked(new)
        })
    }
}
