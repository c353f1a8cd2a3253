//! What an offer and its answer agreed, in the form that a conference works from.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use trestle_stream::ParityFormat;
use trestle_wire::payload::{
    Codec, Context, DecoderLimits, FecTerms, FormatTerms, Kind, Mismatch, Profile,
};
use trestle_wire::rtp::Extension;
use trestle_wire::sdp::{Bandwidth, Direction};
use trestle_wire::{Bitrate, Ssrc};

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
    /// The host carries its signalling, and wants to hear of the keys that it presses.
    pub signalled: bool,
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
    /// The SSRC of the slot's retransmissions (RFC 4588).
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
    /// The index of an earlier m-line, if this one carries the same video in another codec, on demand.
    #[serde(skip)]
    pub fallback_for: Option<usize>,
    /// The terms of what the peer sends, where they differ: it uses the payload types of the bridge's offer,
    /// or is asked for key frames by signalling.
    #[serde(skip)]
    pub inbound: Option<Arc<LineTerms>>,
}

impl LineTerms {
    pub(crate) fn of_source(self: &Arc<Self>) -> &Arc<Self> {
        self.inbound.as_ref().unwrap_or(self)
    }

    /// Whether the FIR that its source would be sent is to go to the host instead.
    pub(crate) fn asks_by_signalling(&self) -> bool {
        let takes = |terms: &Self| terms.formats.iter().any(FormatTerms::takes_key_frame_requests);
        self.inbound.as_deref().is_some_and(takes) && !takes(self)
    }

    pub(crate) fn by_payload_type(&self, payload_type: u8) -> Option<&FormatTerms> {
        self.formats.iter().find(|format| format.payload_type == payload_type)
    }

    /// The payload type for which this one is RTX.
    pub(crate) fn retransmitted_as(&self, payload_type: u8) -> Option<u8> {
        let formats = self.formats.iter().map(|format| (format.payload_type, format.resend_type));
        let mut all = formats.chain(self.fec.map(|fec| (fec.red, fec.resend_type)));
        all.find(|(_, resend)| *resend == Some(payload_type)).map(|(own, _)| own)
    }

    pub(crate) fn has_payload_type(&self, number: u8) -> bool {
        self.by_payload_type(number).is_some()
            || self.retransmitted_as(number).is_some()
            || self.fec.is_some_and(|fec| number == fec.red || number == fec.parity)
    }

    /// How ULPFEC is sent both ways, if it was agreed.
    #[inline]
    pub(crate) fn parity_format(&self) -> Option<ParityFormat> {
        let types = self.fec?;
        let stamps =
            std::array::from_fn(|at| self.extension(Extension::STAMPS[at]).filter(|_| self.webrtc));
        Some(ParityFormat::new(types, stamps))
    }

    pub(crate) fn takes(&self, stream: Bitstream) -> bool {
        self.formats.iter().any(|format| stream.fits(format).is_ok())
    }

    /// The first format that takes a stream, or how near any came.
    pub(crate) fn taking(&self, stream: Bitstream) -> Result<&FormatTerms, Mismatch> {
        let verdicts = self.formats.iter().map(|format| stream.fits(format).map(|()| format));
        let nearest = || verdicts.clone().filter_map(Result::err).max().unwrap_or(Mismatch::Codec);
        verdicts.clone().find_map(Result::ok).ok_or_else(nearest)
    }

    /// The limits of the format that takes the most of a codec.
    pub(crate) fn roomiest(&self, codec: Codec) -> DecoderLimits {
        let own = self.formats.iter().filter(|format| format.codec == codec);
        own.map(FormatTerms::limits).max_by_key(|limits| limits.room()).unwrap_or_default()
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

/// How the packets of one encoding are known, as far as the offer says.
#[derive(Debug, Clone, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct EncodingTerms {
    /// Its `a=rid`.
    pub rid: Option<String>,
    /// Its SSRC.
    pub ssrc: Option<Ssrc>,
    /// The SSRC of its retransmissions.
    pub resend_ssrc: Option<Ssrc>,
}

/// A codec, and what a stream uses of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Bitstream {
    pub(crate) codec: Codec,
    pub(crate) profile: Profile,
}

impl Bitstream {
    /// Whether a receiver with this format can decode it.
    pub(crate) fn fits(self, format: &FormatTerms) -> Result<(), Mismatch> {
        format.profile.takes(format.codec, (self.codec, self.profile))
    }
}
