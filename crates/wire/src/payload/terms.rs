//! What an offer and its answer agreed for one payload type.

use super::limits::DecoderLimits;
use super::profile::{Profile, Tools};
use crate::codec::Codec;
use crate::rtcp::H271;
use crate::sdp::FeedbackSet;

/// The terms of one payload type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct FormatTerms {
    /// The number in the peer's packets.
    pub payload_type: u8,
    /// The number of its retransmissions, where RTX was agreed.
    pub resend_type: Option<u8>,
    /// The format.
    pub codec: Codec,
    /// What it allows within that.
    pub profile: Profile,
    /// The feedback that may be sent.
    pub feedback: FeedbackSet,
    /// `max-fr`: the frames a second that the peer can decode.
    pub max_frame_rate: Option<u32>,
    /// The macroblocks in the largest frame that the peer can decode, by `max-fs` or its level.
    pub max_macroblocks: Option<u32>,
    /// The macroblocks a second that the peer can decode, by `max-mbps` or its level.
    pub max_macroblock_rate: Option<u32>,
    /// The kbit/s of payload that the peer can decode, by `max-br` or its level.
    pub max_kilobits: Option<u32>,
}

impl FormatTerms {
    /// A format with no RTX, no feedback and no limits.
    pub fn new(codec: Codec, payload_type: u8) -> Self {
        Self {
            payload_type,
            resend_type: None,
            codec,
            profile: Profile { fragments: true, tools: Tools::ALL },
            feedback: FeedbackSet::default(),
            max_frame_rate: None,
            max_macroblocks: None,
            max_macroblock_rate: None,
            max_kilobits: None,
        }
    }

    /// What the peer can decode of it.
    pub fn limits(&self) -> DecoderLimits {
        DecoderLimits {
            macroblocks: self.max_macroblocks,
            macroblock_rate: self.max_macroblock_rate,
            frame_rate: self.max_frame_rate,
            kilobits: self.max_kilobits,
        }
    }

    /// Whether its sender can be sent FIR, PLI or an H.271 reset.
    #[inline]
    pub fn takes_key_frame_requests(&self) -> bool {
        self.feedback.fir || self.feedback.pli || self.feedback.carries(H271::Reset)
    }

    /// Whether it limits frames, macroblocks, bits or packets a second.
    pub fn limits_rates(&self) -> bool {
        self.max_frame_rate.or(self.max_macroblock_rate).or(self.max_kilobits).is_some()
            || self.feedback.smaxpr.is_some()
    }

    /// Whether a NACK is answered without RTX, under the lost packet's own SSRC and sequence number.
    #[inline]
    pub fn retransmits_in_place(&self) -> bool {
        self.feedback.nack && self.resend_type.is_none()
    }
}

/// The payload types of ULPFEC in RED (RFC 5109 section 14.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct FecTerms {
    /// That of the RED packets.
    pub red: u8,
    /// That of the parity blocks in them.
    pub parity: u8,
    /// That of the RED packets' retransmissions.
    pub resend_type: Option<u8>,
}
