//! What the viewers of a source on one shard need of it, all together.

use std::time::{Duration, Instant};

use crate::conference::{Conference, SourceKey};
use crate::feedback::key_frames::Cause;
use crate::forward::Slot;
use crate::ingress::Place;
use crate::layers::LayerSet;
use crate::leg::Leg;
use crate::rate::{Tuple, bounding_set, heeded};

#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Demand {
    /// Some slot has the source, or is still leaving it.
    pub(super) watched: bool,
    encodings: Vec<PictureDemand>,
    /// Those of the viewers' limits that can bind, with the ids of their legs.
    pub(crate) limits: Vec<(String, Tuple)>,
    pub(crate) trade_offs: Vec<u8>,
    pub(crate) longest_rtt: Duration,
}

/// What the slots that follow or await one encoding need.
#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct PictureDemand {
    encoding: usize,
    pub(super) top_layer: u8,
    pub(crate) key_frame: Option<Cause>,
    /// How many key frames had come when that one was still wanted.
    pub(super) key_frames_seen: u32,
    pub(crate) to_join: LayerSet,
    pub(crate) to_mend: LayerSet,
    /// The timestamps of the reference pictures that all receivers have; `None` if there is no receiver.
    pub(crate) held: Option<Vec<u32>>,
}

impl Demand {
    /// `None` if no slot follows or awaits the encoding.
    pub(crate) fn of(&self, encoding: usize) -> Option<&PictureDemand> {
        self.encodings.iter().find(|demand| demand.encoding == encoding)
    }

    /// Whether it asks for a key frame that the demand `before` did not.
    pub(super) fn wants_new_key_frame(&self, before: &Self) -> bool {
        let asked = |demand: &PictureDemand| demand.key_frame.map(|_| demand.key_frames_seen);
        self.encodings.iter().any(|new| {
            asked(new).is_some() && before.of(new.encoding).and_then(asked) != asked(new)
        })
    }
}

impl Conference {
    /// The slots that a source is seated in.
    fn viewers(&self, key: SourceKey) -> impl Iterator<Item = (&Leg, &Slot)> {
        self.slots_at(&self.sources[key].viewers).filter(move |(_, slot)| slot.source == Some(key))
    }

    /// The limits of a source's viewers on this shard, with the ids of their legs.
    pub(crate) fn limits(&self, key: SourceKey) -> impl Iterator<Item = (&String, Tuple)> {
        self.viewers(key)
            .filter(|(_, slot)| slot.fit.has_say)
            .flat_map(|(leg, slot)| slot.tuples().map(|tuple| (&leg.id, tuple)))
    }

    /// What the legs of this shard need of a source.
    pub(crate) fn demand(&self, key: SourceKey, now: Instant) -> Demand {
        let (source, mut demand) = (&self.sources[key], Demand::default());
        for (leg, slot) in self.viewers(key) {
            demand.watched = true;
            demand
                .trade_offs
                .extend(slot.requests.trade_off.requested().filter(|_| slot.fit.has_say));
            demand.longest_rtt = demand.longest_rtt.max(leg.rtt.get());
        }
        // The API shows the set of all limits. The sender is held to the set of those that it heeds.
        let smaxpr = source.format().feedback.smaxpr;
        let mut tuples: Vec<_> = self.limits(key).collect();
        let all = bounding_set(tuples.iter().copied(), smaxpr);
        tuples.retain(|(_, tuple)| heeded(*tuple, source, &self.settings));
        let bounds = all.into_iter().chain(bounding_set(tuples, smaxpr));
        demand.limits = bounds.map(|bound| (bound.owner.clone(), bound.tuple)).collect();
        demand.encodings = source.places(key).filter_map(|p| self.picture_demand(p, now)).collect();
        demand.watched |= !demand.encodings.is_empty();
        demand
    }

    fn picture_demand(&self, place: Place, now: Instant) -> Option<PictureDemand> {
        let (source, encoding, stream) = place.find(&self.sources)?;
        encoding.subscribers.first()?;
        let mut demand = PictureDemand { encoding: place.encoding, ..<_>::default() };
        // An owner's limiter holds the requests of its own legs. A mirror's only keeps them for it.
        demand.key_frame = source.mirror.as_ref().and(encoding.key_frames.cause());
        let mut held = None;
        for (leg, slot) in self.slots_at(&encoding.subscribers) {
            demand.top_layer = demand.top_layer.max(slot.cap_on(place).unwrap_or(0));
            if slot.needs_key_frame(&self.sources) == Some(place) {
                demand.key_frame = Some(Cause::Start);
            }
            let Some(route) = slot.route().filter(|route| route.place == place) else {
                // It may be under way by the time that the owner reads this.
                if source.mirror.is_some() {
                    held = Some(<_>::default());
                }
                continue;
            };
            if slot.settled_at().is_some() {
                if self.settings.adaptive_key_frames && slot.requests.key_frames.is_due(stream, now)
                {
                    demand.key_frame = demand.key_frame.max(Some(Cause::Loss));
                }
                let ready = slot.requests.ready_by.filter(|at| now >= *at);
                if slot.outlet.last_key_frame < ready {
                    demand.key_frame = Some(Cause::Start);
                }
                let (to_join, to_mend) = route.awaited();
                demand.to_join = demand.to_join | to_join;
                demand.to_mend = demand.to_mend | to_mend;
            }
            held.get_or_insert_with(|| encoding.references.candidates.clone())
                .retain(|picture| picture.is_held_by(slot, leg, stream, now));
        }
        demand.key_frames_seen = demand.key_frame.map_or(0, |_| encoding.key_frames_seen);
        demand.held = held.map(|held| held.iter().map(|picture| picture.timestamp()).collect());
        Some(demand)
    }
}
