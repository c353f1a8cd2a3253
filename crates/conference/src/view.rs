//! What the API shows of a leg. Rates are in bit/s.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use trestle_wire::payload::{Kind, Mismatch};
use utoipa::ToSchema;

use crate::conference::{Conference, LegKey, SourceKey};
pub use crate::congestion::{Limit, LinkSample, LinkView, Method};
pub use crate::feedback::journal::{FeedbackView, Outcome};
use crate::forward::Slot;
use crate::ingress::{Encoding, Source};
use crate::leg::Leg;
use crate::rate::bounding_set;
use crate::settings::RatePolicy;

const MAX_UNSEEN: usize = 100;

/// One participant's connection.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = Leg)]
pub struct LegView {
    /// Names the leg in routes.
    pub id: String,
    /// The node that it is on, in a cluster.
    #[serde(default)]
    pub node: Option<String>,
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
    /// Video of others that none of its slots can take; the first 100.
    #[serde(default)]
    pub cannot_see: Vec<UnseenView>,
    /// Its SDES m-lines carry nothing until it makes a new offer, since the bridge has restarted.
    #[serde(default)]
    pub needs_offer: bool,
}

/// Video that a leg cannot be sent, since the bridge does not transcode it.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = Unseen)]
pub struct UnseenView {
    /// The id of the source.
    pub source: String,
    /// `codec`, `packetization_mode` or `profile`.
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
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Restraint {
    /// The receiver's `max-fs`.
    FrameSize,
    /// The slot's `max_height`.
    Height,
    /// A `max_temporal_layer`.
    LayerCap,
    /// The receiver's `max-fr`.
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

impl Conference {
    /// Describes a leg.
    pub fn view(&self, key: LegKey, now: Instant) -> Option<LegView> {
        let leg = self.legs.get(key)?;
        let sources = (0..leg.lines.len())
            .filter_map(|index| Some(self.source_view(index, leg.line(index)?.source?, now)));
        Some(LegView {
            id: leg.id.clone(),
            node: None,
            name: leg.name.clone(),
            sources: sources.collect(),
            slots: leg.slots().map(|(index, slot)| self.slot_view(index, slot, now)).collect(),
            max_temporal_layer: leg.caps.max_temporal_layer,
            max_bitrate: leg.caps.max_bitrate.map(|rate| rate.0),
            rtt_ms: leg.rtt.measured().map(milliseconds),
            link: leg.link_view(),
            dominant: leg.sources().any(|source| self.floor == Some(source)),
            cannot_see: self.unseen(key, leg),
            needs_offer: leg.needs_offer,
        })
    }

    fn unseen(&self, key: LegKey, leg: &Leg) -> Vec<UnseenView> {
        let others = self
            .sources
            .values()
            .filter(|source| source.leg != key && source.terms.kind == Kind::Video);
        let unseen = |source: &Source| {
            let verdicts = leg.video_slots().flat_map(|(_, slot)| {
                source.may_send().map(|sent| slot.terms().taking(sent).err())
            });
            let nearest = verdicts.reduce(|a, b| a.zip(b).map(|(a, b)| a.max(b)))??;
            let codec = source.format().codec.name();
            let (reason, detail) = match nearest {
                Mismatch::Codec => (
                    "codec",
                    format!(
                        "it sends {codec}, which this leg did not agree to; put a codec that both have first in video_codecs, and have the sender join again"
                    ),
                ),
                Mismatch::PacketizationMode => (
                    "packetization_mode",
                    format!(
                        "it sends {codec} in packetization mode 1, and this leg takes only mode 0; have the sender use mode 0"
                    ),
                ),
                Mismatch::Profile => (
                    "profile",
                    format!(
                        "its {codec} uses tools outside the profiles that this leg offered; have the sender use a lower profile"
                    ),
                ),
            };
            Some(UnseenView { source: source.id.clone(), reason: reason.into(), detail })
        };
        others.filter_map(unseen).take(MAX_UNSEEN).collect()
    }

    fn source_view(&self, index: usize, key: SourceKey, now: Instant) -> SourceView {
        let source = &self.sources[key];
        let feedback = source.format().feedback;
        let mirrored = source.followers.iter().flat_map(|follower| &follower.demand.limits);
        let tuples = self.limits(key).chain(mirrored.map(|(owner, tuple)| (owner, *tuple)));
        let bounds = bounding_set(tuples, feedback.smaxpr).into_iter().map(|bound| BoundView {
            owner: bound.owner.clone(),
            bitrate: bound.tuple.bitrate.0,
            overhead: bound.tuple.overhead,
        });
        let lowest =
            source.ladder.0.first().filter(|_| self.settings.rate_policy == RatePolicy::Layered);
        let load = lowest.map_or_else(|| source.ladder.whole(), |rung| rung.load);
        let limit = source.rate_request.limit().filter(|_| feedback.tmmbr || feedback.remb);
        SourceView {
            id: source.id.clone(),
            index,
            kind: source.terms.kind.name().into(),
            codec: source.format().codec.name().into(),
            live: source.is_live(),
            muted: source.muted,
            talking: source.is_live() && source.activity.is_talking(now),
            slides: source.terms.slides,
            csrc: source.csrc.map(|ssrc| ssrc.0),
            encodings: source.encodings.iter().filter_map(|e| encoding_view(e, now)).collect(),
            bounding_set: bounds.collect(),
            operating_point: (load.net.0 > 0).then(|| OperatingPoint {
                packet_rate: rounded(load.packet_rate),
                bitrate: load.net.0,
            }),
            max_packet_rate: feedback.smaxpr,
            requested_bitrate: limit.map(|rate| rate.0),
            trade_off: source.trade_off.in_force().filter(|_| feedback.tstr),
        }
    }

    fn slot_view(&self, index: usize, slot: &Slot, now: Instant) -> SlotView {
        let source = slot.source.and_then(|key| self.sources.get(key));
        let flowing = slot.route().and_then(|route| {
            let (_, encoding, stream) = route.place.find(&self.sources)?;
            let layer = route.layer(encoding.meter.top_layer());
            Some((layer, encoding.meter.load(layer, now).net, stream.resolution))
        });
        let resolution = flowing.and_then(|(.., resolution)| resolution);
        let report = slot.requests.reception;
        SlotView {
            index,
            mid: slot.terms().mid.clone(),
            kind: slot.terms().kind.name().into(),
            ssrc: slot.terms().ssrc.0,
            source: source.map(|source| source.id.clone()),
            mixed: slot.mixed,
            speakers: slot
                .mix
                .iter()
                .filter(|_| slot.mixed)
                .flat_map(|mix| &mix.speakers)
                .filter_map(|key| Some(self.sources.get(*key)?.id.clone()))
                .collect(),
            codec: (slot.route().is_some() || slot.feed.is_some())
                .then(|| slot.format().codec.name().into()),
            state: slot.state(),
            temporal_layer: flowing.map(|(layer, ..)| layer),
            width: resolution.map(|size| size.width),
            height: resolution.map(|size| size.height),
            bitrate: flowing
                .map(|(_, rate, _)| rate)
                .or(slot.feed.map(|feed| trestle_mix::bitrate(feed.codec)))
                .map_or(0, |rate| rate.0),
            limited_by: if slot.fit.congested {
                Some(Restraint::Congestion)
            } else {
                slot.fit.restraint
            },
            pin: slot.wishes.pin.clone(),
            max_height: slot.wishes.max_height,
            max_temporal_layer: slot.wishes.caps.max_temporal_layer,
            max_bitrate: slot.wishes.caps.max_bitrate.map(|rate| rate.0),
            packets: slot.outlet.packets,
            bytes: slot.outlet.bytes,
            packets_resent: slot.outlet.resent,
            resends_too_late: slot.outlet.too_late,
            fec_packets: slot.outlet.parity,
            key_frame_interval_ms: slot
                .requests
                .key_frames
                .get(now)
                .filter(|_| self.settings.adaptive_key_frames)
                .map(milliseconds),
            packets_lost: report.map(|block| block.cumulative_lost),
            jitter_ms: slot.jitter().map(milliseconds),
        }
    }
}

fn encoding_view(encoding: &Encoding, now: Instant) -> Option<EncodingView> {
    let stream = encoding.stream.as_ref()?;
    let layer = |temporal_layer| {
        let load = encoding.meter.load(temporal_layer, now);
        LayerView {
            temporal_layer,
            bitrate: load.net.0,
            packet_rate: rounded(load.packet_rate),
            frame_rate: rounded(load.frame_rate),
        }
    };
    Some(EncodingView {
        ssrc: stream.ssrc.0,
        width: stream.resolution.map(|size| size.width),
        height: stream.resolution.map(|size| size.height),
        layers: encoding.meter.layers.iter().map(layer).collect(),
        packets: encoding.packets,
        bytes: encoding.bytes,
        packets_lost: stream.reception.lost(),
        packets_resent: encoding.resent,
        packets_recovered: encoding.recovered,
        key_frame_requests: encoding.key_frames.sent,
    })
}

pub(crate) fn milliseconds(span: Duration) -> f64 {
    rounded(span.as_secs_f64() * 1000.0)
}

pub(crate) fn rounded(value: f64) -> f64 {
    (value * 10.0).round() / 10.0
}
