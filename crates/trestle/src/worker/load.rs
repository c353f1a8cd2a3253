//! Measures how busy a worker is, and publishes its counts.

use std::time::{Duration, Instant};

use crate::metrics::Tally;

/// How stale a scraped count can be.
const PUBLISH_INTERVAL: Duration = Duration::from_millis(25);

/// The time over which the load is taken.
const WINDOW: Duration = Duration::from_secs(1);

pub(super) struct Load {
    woke: Instant,
    window_start: Instant,
    busy: Duration,
    /// When to publish, if anything has happened since the last time.
    publish_at: Option<Instant>,
}

impl Load {
    pub(super) fn new(now: Instant) -> Self {
        Self { woke: now, window_start: now, busy: Duration::ZERO, publish_at: None }
    }

    pub(super) fn wake(&mut self, now: Instant, has_work: bool) {
        self.woke = now;
        self.publish_at = self.publish_at.or(has_work.then_some(now + PUBLISH_INTERVAL));
    }

    pub(super) fn sleep(&mut self, now: Instant, tally: &Tally) {
        self.busy += now - self.woke;
        if self.publish_at.take_if(|at| *at <= now).is_some() {
            tally.publish();
        }
        if now >= self.window_start + WINDOW {
            let busy = std::mem::take(&mut self.busy).as_secs_f64();
            tally.busy.inc_by(busy);
            tally
                .load
                .set(busy / (now - std::mem::replace(&mut self.window_start, now)).as_secs_f64());
        }
    }

    pub(super) fn deadline(&self) -> Instant {
        let window_end = self.window_start + WINDOW;
        self.publish_at.map_or(window_end, |at| at.min(window_end))
    }
}
