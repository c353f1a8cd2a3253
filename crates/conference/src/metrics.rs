//! What a conference has its host count.

use std::time::Duration;

use trestle_congestion::Limit;
use trestle_stream::Refusal;
use trestle_wire::Bitrate;
use trestle_wire::payload::Mismatch;
use trestle_wire::rtcp::Feedback;

use crate::labels;

/// Something worth counting.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Metric {
    /// A packet was thrown away.
    Dropped(DropReason),
    /// A packet was kept from a slot by its layer cap.
    Withheld,
    /// A packet was retransmitted for a NACK.
    Resent,
    /// A packet was sent whole although it outgrew the leg's MTU.
    Oversize,
    /// A leg sent feedback.
    Received(FeedbackKind),
    /// The bridge sent feedback.
    Sent(FeedbackKind),
    /// Feedback from a leg led to no new request: it was a repeat, invalid, merged or needless.
    Suppressed(FeedbackKind),
    /// A slot changed what it carries, this long after that was decided.
    Switched(Switch, Duration),
    /// A packet was sent or recovered to mend a link or to measure it, or was not worth sending.
    Repair(Repair),
    /// A leg has reported, and this is the state of its link.
    Link(LinkSample),
}

/// The state of a link over one round of reports.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "as in `LinkView`")]
pub struct LinkSample {
    pub span: Duration,
    pub estimate: Bitrate,
    pub limited_by: Option<Limit>,
    /// In millionths.
    pub loss: u32,
    pub rtt: Option<Duration>,
    pub jitter: Option<Duration>,
}

labels! {
    /// Why a packet was thrown away.
    DropReason {
        Malformed = "malformed",
        /// It came from an address that is not the leg's.
        WrongAddress = "wrong_address",
        /// Its payload type, or its direction, was not agreed.
        NotNegotiated = "not_negotiated",
        Duplicate = "duplicate",
        /// It held only padding.
        Padding = "padding",
        /// It is not of the stream that the leg is sending: another SSRC, or a far-off number.
        Foreign = "foreign",
        /// It is the bridge's own output, come back.
        Loop = "loop",
        /// The leg sent more feedback than any receiver needs to.
        FeedbackFlood = "feedback_flood",
        /// It failed SRTP or STUN authentication, or came before there were keys.
        Unauthenticated = "unauthenticated",
        /// SRTP has seen it before.
        Replayed = "replayed",
        /// The socket would not take it.
        SendFailed = "send_failed",
        /// The thread that it was for is too far behind.
        Overload = "overload",
        /// The leg sent more RTP than it may.
        PacketFlood = "packet_flood",
    }
}

labels! {
    /// The type of a feedback message.
    FeedbackKind {
        Nack = "nack",
        Pli = "pli",
        Sli = "sli",
        Rpsi = "rpsi",
        Fir = "fir",
        Tmmbr = "tmmbr",
        Tmmbn = "tmmbn",
        Tstr = "tstr",
        Tstn = "tstn",
        Vbcm = "vbcm",
        Lrr = "lrr",
        Remb = "remb",
        Transport = "transport_cc",
    }
}

labels! {
    /// A change in what a slot carries.
    Switch {
        LayerUp = "layer_up",
        LayerDown = "layer_down",
        Encoding = "encoding",
        /// Another source, or the first after a pause.
        Source = "source",
    }
}

labels! {
    /// What was done about a link, besides the retransmissions that were sent.
    Repair {
        ParitySent = "fec_sent",
        ParityReceived = "fec_received",
        /// A sender's packet was put together from its parity.
        Recovered = "fec_recovered",
        /// A NACK was not answered, since the packet could no longer be in time.
        TooLate = "resend_too_late",
        Probe = "probe",
    }
}

impl From<&Feedback> for FeedbackKind {
    fn from(message: &Feedback) -> Self {
        match message {
            Feedback::Nack { .. } => Self::Nack,
            Feedback::Pli { .. } => Self::Pli,
            Feedback::Sli { .. } => Self::Sli,
            Feedback::Rpsi { .. } => Self::Rpsi,
            Feedback::Fir(_) => Self::Fir,
            Feedback::Tmmbr(_) => Self::Tmmbr,
            Feedback::Tmmbn(_) => Self::Tmmbn,
            Feedback::Tstr(_) => Self::Tstr,
            Feedback::Tstn(_) => Self::Tstn,
            Feedback::Vbcm(_) => Self::Vbcm,
            Feedback::Lrr(_) => Self::Lrr,
            Feedback::Remb { .. } => Self::Remb,
            Feedback::Transport(_) => Self::Transport,
        }
    }
}

impl From<Refusal> for DropReason {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NotNegotiated => Self::NotNegotiated,
            Refusal::Padding => Self::Padding,
            Refusal::Duplicate => Self::Duplicate,
            Refusal::Foreign => Self::Foreign,
            _ => Self::Malformed,
        }
    }
}

labels! {
    /// Why a leg has no picture of a live source. Of the first six, a later one comes nearer to a picture.
    #[derive(PartialOrd, Ord)]
    #[non_exhaustive]
    NoPicture {
        Codec = "codec",
        PacketizationMode = "packetization_mode",
        Profile = "profile",
        FrameSize = "frame_size",
        MacroblockRate = "macroblock_rate",
        /// They are forwarded, but a browser cannot play them.
        BFrames = "b_frames",
        /// The bridge has no address for the leg.
        Unreachable = "unreachable",
        /// The leg's host refuses the packets.
        NotListening = "not_listening",
        NoKeyFrame = "no_key_frame",
        Bitrate = "bitrate",
        Congestion = "congestion",
        Overload = "overload",
        /// A sender has been told to start a fallback, and has not.
        NoFallback = "no_fallback",
    }
}

impl From<Mismatch> for NoPicture {
    fn from(mismatch: Mismatch) -> Self {
        match mismatch {
            Mismatch::Codec => Self::Codec,
            Mismatch::PacketizationMode => Self::PacketizationMode,
            Mismatch::Profile => Self::Profile,
        }
    }
}
