//! What an offer and its answer agreed, in the form that a conference works from.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use trestle_wire::fec::red;
use trestle_wire::payload::{Codec, Context, Kind, Mismatch, Profile};
use trestle_wire::rtcp::H271;
use trestle_wire::rtp::{self, Extension};
use trestle_wire::sdp::{Bandwidth, Direction, FeedbackSet};
use trestle_wire::{Bitrate, Malformed, Ssrc};

/// The terms of a whole leg.
#[derive(Debug, Clone, Default)]
pub struct LegTerms {
    /// One for each m-line; `None` where it was rejected.
    pub lines: Vec<Option<Arc<LineTerms>>>,
    /// The session-level `b=AS`.
    pub max_bitrate: Option<Bitrate>,
    /// The session-level `b=TIAS`, which stands in place of that.
    pub max_payload_bitrate: Option<Bitrate>,
    /// Why the offer's video was declined, if it wanted to receive some and no m-line for that was accepted.
    pub declined_video: Option<String>,
    /// The bridge's canonical name on this leg.
    pub cname: String,
    /// Its transport can tell when the peer has gone, so neither silence nor BYE ends it.
    pub supervised: bool,
    /// Some m-lines stand in for those of an offer that no longer holds.
    pub needs_offer: bool,
}

impl LegTerms {
    /// The accepted m-lines, with their indices.
    pub fn accepted(&self) -> impl Iterator<Item = (usize, &Arc<LineTerms>)> {
        self.lines.iter().enumerate().filter_map(|(index, line)| Some((index, line.as_ref()?)))
    }
}

/// The terms of one m-line.
#[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]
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
    /// The parameter sets that the offer gives, by payload type.
    pub contexts: Vec<(u8, Arc<Context>)>,
    /// The payload types of parity, where it was agreed.
    pub fec: Option<FecTerms>,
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
    /// Where a plain peer says that it receives. `None` if it names no address, as in one style of hold.
    pub address: Option<SocketAddr>,
    /// `a=maxptime`: the longest audio packet that the peer takes.
    pub max_packet_time: Option<Duration>,
    /// The payload types of DTMF (RFC 4733), which is not passed on.
    pub event_types: Vec<u8>,
}

impl LineTerms {
    pub(crate) fn by_payload_type(&self, payload_type: u8) -> Option<&FormatTerms> {
        self.formats.iter().find(|format| format.payload_type == payload_type)
    }

    /// The payload type whose resends come under this one.
    pub(crate) fn resent_as(&self, payload_type: u8) -> Option<u8> {
        let formats = self.formats.iter().map(|format| (format.payload_type, format.resend_type));
        let mut all = formats.chain(self.fec.map(|fec| (fec.red, fec.resend_type)));
        all.find(|(_, resend)| *resend == Some(payload_type)).map(|(own, _)| own)
    }

    pub(crate) fn has_payload_type(&self, number: u8) -> bool {
        self.by_payload_type(number).is_some()
            || self.resent_as(number).is_some()
            || self.fec.is_some_and(|fec| number == fec.red || number == fec.parity)
    }

    /// Replaces `out` with a packet as parity covers it, given whether it is in RED. Browsers compute
    /// parity before they stamp a packet, and take the stamps out again before they use it.
    pub(crate) fn as_protected(
        &self,
        (datagram, wrapped): (&[u8], bool),
        out: &mut Vec<u8>,
    ) -> Result<(), Malformed> {
        match wrapped {
            true => red::unwrap(datagram, out)?,
            false => datagram.clone_into(out),
        }
        for id in Extension::STAMPS
            .into_iter()
            .filter(|_| self.webrtc)
            .filter_map(|stamp| self.extension(stamp))
        {
            rtp::blank_extension(out, id);
        }
        Ok(())
    }

    /// The first format that takes a stream, or how near any came.
    pub(crate) fn taking(&self, stream: (Codec, Profile)) -> Result<&FormatTerms, Mismatch> {
        let verdicts = self
            .formats
            .iter()
            .map(|format| format.profile.takes(format.codec, stream).map(|()| format));
        let nearest = || verdicts.clone().filter_map(Result::err).max().unwrap_or(Mismatch::Codec);
        verdicts.clone().find_map(Result::ok).ok_or_else(nearest)
    }

    /// What stands for a format of earlier terms.
    pub(crate) fn successor(&self, old: &FormatTerms) -> Option<&FormatTerms> {
        let alike = || {
            self.formats.iter().filter(|new| (new.codec, new.profile) == (old.codec, old.profile))
        };
        alike().find(|new| new.payload_type == old.payload_type).or_else(|| alike().next())
    }

    /// The SSRCs that the offer gives as the peer's.
    pub(crate) fn declared_ssrcs(&self) -> impl Iterator<Item = Ssrc> {
        self.encodings.iter().filter_map(|encoding| encoding.ssrc)
    }

    /// Whether audio packets of this length may be sent to the peer.
    pub(crate) fn allows_packets_of(&self, length: Duration) -> bool {
        self.max_packet_time.is_none_or(|longest| length <= longest)
    }

    pub(crate) fn extension(&self, extension: Extension) -> Option<u8> {
        self.extensions[extension as usize]
    }
}

/// The payload types of parity in RED (RFC 5109 section 14.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct FecTerms {
    /// That of the packets.
    pub red: u8,
    /// That of the parity blocks in them.
    pub parity: u8,
    /// That of the packets' resends.
    pub resend_type: Option<u8>,
}

/// How the packets of one encoding are known, as far as the offer says.
#[derive(Debug, Clone, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct EncodingTerms {
    /// Its `a=rid`.
    pub rid: Option<String>,
    /// Its SSRC.
    pub ssrc: Option<Ssrc>,
    /// The SSRC of its resends.
    pub resend_ssrc: Option<Ssrc>,
}

/// The terms of one payload type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct FormatTerms {
    /// The number in this leg's packets.
    pub payload_type: u8,
    /// The number of its resends, where RTX was agreed.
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
    pub(crate) fn takes_key_frame_requests(&self) -> bool {
        self.feedback.fir || self.feedback.pli || self.feedback.carries(H271::Reset)
    }

    pub(crate) fn limits_rates(&self) -> bool {
        self.max_frame_rate.or(self.max_macroblock_rate).or(self.max_kilobits).is_some()
            || self.feedback.smaxpr.is_some()
    }

    /// Whether NACKs are answered under the lost packet's own SSRC and number.
    pub(crate) fn resends_in_place(&self) -> bool {
        self.feedback.nack && self.resend_type.is_none()
    }
}
