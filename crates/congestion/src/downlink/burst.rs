//! Room on a link for a burst above its streams' own rates, such as the replay of a backlog.

use std::time::{Duration, Instant};

use trestle_wire::Gross;

use super::Downlink;

impl Downlink {
    /// Measures the link by the packets that are sent at this very instant.
    pub fn measure_train(&mut self, now: Instant) {
        let micros = self.micros(now);
        self.headroom.get_or_insert_default().measure(micros);
    }

    /// Whether feedback on those is still to be expected.
    pub fn awaits_train(&self) -> bool {
        self.counted_session.is_some()
            && self.headroom.as_ref().is_some_and(|it| !it.is_measured(!self.log.is_empty()))
    }

    /// The least and the most that the link's rate has been found to be.
    fn found_rates(&self, now: Instant) -> [Option<Gross>; 2] {
        let train = self.headroom.as_ref().map(|headroom| headroom.rates(self.micros(now)));
        train.unwrap_or_default().map(|rate| self.own_estimate().or(rate))
    }

    fn booked(&self, now: Instant) -> Gross {
        self.headroom.as_ref().map_or(Gross::ZERO, |headroom| headroom.booked(now))
    }

    /// The least and the most that is free for a burst. Each is `None` while nothing shows a limit.
    pub fn spare_rates(&self, now: Instant) -> [Option<Gross>; 2] {
        let stated = self.stats().limit.map(|(rate, _)| rate);
        let spare = |rate| rate - self.allocation.spent - self.booked(now);
        self.found_rates(now).map(|found| stated.into_iter().chain(found).min().map(spare))
    }

    /// Takes `rate` of that for a while.
    pub fn book(&mut self, rate: Gross, length: Duration, now: Instant) {
        self.headroom.get_or_insert_default().book(rate, length, now);
    }

    /// Gives all that back.
    pub fn cancel_bookings(&mut self) {
        self.headroom.iter_mut().for_each(|headroom| headroom.cancel_bookings());
    }

    /// Whether the link has since been found to lack this `share` of what is booked.
    pub fn is_overbooked(&self, share: f64, now: Instant) -> bool {
        let needed = self.allocation.spent + self.booked(now).scaled(1.0 - share);
        self.found_rates(now)[1].is_some_and(|rate| rate < needed)
    }

    /// Makes [`Self::due`] no later than this, until the next [`Self::release`].
    pub fn wake_at(&mut self, at: Instant) {
        self.pacer.wake_at(at);
    }
}
