//! Measures how busy a worker is, says when to shed, and publishes its counts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use trestle_conference::Pressure;

use super::governor::{Governor, TICK};
use crate::metrics::Tally;

/// Counts are published by the first turn after this long. The worker wakes for it after twice that.
const PUBLISH_INTERVAL: Duration = Duration::from_millis(50);

/// The time over which the published load is taken.
const WINDOW: Duration = Duration::from_secs(1);

/// A turn that drops this many packets and sends no media has only cleared away a flood. Media does not
/// wait behind such turns, so they are no reason to shed, or one peer could take everyone's video.
const FLOOD: u64 = 16;

/// The time that was spent busy since some instant.
struct Span {
    start: Instant,
    busy: Duration,
}

impl Span {
    /// Once `length` has passed, starts again and returns the busy time and the whole.
    fn close(&mut self, length: Duration, now: Instant) -> Option<(Duration, Duration)> {
        let whole = Some(now - self.start).filter(|whole| *whole >= length)?;
        self.start = now;
        Some((std::mem::take(&mut self.busy), whole))
    }
}

pub(super) struct Load {
    counted: Instant,
    /// The tally's drops and sends before this turn.
    before: (u64, u64),
    window: Span,
    tick: Span,
    governor: Governor,
    /// For the HTTP plane to read.
    pub(super) overloaded: Arc<AtomicBool>,
    /// When to publish, if anything has happened since the last time.
    publish_at: Option<Instant>,
}

impl Load {
    pub(super) fn new(now: Instant) -> Self {
        let [window, tick] = [(); 2].map(|()| Span { start: now, busy: Duration::ZERO });
        let (governor, overloaded) = <_>::default();
        Self { counted: now, before: (0, 0), window, tick, governor, overloaded, publish_at: None }
    }

    pub(super) fn pressure(&self) -> Pressure {
        self.governor.pressure()
    }

    pub(super) fn wake(&mut self, now: Instant, has_work: bool) {
        self.counted = now;
        self.publish_at = self.publish_at.or(has_work.then_some(now + PUBLISH_INTERVAL));
    }

    /// Ends a turn. Returns the pressure if that has changed.
    pub(super) fn sleep(&mut self, now: Instant, tally: &Tally) -> Option<Pressure> {
        let turn = now - std::mem::replace(&mut self.counted, now);
        self.window.busy += turn;
        let (dropped, sent) = tally.dropped_and_sent();
        if dropped < self.before.0 + FLOOD || sent > self.before.1 {
            self.tick.busy += turn;
        }
        if self.publish_at.take_if(|at| *at <= now).is_some() {
            tally.publish();
        }
        self.before = tally.dropped_and_sent();
        if let Some((busy, whole)) = self.window.close(WINDOW, now) {
            tally.busy.inc_by(busy.as_secs_f64());
            tally.load.set(busy.div_duration_f64(whole));
        }
        let ((busy, whole), before) = (self.tick.close(TICK, now)?, self.pressure());
        self.governor.tick(busy.div_duration_f64(whole));
        let pressure = Some(self.pressure()).filter(|pressure| *pressure != before)?;
        tally.shedding.set(pressure.share());
        self.overloaded.store(pressure > Pressure::NONE, Ordering::Relaxed);
        if before == Pressure::NONE {
            tracing::warn!(
                "a media worker is past its capacity; it sheds video and takes no new legs"
            );
        } else if pressure == Pressure::NONE {
            tracing::info!("a media worker has recovered, and forwards everything again");
        }
        Some(pressure)
    }

    pub(super) fn deadline(&self) -> Instant {
        let tick_end = (self.pressure() > Pressure::NONE).then_some(self.tick.start + TICK);
        let publish_by = self.publish_at.map(|at| at + PUBLISH_INTERVAL);
        publish_by.into_iter().chain(tick_end).fold(self.window.start + WINDOW, Instant::min)
    }
}

#[cfg(test)]
mod tests {
    use trestle_conference::{DropReason, Fact};

    use super::*;
    use crate::metrics::{Metrics, Traffic};

    /// Whether a worker is overloaded after a second without rest, if each turn drops a batch and
    /// every `nth` sends media too.
    fn is_overloaded_sending_every(nth: u32) -> bool {
        let (start, tally) = (Instant::now(), Metrics::new().for_worker(0));
        let mut load = Load::new(start);
        for turn in 0..1000 {
            load.wake(start + Duration::from_millis(1) * turn, true);
            (0..32).for_each(|_| tally.record(Fact::Dropped(DropReason::Malformed)));
            if turn % nth == 0 {
                tally.sent(Traffic::Rtp, 1200);
            }
            load.sleep(start + Duration::from_millis(1) * (turn + 1), &tally);
        }
        load.overloaded.load(Ordering::Relaxed)
    }

    #[test]
    fn a_flood_that_fills_a_workers_spare_time_sheds_nobodys_video() {
        assert!(is_overloaded_sending_every(1));
        assert!(!is_overloaded_sending_every(2));
    }
}
