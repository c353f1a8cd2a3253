//! Merges the needs of all slots that a source is in, so that its sender hears one voice.

use std::time::{Duration, Instant};

use super::key_frames::Cause;
use crate::conference::{Conference, SlotKey, SourceKey};
use crate::forward::Slot;
use crate::ingress::Place;
use crate::layers::LayerSet;
use crate::leg::Leg;
use crate::rate::sender_limit;

impl Conference {
    /// The slots behind some keys, as far as they are still there.
    fn slots_at<'a>(
        &'a self,
        keys: &'a [SlotKey],
    ) -> impl Iterator<Item = (&'a Leg, &'a Slot)> + Clone {
        keys.iter().filter_map(|key| {
            let leg = self.legs.get(key.leg)?;
            Some((leg, &leg.line(key.line)?.slot))
        })
    }

    /// The slots that a source is seated in.
    pub(crate) fn viewers(&self, key: SourceKey) -> impl Iterator<Item = (&Leg, &Slot)> + Clone {
        self.slots_at(&self.sources[key].viewers).filter(move |(_, slot)| slot.source == Some(key))
    }

    /// Key frames, sync frames and reference pictures, for one stream.
    pub(crate) fn merge_picture_needs(&mut self, place: Place, now: Instant) {
        let Some((_, encoding, stream)) = place.find(&self.sources) else { return };
        let slots = self.slots_at(&encoding.subscribers);
        let starting =
            slots.clone().any(|(_, slot)| slot.needs_key_frame(&self.sources) == Some(place));
        let watching =
            slots.filter(|(_, slot)| slot.route().is_some_and(|route| route.place == place));

        let settled = watching.clone().filter(|(_, slot)| slot.settled_at().is_some());
        let awaited = settled.filter_map(|(_, slot)| Some(slot.route()?.awaited()));
        let (to_join, to_mend) = awaited
            .fold((LayerSet::NONE, LayerSet::NONE), |all, one| (all.0 | one.0, all.1 | one.1));
        let shared_picture = encoding.references.candidates.iter().rev().copied().find(|picture| {
            let mut held =
                watching.clone().map(|(leg, slot)| picture.is_held_by(slot, leg.rtt, stream, now));
            held.next() == Some(true) && held.all(|held| held)
        });
        let (format, present) = (stream.format, encoding.meter.layers);
        drop(watching);

        let encoding = &mut self.sources[place.source].encodings[place.encoding];
        encoding.refresh.update(to_join & present, to_mend & present, now);
        if let Some(picture) = shared_picture {
            encoding.references.agree(picture, now);
        }
        if encoding.subscribers.is_empty() {
            encoding.key_frames.stop_repeating();
        }
        let overdue = encoding.refresh.overdue(&format, now);
        if let Some(cause) = starting.then_some(Cause::Start).or(overdue) {
            self.ask_key_frame(place, cause, now);
        }
    }

    /// The rate limit and the trade-off, for a whole source.
    pub(crate) fn merge_rate_needs(&mut self, key: SourceKey, now: Instant) {
        let (source, viewers) = (&self.sources[key], self.viewers(key));
        let tuples = viewers.clone().flat_map(|(_, slot)| slot.tuples());
        let limit = sender_limit(tuples, source, &self.settings, now);
        let indices = viewers.clone().filter_map(|(_, slot)| slot.requests.trade_off.requested());
        let indices = indices.collect();
        let legs = viewers.map(|(leg, _)| leg).chain(self.legs.get(source.leg));
        let longest_rtt = legs.map(|leg| leg.rtt.get()).fold(Duration::ZERO, Duration::max);

        let source = &mut self.sources[key];
        source.rate_request.update(limit, longest_rtt, now);
        source.trade_off.update(indices, now);
    }
}
