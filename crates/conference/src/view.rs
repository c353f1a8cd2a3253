//! What the API shows of a leg. Rates are in bit/s.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use trestle_congestion::{Limit, Method};

pub use crate::metrics::LinkSample;

/// One participant's connection.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = Leg)]
pub struct LegView {
    /// Names the leg in routes.
    pub id: String,
    /// The node that it is on, in a cluster.
    #[serde(default)]
    pub node: Option<String>,
    /// The id of the join token that made it. Null if an admin did.
    #[serde(default)]
    pub token: Option<String>,
    /// That token's role: `member`, `host` or `audience`.
    #[serde(default)]
    pub role: Option<String>,
    /// The participant's name. It is the user's own text.
    pub name: Option<String>,
    /// What the leg sends: one for each m-line on which it may.
    pub sources: Vec<SourceView>,
    /// What the leg receives: one for each m-line on which it may.
    pub slots: Vec<SlotView>,
    /// The cap on the temporal layer of every slot.
    pub max_temporal_layer: Option<u8>,
    /// The cap on the rate of all slots together.
    pub max_bitrate: Option<u64>,
    /// The round-trip time, once a report has told it.
    pub rtt_ms: Option<f64>,
    /// What the way to the leg can carry, and what it loses.
    #[serde(default)]
    pub link: LinkView,
    /// It is the dominant speaker: the last to have said more than a word.
    #[serde(default)]
    pub dominant: bool,
    /// Video of others that none of its slots can show; the first 100.
    #[serde(default)]
    pub cannot_see: Vec<UnseenView>,
    /// Its SDES m-lines carry nothing until it makes a new offer, since the bridge has restarted.
    #[serde(default)]
    pub needs_offer: bool,
    /// Why its answer no longer suits the others: `codec`, `too_much` or `too_little`. A new offer mends that.
    #[serde(default)]
    pub reoffer: Option<String>,
    /// Its call, if it came by the built-in SIP.
    #[serde(default)]
    pub sip: Option<SipView>,
}

/// The far end of a SIP call. All but `source` and `transport` is the device's own word.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[schema(as = Sip)]
#[non_exhaustive]
pub struct SipView {
    /// Its SIP URI.
    pub address: String,
    /// Its `User-Agent` or `Server` header.
    pub user_agent: Option<String>,
    /// The IP address and port that its signalling comes from.
    pub source: String,
    /// `udp`, `tcp` or `tls`.
    pub transport: String,
    /// The bridge called it.
    pub dialled: bool,
}

/// Video that a leg has no picture of.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = Unseen)]
pub struct UnseenView {
    /// The id of the source.
    pub source: String,
    /// In a leg's `cannot_see`: `codec`, `packetization_mode`, `profile`, `frame_size`, `macroblock_rate` or
    /// `b_frames`. In a slot's `no_picture` also `unreachable`, `not_listening`, `no_key_frame`, `bitrate`,
    /// `congestion`, `overload` or `no_fallback`. More may be added.
    pub reason: String,
    /// The cause and the remedy, in words.
    pub detail: String,
}

/// Audio or video that a leg sends.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = Source)]
pub struct SourceView {
    /// Names the source in slots and pins.
    pub id: String,
    /// The index of its m-line, from 0. Names the source in routes.
    #[serde(default)]
    pub index: usize,
    /// `audio` or `video`.
    pub kind: String,
    /// The codec that it sends, or is expected to.
    pub codec: String,
    /// Media is coming in.
    pub live: bool,
    /// It is not forwarded.
    pub muted: bool,
    /// Its participant cannot unmute it.
    #[serde(default)]
    pub mute_locked: bool,
    /// Someone is talking in it.
    #[serde(default)]
    pub talking: bool,
    /// It is a screen or slides rather than a camera.
    pub slides: bool,
    /// What names it in the CSRC list of the packets that carry it.
    pub csrc: Option<u32>,
    /// Its streams, as far as they have begun.
    pub encodings: Vec<EncodingView>,
    /// The limits of its receivers that bind at some packet rate, by rising overhead.
    pub bounding_set: Vec<BoundView>,
    /// The part of its stream that must fit the bounding set under the conference's `rate_policy`.
    pub operating_point: Option<OperatingPoint>,
    /// The most packets a second that it agreed to send (`smaxpr`).
    pub max_packet_rate: Option<u64>,
    /// The limit that the sender is asked to keep to, if it can be asked.
    pub requested_bitrate: Option<u64>,
    /// The trade-off index that the sender uses, or is asked to.
    pub trade_off: Option<u8>,
    /// The same video in further codecs, each on an m-line of its own and sent only while it is watched.
    #[serde(default)]
    #[schema(no_recursion)]
    pub fallbacks: Vec<SourceView>,
    /// Of such a fallback, what its sender is told to encode. Null while nobody watches it.
    #[serde(default)]
    pub target: Option<EncoderTarget>,
}

