//! Fills in the views from a conference as it stands.

use std::time::Instant;

use trestle_wire::payload::Kind;

use super::{
    BoundView, EncodingView, LayerView, LegView, OperatingPoint, Restraint, SlotView, SourceView,
    UnseenView, milliseconds, rounded,
};
use crate::conference::{Conference, LegKey, SlotKey, SourceKey};
use crate::forward::Slot;
use crate::ingress::{Encoding, Source};
use crate::leg::Leg;
use crate::no_picture::NoPicture;
use crate::rate::bounding_set;
use crate::settings::RatePolicy;

const MAX_UNSEEN: usize = 100;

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
            slots: leg
                .slots()
                .map(|(index, slot)| self.slot_view(SlotKey { leg: key, line: index }, slot, now))
                .collect(),
            max_temporal_layer: leg.caps.max_temporal_layer,
            max_bitrate: leg.caps.max_bitrate.map(|rate| rate.0),
            rtt_ms: leg.rtt.measured().map(milliseconds),
            link: leg.link_view(),
            dominant: leg.sources().any(|source| self.floor == Some(source)),
            cannot_see: self
                .unseen(key)
                .take(MAX_UNSEEN)
                .map(|(source, reason)| unseen_view(leg, source, reason))
                .collect(),
            needs_offer: leg.needs_offer,
        })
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

    fn slot_view(&self, key: SlotKey, slot: &Slot, now: Instant) -> SlotView {
        let missing =
            (slot.terms().kind == Kind::Video).then(|| self.missing_picture(key.leg, slot, now));
        let source = slot.source.and_then(|key| self.sources.get(key));
        let flowing = slot.route().and_then(|route| {
            let (_, encoding, stream) = route.place.find(&self.sources)?;
            Some((route.layer(encoding.meter.top_layer()), stream.resolution))
        });
        let resolution = flowing.and_then(|(.., resolution)| resolution);
        let report = slot.requests.reception;
        SlotView {
            index: key.line,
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
            bitrate: slot.payload_rate(&self.sources, now).0,
            limited_by: if slot.fit.congested {
                Some(Restraint::Congestion)
            } else {
                slot.fit.restraint
            },
            no_picture: missing
                .flatten()
                .map(|(source, reason)| unseen_view(&self.legs[key.leg], source, reason)),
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

fn unseen_view(leg: &Leg, source: &Source, reason: NoPicture) -> UnseenView {
    UnseenView {
        source: source.id.clone(),
        reason: reason.label().into(),
        detail: reason.explain(leg, source),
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
