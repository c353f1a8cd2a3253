//! The bit rate that a sender is asked for, given the limits of its receivers and the rate policy.

use std::time::Instant;

use trestle_feedback::{Tuple, bounding_set};
use trestle_wire::payload::{Codec, Kind};
use trestle_wire::{Gross, Net};

use super::Source;
use crate::settings::{RatePolicy, Settings};

/// Under `layered`, a sender hears nothing of a limit while it could still grow by this much.
const ROOM_TO_GROW: f64 = 1.1;

/// No speaker is asked below the least rate for wideband speech (RFC 7587 section 3.1.1).
const OPUS_FLOOR: Net = Net::kbps(16);

impl Source {
    /// The least that it is ever asked for. G.711 and G.722 have only one rate.
    fn floor(&self, settings: &Settings) -> Gross {
        match (self.kind(), self.format().codec) {
            (Kind::Video, _) => Gross::of(settings.floor()),
            (Kind::Audio, Codec::Opus) => {
                OPUS_FLOOR.gross(self.ladder.whole().packet_rate, self.overhead())
            }
            (Kind::Audio, _) => Gross::MAX,
        }
    }

    /// The total rate that it may send for `tuple` to be met, with its own overhead.
    /// `None` if the sender is not to be asked for that: the slot pauses instead.
    fn rate_for(&self, tuple: Tuple, settings: &Settings) -> Option<Gross> {
        let (whole, rungs) = (self.ladder.whole(), self.ladder.rungs());
        let lowest = rungs.first().map(|rung| rung.load).filter(|load| load.net.0 > 0);
        let (must_fit, growth) = match (settings.rate_policy, lowest) {
            // The layers keep their shares as an encoder's rate falls.
            (RatePolicy::Layered, Some(lowest)) => {
                (lowest, whole.net.0 as f64 / lowest.net.0 as f64)
            }
            _ => (whole, 1.0),
        };
        let headers = whole.packet_rate * 8.0 * f64::from(self.overhead());
        let total = Gross::bps((tuple.net_at(must_fit.packet_rate) * growth + headers) as u64);
        // At a packet rate far above what the limit allows, the sum comes to nothing. Asking for nothing
        // would stop the sender; asked for a little, it sends fewer packets and the sum recovers.
        let stated = Gross::of(tuple.bitrate);
        let total = total.max(stated.scaled(0.25));
        // A simulcast sender gives up its larger encodings before it shrinks the smallest, so all that
        // anyone would be left with is about what this receiver can take.
        let is_simulcast = rungs.last().is_some_and(|rung| rung.rank > 0);
        let left = if is_simulcast && growth > 1.0 { stated } else { total };
        (stated > Gross::ZERO && left >= self.floor(settings)).then_some(total)
    }

    /// Whether its sender is to be asked to meet `tuple`.
    pub(crate) fn would_meet(&self, tuple: Tuple, settings: &Settings) -> bool {
        self.rate_for(tuple, settings).is_some()
    }

    /// Whether `tuple` would be put on its sender, to the cost of all its viewers.
    pub(crate) fn would_be_lowered_by(&self, tuple: Tuple, settings: &Settings) -> bool {
        let (rungs, present) = (self.ladder.rungs(), self.ladder.whole().gross(self.overhead()));
        self.rate_for(tuple, settings).is_some_and(|limit| {
            let is_near = limit < present.scaled(ROOM_TO_GROW);
            rungs.iter().all(|rung| rung.trusted) && (rungs.len() == 1 || is_near)
        })
    }

    /// The limit to put on its sender, if any.
    pub(super) fn limit_for(
        &self,
        tuples: impl Iterator<Item = Tuple>,
        settings: &Settings,
        now: Instant,
    ) -> Option<Gross> {
        let to_meet = tuples.filter_map(|tuple| Some((self.rate_for(tuple, settings)?, tuple)));
        let set = bounding_set(to_meet, self.format().feedback.smaxpr);
        let limit = set.into_iter().map(|bound| bound.owner).min()?;

        if settings.rate_policy == RatePolicy::Slowest || self.limit.limit().is_some() {
            return Some(limit);
        }
        if self.ladder.rungs().len() <= 1 {
            let mut meters = self.encodings.iter().map(|encoding| encoding.receiver().meter());
            return meters.any(|meter| meter.has_shown_its_layers(now)).then_some(limit);
        }
        // A young stream is mostly key frame, which makes its lowest layer look larger than it is.
        let trusted = self.ladder.rungs().iter().all(|rung| rung.trusted);
        let present = self.ladder.whole().gross(self.overhead());
        (trusted && limit < present.scaled(ROOM_TO_GROW)).then_some(limit)
    }
}
