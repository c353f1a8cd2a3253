//! Gathers what the slots of this shard need of a source into one [`Demand`].

use std::time::Instant;

use trestle_feedback::{Candidate, Cause, Tuple, bounding_set};
use trestle_stream::Stream;

use crate::demand::{Decoders, Demand, EncodingDemand};
use crate::keys::{SourceKey, StreamKey};
use crate::leg::{Leg, Legs};
use crate::settings::Settings;
use crate::slot::Slot;
use crate::source::Sources;

/// The slots that watch one source.
#[derive(Clone, Copy)]
pub(crate) struct Viewers<'a> {
    key: SourceKey,
    legs: &'a Legs,
    sources: &'a Sources,
}

impl<'a> Viewers<'a> {
    pub(crate) fn of(key: SourceKey, legs: &'a Legs, sources: &'a Sources) -> Self {
        Self { key, legs, sources }
    }

    fn seated(self) -> impl Iterator<Item = (&'a Leg, &'a Slot)> {
        let slots = self.legs.slots_at(self.sources[self.key].viewers());
        slots.filter(move |(_, slot)| slot.seated() == Some(self.key))
    }

    /// Their limits, with the ids of their legs.
    pub(crate) fn limits(self) -> impl Iterator<Item = (&'a str, Tuple)> {
        let with_say = self.seated().filter(|(_, slot)| slot.allocation().choice().has_say);
        with_say.flat_map(|(leg, slot)| slot.tuples().map(|tuple| (leg.id(), tuple)))
    }

    pub(crate) fn demand(self, settings: &Settings, now: Instant) -> Demand {
        let (source, mut demand) = (&self.sources[self.key], Demand::default());
        for (leg, slot) in self.seated() {
            let trade_off = slot.requests().trade_off().requested();
            demand.trade_offs.extend(trade_off.filter(|_| slot.allocation().choice().has_say));
            (demand.watched, demand.longest_rtt) = (true, demand.longest_rtt.max(leg.rtt()));
            if source.is_fallback()
                && leg.reaches(slot)
                && let Some(format) = source.roomiest_format(slot.terms())
            {
                let own = Decoders::of(format.limits(), settings.frame_size_floor());
                demand.decoders = demand.decoders.and(own);
            }
        }
        // The API shows the set of all limits. The sender is held to the set of those that it is to meet.
        let smaxpr = source.format().feedback.smaxpr;
        let mut tuples: Vec<_> = self.limits().collect();
        let all = bounding_set(tuples.iter().copied(), smaxpr);
        tuples.retain(|(_, tuple)| source.would_meet(*tuple, settings));
        let bounds = all.into_iter().chain(bounding_set(tuples, smaxpr));
        demand.limits = bounds.map(|bound| (bound.owner.to_owned(), bound.tuple)).collect();
        let streams = self.sources.streams_of(self.key);
        demand.encodings =
            streams.filter_map(|stream| self.demand_on(stream, settings, now)).collect();
        demand.watched |= !demand.encodings.is_empty();
        demand
    }

    fn demand_on(
        self,
        key: StreamKey,
        settings: &Settings,
        now: Instant,
    ) -> Option<EncodingDemand> {
        let (source, encoding, stream) = self.sources.find(key)?;
        encoding.subscribers().first()?;
        let mut demand = EncodingDemand { encoding: key.encoding.index, ..<_>::default() };
        // An owner's limiter holds the requests of its own legs. A mirror's only keeps them for the owner.
        demand.key_frame = encoding.wanted_key_frame().filter(|_| source.is_mirror());
        let mut held = None;
        for (leg, slot) in self.legs.slots_at(encoding.subscribers()) {
            let (output, requests) = (slot.output(), slot.requests());
            demand.top_layer = demand.top_layer.max(output.cap_on(key).unwrap_or(0));
            if output.needs_key_frame(self.sources) == Some(key) {
                demand.key_frame = Some(Cause::Start);
            }
            let Some(route) = output.route().filter(|_| output.flowing() == Some(key)) else {
                // It may have started by the time that the owner reads this, and has no picture so far.
                if source.is_mirror() {
                    held = Some(Vec::new());
                }
                continue;
            };
            if output.settled_at().is_some() {
                if settings.adaptive_key_frames && requests.is_key_frame_due(stream, now) {
                    demand.key_frame = demand.key_frame.max(Some(Cause::Loss));
                }
                if requests.is_owed_key_frame(output, now) {
                    demand.key_frame = Some(Cause::Start);
                }
                demand.to_join = demand.to_join | route.layers_to_join();
                demand.to_mend = demand.to_mend | route.layers_to_mend();
            }
            held.get_or_insert_with(|| encoding.reference_candidates().to_vec())
                .retain(|picture| has_picture(leg, slot, picture, stream, now));
        }
        demand.key_frames_seen = demand.key_frame.map_or(0, |_| encoding.key_frames_seen());
        demand.held =
            held.map(|held| held.iter().map(|picture| picture.packet().timestamp).collect());
        Some(demand)
    }
}

/// Whether a slot's receiver has a picture. For one without RPSI the bridge stands in: it has the picture
/// if it was sent all of it, and reported no loss in the time that a report takes.
fn has_picture(leg: &Leg, slot: &Slot, picture: &Candidate, stream: &Stream, now: Instant) -> bool {
    let (packet, Some(route)) = (picture.packet(), slot.output().route()) else { return false };
    if slot.format().feedback.rpsi() {
        return slot.output().has_acknowledged(packet);
    }
    route.forwarded(packet)
        && stream
            .cache()
            .whole_frame(packet.number)
            .is_some_and(|frame| route.has_passed(*frame.end()))
        && picture.is_undisputed(
            slot.requests().loss(),
            leg.downlink().longest_wait() + leg.rtt(),
            now,
        )
}