/// What a sender is to encode on the m-line of a fallback. A limit is null where there is none.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct EncoderTarget {
    /// The source that it is a part of.
    pub source: String,
    /// The index of the m-line.
    pub index: usize,
    /// Its `a=mid`.
    pub mid: Option<String>,
    /// The encoding name.
    pub codec: String,
    /// Whether anyone watches it. If not, it is not to be sent.
    pub active: bool,
    /// Bit/s of payload.
    pub max_bitrate: Option<u64>,
    /// Macroblocks of 16×16 pixels in a frame.
    pub max_frame_size: Option<u32>,
    /// Macroblocks a second.
    pub max_macroblock_rate: Option<u32>,
    /// Frames a second.
    pub max_frame_rate: Option<u32>,
    /// The median of its viewers' TSTR indices: 0 for the sharpest picture, 31 for the smoothest.
    pub trade_off: Option<u8>,
}

/// One stream of a source.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = Encoding)]
pub struct EncodingView {
    /// The sender's SSRC.
    pub ssrc: u32,
    /// From the last key frame.
    pub width: Option<u16>,
    /// From the last key frame.
    pub height: Option<u16>,
    /// Each temporal layer together with those below it, over the last two seconds.
    pub layers: Vec<LayerView>,
    /// Media packets received.
    pub packets: u64,
    /// Their payload bytes.
    pub bytes: u64,
    /// Packets of the present stream that never came, or came only as RTX or from parity.
    pub packets_lost: u64,
    /// Lost packets that came as RTX.
    #[serde(default)]
    pub packets_resent: u64,
    /// Lost packets that were put together from the sender's parity.
    #[serde(default)]
    pub packets_recovered: u64,
    /// Key frame requests sent, repeats included.
    pub key_frame_requests: u64,
}

/// The rates of an encoding up to one temporal layer.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = Layer)]
pub struct LayerView {
    /// The layer.
    pub temporal_layer: u8,
    /// Payload only.
    pub bitrate: u64,
    /// Packets a second.
    pub packet_rate: f64,
    /// Frames a second.
    pub frame_rate: f64,
}

/// A point in the plane of a bounding set (RFC 5104, figure 1).
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct OperatingPoint {
    /// Packets a second.
    pub packet_rate: f64,
    /// Payload only.
    pub bitrate: u64,
}

/// A member of a bounding set (RFC 5104 section 3.5.4.2).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = Bound)]
pub struct BoundView {
    /// The leg whose limit it is.
    pub owner: String,
    /// The maximum total media bit rate.
    pub bitrate: u64,
    /// The bytes of each packet that count besides the payload.
    pub overhead: u16,
}

/// One stream from the bridge to a leg.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = Slot)]
pub struct SlotView {
    /// The index of its m-line, from 0. Names the slot in routes.
    pub index: usize,
    /// The `a=mid` of its m-line.
    pub mid: Option<String>,
    /// `audio` or `video`.
    pub kind: String,
    /// The bridge's SSRC for it.
    pub ssrc: u32,
    /// The id of the source that is seated in it.
    pub source: Option<String>,
    /// It carries a mix of all the others, and so has no `source`.
    #[serde(default)]
    pub mixed: bool,
    /// The ids of the sources that can be heard in that mix, loudest first.
    #[serde(default)]
    pub speakers: Vec<String>,
    /// The codec that it is sent.
    pub codec: Option<String>,
    /// What it is doing.
    pub state: SlotState,
    /// The highest temporal layer that flows whole.
    pub temporal_layer: Option<u8>,
    /// The width of the pictures that flow.
    pub width: Option<u16>,
    /// The height of the pictures that flow.
    pub height: Option<u16>,
    /// The payload rate of the layers that flow.
    pub bitrate: u64,
    /// Why it gets less than the best that its source has.
    pub limited_by: Option<Restraint>,
    /// The live source that it should be showing and is not.
    #[serde(default)]
    pub no_picture: Option<UnseenView>,
    /// The id of the source that it is pinned to.
    pub pin: Option<String>,
    /// The tallest picture that is wanted.
    pub max_height: Option<u16>,
    /// The cap on its temporal layer.
    pub max_temporal_layer: Option<u8>,
    /// The cap on its rate.
    pub max_bitrate: Option<u64>,
    /// Packets sent, those resent as RTX aside.
    pub packets: u64,
    /// Their payload bytes.
    pub bytes: u64,
    /// Packets sent again for NACKs.
    pub packets_resent: u64,
    /// NACKed packets that could no longer be in time, and were not sent again.
    #[serde(default)]
    pub resends_too_late: u64,
    /// Parity packets sent. They are among `packets` too.
    #[serde(default)]
    pub fec_packets: u64,
    /// The interval at which key frames are asked for, for a receiver that loses packets and cannot ask.
    pub key_frame_interval_ms: Option<f64>,
    /// Packets lost, as the receiver last reported.
    pub packets_lost: Option<i32>,
    /// Jitter, as the receiver last reported.
    pub jitter_ms: Option<f64>,
}

