//! Merges the needs of all slots that a source is in, on every shard, so that its sender hears one voice.

use std::time::{Duration, Instant};

use crate::conference::{Conference, SlotKey, SourceKey};
use crate::forward::Slot;
use crate::ingress::{Place, Source};
use crate::layers::LayerSet;
use crate::leg::Leg;
use crate::rate::sender_limit;
use crate::shard::Demand;

impl Source {
    /// The demand of each shard, given that of its `own`.
    fn demands<'a>(&'a self, own: &'a Demand) -> impl Iterator<Item = &'a Demand> + Clone {
        std::iter::once(own).chain(self.followers.iter().map(|follower| &follower.demand))
    }
}

impl Conference {
    /// The slots behind some keys, as far as they are still there.
    pub(crate) fn slots_at<'a>(
        &'a self,
        keys: &'a [SlotKey],
    ) -> impl Iterator<Item = (&'a Leg, &'a Slot)> {
        keys.iter().filter_map(|key| {
            let leg = self.legs.get(key.leg)?;
            Some((leg, &leg.line(key.line)?.slot))
        })
    }

    /// Key frames, sync frames and reference pictures, for one stream.
    pub(crate) fn merge_picture_needs(&mut self, place: Place, own: &Demand, now: Instant) {
        let Some((source, encoding, stream)) = place.find(&self.sources) else { return };
        let demands = source.demands(own).filter_map(|demand| demand.of(place.encoding));
        let (to_join, to_mend) = (demands.clone())
            .fold((LayerSet::NONE, LayerSet::NONE), |all, one| {
                (all.0 | one.to_join, all.1 | one.to_mend)
            });
        let shared_picture = encoding.references.candidates.iter().rev().copied().find(|picture| {
            let lists = demands.clone().filter_map(|demand| demand.held.as_ref());
            let mut held = lists.map(|held| held.contains(&picture.timestamp()));
            held.next() == Some(true) && held.all(|held| held)
        });
        let causes = source
            .followers
            .iter()
            .map(|follower| follower.key_frame_cause(place.encoding, encoding.key_frames_seen));
        let cause = causes.fold(own.of(place.encoding).and_then(|own| own.key_frame), Option::max);
        let (format, present, watched) =
            (stream.format, encoding.meter.layers, demands.count() > 0);

        let encoding = &mut self.sources[place.source].encodings[place.encoding];
        encoding.refresh.update(to_join & present, to_mend & present, now);
        if let Some(picture) = shared_picture {
            encoding.references.agree(picture, now);
        }
        if !watched {
            encoding.key_frames.stop_repeating();
        }
        if let Some(cause) = cause.max(encoding.refresh.overdue(&format, now)) {
            self.ask_key_frame(place, cause, now);
        }
    }

    /// The rate limit and the trade-off, for a whole source.
    pub(crate) fn merge_rate_needs(&mut self, key: SourceKey, own: &Demand, now: Instant) {
        let source = &self.sources[key];
        let demands = source.demands(own);
        let tuples = demands.clone().flat_map(|demand| &demand.limits).map(|(_, tuple)| *tuple);
        let limit = sender_limit(tuples, source, &self.settings, now);
        let indices = demands.clone().flat_map(|demand| &demand.trade_offs).copied().collect();
        let own_rtt = self.legs.get(source.leg).map_or(Duration::ZERO, |leg| leg.rtt.get());
        let longest_rtt = demands.map(|demand| demand.longest_rtt).fold(own_rtt, Duration::max);

        let source = &mut self.sources[key];
        source.rate_request.update(limit, longest_rtt, now);
        let before = source.trade_off.indices();
        source.trade_off.update(indices, now);
        source.described &= source.trade_off.indices() == before;
    }
}
