//! What an offer and its answer agreed, in the form that a conference works from.

use std::sync::Arc;

use trestle_wire::payload::{Codec, Kind};
use trestle_wire::rtp::Extension;
use trestle_wire::sdp::{Bandwidth, Direction, FeedbackSet};
use trestle_wire::{Bitrate, Ssrc};

/// The terms of a whole leg.
#[derive(Debug, Clone, Default)]
pub struct LegTerms {
    /// One for each m-line; `None` where it was rejected.
    pub lines: Vec<Option<Arc<LineTerms>>>,
    /// The session-level `b=` limit.
    pub max_bitrate: Option<Bitrate>,
    /// The bridge's canonical name on this leg.
    pub cname: String,
    /// Its transport can tell when the peer has gone, so neither silence nor BYE ends it.
    pub supervised: bool,
}

impl LegTerms {
    /// The accepted m-lines, with their indices.
    pub fn accepted(&self) -> impl Iterator<Item = (usize, &Arc<LineTerms>)> {
        self.lines.iter().enumerate().filter_map(|(index, line)| Some((index, line.as_ref()?)))
    }
}

/// The terms of one m-line.
#[derive(Debug, Clone)]
pub struct LineTerms {
    /// Audio or video.
    pub kind: Kind,
    /// The m-line's `a=mid`.
    pub mid: Option<String>,
    /// Its RTP session: its own index, or 0 where all m-lines are bundled.
    pub session: u8,
    /// Which way media flows, as the peer sees it.
    pub direction: Direction,
    /// The payload types, best first. Never empty.
    pub formats: Vec<FormatTerms>,
    /// The id of each [`Extension`] that was agreed.
    pub extensions: [Option<u8>; Extension::ALL.len()],
    /// The bridge's SSRC: that of the slot, and the sender of the bridge's feedback.
    pub ssrc: Ssrc,
    /// The SSRC of the slot's resends (RFC 4588).
    pub resend_ssrc: Ssrc,
    /// What the peer sends: one encoding, or several as simulcast. Never empty.
    pub encodings: Vec<EncodingTerms>,
    /// The m-line is for slides or a screen rather than a camera.
    pub slides: bool,
    /// The timing rules of RFC 4585 apply.
    pub early_feedback: bool,
    /// Feedback may go without a report (RFC 5506).
    pub reduced_size: bool,
    /// The peer answers reference times (RFC 3611).
    pub receiver_rtt: bool,
    /// The media-level `b=` lines.
    pub bandwidth: Bandwidth,
    /// Bytes that the layers below RTP add to each packet.
    pub overhead: u16,
    /// It is of a WebRTC leg, and so most likely of a browser.
    pub webrtc: bool,
}

impl LineTerms {
    pub(crate) fn by_payload_type(&self, payload_type: u8) -> Option<&FormatTerms> {
        self.formats.iter().find(|format| format.payload_type == payload_type)
    }

    /// The format whose resends come under this payload type.
    pub(crate) fn by_resend_type(&self, payload_type: u8) -> Option<&FormatTerms> {
        self.formats.iter().find(|format| format.resend_type == Some(payload_type))
    }

    pub(crate) fn by_codec(&self, codec: Codec) -> Option<&FormatTerms> {
        self.formats.iter().find(|format| format.codec == codec)
    }

    pub(crate) fn extension(&self, extension: Extension) -> Option<u8> {
        self.extensions[extension as usize]
    }
}

/// How the packets of one encoding are known, as far as the offer says.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct EncodingTerms {
    /// Its `a=rid`.
    pub rid: Option<String>,
    /// Its SSRC.
    pub ssrc: Option<Ssrc>,
    /// The SSRC of its resends.
    pub resend_ssrc: Option<Ssrc>,
}

/// The terms of one payload type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FormatTerms {
    /// The number in this leg's packets.
    pub payload_type: u8,
    /// The number of its resends, where RTX was agreed.
    pub resend_type: Option<u8>,
    /// The format.
    pub codec: Codec,
    /// The feedback that may be sent.
    pub feedback: FeedbackSet,
    /// `max-fr`: the frames a second that the peer can decode.
    pub max_frame_rate: Option<u32>,
    /// `max-fs`: the macroblocks in the largest frame that the peer can decode.
    pub max_macroblocks: Option<u32>,
}

impl FormatTerms {
    /// Whether NACKs are answered under the lost packet's own SSRC and number.
    pub(crate) fn resends_in_place(&self) -> bool {
        self.feedback.nack && self.resend_type.is_none()
    }
}