/// What a slot is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SlotState {
    /// No source fits it.
    Empty,
    /// Its source has not begun to send, or the leg cannot be reached yet.
    Waiting,
    /// A key frame is awaited. Until it comes, what flowed before flows on.
    Switching,
    /// Its source flows.
    Forwarding,
    /// Nothing that its source has is within its limits.
    Paused,
}

/// What holds a slot back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Restraint {
    /// The receiver's `max-fs` or level.
    FrameSize,
    /// The slot's `max_height`.
    Height,
    /// A `max_temporal_layer`.
    LayerCap,
    /// The receiver's `max-fr`, `max-mbps` or level.
    FrameRate,
    /// The receiver's `smaxpr`.
    PacketRate,
    /// A TMMBR, a REMB, a `b=` line or a `max_bitrate`.
    Bitrate,
    /// The bridge has more to forward than it has time for.
    Overload,
    /// The link to the leg carries no more.
    Congestion,
}

/// The way from the bridge to a leg.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[schema(as = Link)]
pub struct LinkView {
    /// The rate that the leg may be sent, repair included. While nothing limits it, the rate that
    /// its link is carrying. Absent until the leg has given feedback or has a limit.
    pub estimate: Option<u64>,
    /// The feedback that the estimate comes from.
    pub method: Option<Method>,
    /// What sets the estimate.
    pub limited_by: Option<Limit>,
    /// What the leg is being sent, with repair and with headers down to IP, as of its last feedback.
    pub bitrate: u64,
    /// What this link has lately lost, before repair. Loss on a sender's link is not in it.
    pub loss_percent: Option<f64>,
    /// The worst jitter that the leg reports of any slot.
    pub jitter_ms: Option<f64>,
    /// How long packets wait in queues on the path, with transport-cc.
    pub queue_ms: Option<f64>,
    /// Resends and parity, as a share of the media.
    pub repair_percent: f64,
    /// The parity that base-layer packets get, as a share of them.
    pub fec_percent: f64,
}

/// What became of a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// The bridge sent it to the leg.
    Sent,
    /// The leg sent it, and it led to something.
    Heeded,
    /// The leg sent it, and it was a repeat, invalid, merged or needless.
    Suppressed,
}

/// A feedback message, or a run of like ones. Transport-wide feedback is left out.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = Feedback)]
pub struct FeedbackView {
    /// As in the metrics: `nack`, `pli`, `fir`, `tmmbr` and so on.
    #[serde(rename = "type")]
    pub kind: String,
    /// Who sent it, and what became of it.
    pub outcome: Outcome,
    /// The stream that it names.
    pub ssrc: Option<u32>,
    /// Of the last: the rate of a TMMBR, TMMBN or REMB, the packets of a NACK, the number of a FIR,
    /// the index of a TSTR or TSTN, or the layer of an LRR.
    pub value: Option<u64>,
    /// How many there were.
    pub count: u32,
    /// How long ago the last was.
    pub age_ms: u64,
}

pub(crate) fn milliseconds(span: Duration) -> f64 {
    rounded(span.as_secs_f64() * 1000.0)
}

pub(crate) fn rounded(value: f64) -> f64 {
    (value * 10.0).round() / 10.0
}
