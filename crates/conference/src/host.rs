//! What a conference needs from the program around it: somewhere to send, and somewhere to count.

use std::time::{Duration, Instant};

use trestle_wire::Ssrc;
use trestle_wire::rtcp::Feedback;

use crate::congestion::LinkSample;
use crate::no_picture::NoPicture;
use crate::shard::{Address, Note};

/// Sends a conference's packets and counts what it does.
pub trait Host {
    /// Sends an RTP packet. The packets of one frame for one path come one after another.
    fn send_rtp(&mut self, path: Path, packet: &OutPacket<'_>);
    /// Sends an RTCP datagram.
    fn send_rtcp(&mut self, path: Path, datagram: &[u8]);
    /// The transport-wide number of the next packet on `path`. It is the transport's to count.
    fn next_transport_number(&mut self, path: Path) -> u16;
    /// Says that packets for `path` are about to come, so that its state can be fetched from memory.
    fn prepare(&mut self, _path: Path) {}
    /// Counts something.
    fn record(&mut self, fact: Fact);
    /// Counts a span in which a slot was sent no picture of a live source, or none that it can show.
    fn record_no_picture(&mut self, _reason: NoPicture, _span: Duration) {}

    /// Has a note and a payload handed to [`crate::Conference::receive_note`] of another shard.
    /// Returns whether they will be. Only a host that spreads conferences needs this.
    fn relay(&mut self, _to: Address, _note: Note, _payload: &[u8]) -> bool {
        false
    }
    /// Has what `write` appends handed to [`crate::Conference::receive_far`] of some shards that are all on one
    /// other node, in order. Returns whether it will be. Only what it `may_drop` can be left out, short of
    /// having the shards [`crate::Conference::part`].
    fn relay_far(
        &mut self,
        _to: &[Address],
        _may_drop: bool,
        _write: &dyn Fn(&mut Vec<u8>),
    ) -> bool {
        false
    }
    /// Has an order handed to the conference's [`trestle_mix::Mixer`], whose output goes to
    /// [`crate::Conference::receive_mix`]. Returns whether it will be. Only a host that has called
    /// [`crate::Conference::enable_mixing`] needs this.
    fn mix(&mut self, _own: Address, _order: trestle_mix::Order) -> bool {
        false
    }
}

/// The time and the host, which every call into a conference carries.
pub struct Io<'a> {
    /// The present. It never runs backwards.
    pub now: Instant,
    /// Where the results go.
    pub host: &'a mut dyn Host,
}

/// One RTP session of one leg.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Path {
    /// The host's own number for the leg.
    pub link: usize,
    /// The index of its m-line, or 0 where all m-lines are bundled.
    pub session: u8,
}

/// An RTP packet in pieces, so that its payload is copied only once, into the send batch.
#[derive(Debug)]
pub struct OutPacket<'a> {
    /// The stream.
    pub ssrc: Ssrc,
    /// The sequence number with its count of wraps above it.
    pub index: u64,
    /// The RTP header, then the payload descriptor.
    pub head: &'a [u8],
    /// How much of `head` is RTP header.
    pub header_len: usize,
    /// The rest of the payload.
    pub body: &'a [u8],
    /// Bytes of RTP padding.
    pub padding: u8,
    /// When the packet reached the bridge; `None` for resends and the bridge's own packets.
    pub arrived: Option<Instant>,
}

impl OutPacket<'_> {
    /// The length of the whole packet.
    #[inline]
    pub fn size(&self) -> usize {
        self.head.len() + self.body.len() + usize::from(self.padding)
    }

    /// Appends the whole packet.
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.head);
        out.extend_from_slice(self.body);
        if self.padding > 0 {
            out.resize(out.len() + usize::from(self.padding) - 1, 0);
            out.push(self.padding);
        }
    }
}

/// Something worth counting.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Fact {
    /// A packet was thrown away.
    Dropped(DropReason),
    /// A packet was kept from a slot by its layer cap.
    Withheld,
    /// A packet was sent again for a NACK.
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

/// Declares an enum whose values are the values of a metric label.
#[macro_export]
macro_rules! labels {
    ($(#[$doc:meta])* $name:ident { $($(#[$item_doc:meta])* $item:ident = $label:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[allow(missing_docs, unreachable_pub)]
        pub enum $name { $($(#[$item_doc])* $item,)* }

        #[allow(unreachable_pub)]
        impl $name {
            /// The label of each value, indexed by the value.
            pub const LABELS: &[&str] = &[$($label),*];
        }
    };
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
    /// What was done about a link, besides the resends that were sent.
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

impl Io<'_> {
    pub(crate) fn dropped(&mut self, reason: DropReason) {
        self.host.record(Fact::Dropped(reason));
    }
}
