//! Measures how busy a worker is, says when to shed video, and publishes the worker's metrics.

mod governor;
mod pace;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use trestle_conference::Pressure;

pub(crate) use pace::Pace;

use crate::log;
use crate::metrics::WorkerMetrics;
use governor::{Governor, TICK};

/// Counts are published by the first turn after this long. The worker wakes for it after twice that.
const PUBLISH_INTERVAL: Duration = Duration::from_millis(50);

/// The time over which the published load is taken.
const WINDOW: Duration = Duration::from_secs(1);

/// A turn that drops this many packets and sends no media has only discarded a flood. Media does not
/// wait behind such turns, so they are no reason to shed; otherwise one peer could stop everyone's video.
const FLOOD: u64 = 16;

/// Tells other threads whether a worker is shedding video.
#[derive(Clone, Default)]
pub(crate) struct OverloadFlag(Arc<AtomicBool>);

impl OverloadFlag {
    pub(crate) fn get(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    fn set(&self, overloaded: bool) {
        self.0.store(overloaded, Ordering::Relaxed);
    }
}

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

pub(crate) struct Load {
    /// Busy time is accounted for up to here.
    counted: Instant,
    /// The packets that had been dropped and sent before this turn.
    dropped_before: u64,
    sent_before: u64,
    window: Span,
    tick: Span,
    governor: Governor,
    overloaded: OverloadFlag,
    /// When to publish, if anything has happened since the last time.
    publish_at: Option<Instant>,
}

impl Load {
    pub(crate) fn new(now: Instant) -> Self {
        let span = || Span { start: now, busy: Duration::ZERO };
        Self {
            counted: now,
            dropped_before: 0,
            sent_before: 0,
            window: span(),
            tick: span(),
            governor: Governor::default(),
            overloaded: OverloadFlag::default(),
            publish_at: None,
        }
    }

    pub(crate) fn overload_flag(&self) -> OverloadFlag {
        self.overloaded.clone()
    }

    pub(crate) fn pressure(&self) -> Pressure {
        self.governor.pressure()
    }

    pub(crate) fn begin_turn(&mut self, now: Instant, has_work: bool) {
        self.counted = now;
        self.publish_at = self.publish_at.or(has_work.then_some(now + PUBLISH_INTERVAL));
    }

    /// Returns the pressure, if that has changed.
    pub(crate) fn end_turn(&mut self, now: Instant, metrics: &WorkerMetrics) -> Option<Pressure> {
        let turn = now - std::mem::replace(&mut self.counted, now);
        self.window.busy += turn;
        let (dropped, sent) = metrics.dropped_and_sent();
        if dropped < self.dropped_before + FLOOD || sent > self.sent_before {
            self.tick.busy += turn;
        }
        if self.publish_at.take_if(|at| *at <= now).is_some() {
            metrics.publish();
        }
        (self.dropped_before, self.sent_before) = metrics.dropped_and_sent();
        if let Some((busy, whole)) = self.window.close(WINDOW, now) {
            metrics.was_busy(busy, whole);
        }
        let ((busy, whole), before) = (self.tick.close(TICK, now)?, self.pressure());
        self.governor.tick(busy.div_duration_f64(whole));
        let pressure = Some(self.pressure()).filter(|pressure| *pressure != before)?;
        metrics.set_shedding(pressure);
        self.overloaded.set(pressure > Pressure::NONE);
        if before == Pressure::NONE {
            tracing::warn!(
                target: log::LOAD,
                "a media worker is past its capacity; it sheds video and takes no new legs"
            );
        } else if pressure == Pressure::NONE {
            tracing::info!(
                target: log::LOAD,
                "a media worker has recovered, and forwards everything again"
            );
        }
        Some(pressure)
    }

    /// When the next turn must end at the latest, even if nothing happens.
    pub(crate) fn deadline(&self) -> Instant {
        let tick_end = (self.pressure() > Pressure::NONE).then_some(self.tick.start + TICK);
        let publish_by = self.publish_at.map(|at| at + PUBLISH_INTERVAL);
        publish_by.into_iter().chain(tick_end).fold(self.window.start + WINDOW, Instant::min)
    }
}

#[cfg(test)]
mod tests {
    use trestle_conference::DropReason;

    use super::*;
    use crate::metrics::{EngineMetrics, Registry, Traffic};

    /// Whether a worker is overloaded after a second without rest, if each turn drops a batch and
    /// every `nth` sends media too.
    fn is_overloaded_sending_every(nth: u32) -> bool {
        let (start, metrics) = (Instant::now(), EngineMetrics::new(&Registry::new()).for_worker(0));
        let mut load = Load::new(start);
        for turn in 0..1000 {
            load.begin_turn(start + Duration::from_millis(1) * turn, true);
            (0..32).for_each(|_| metrics.dropped(DropReason::Malformed));
            if turn % nth == 0 {
                metrics.sent(Traffic::Rtp, 1200);
            }
            load.end_turn(start + Duration::from_millis(1) * (turn + 1), &metrics);
        }
        load.overloaded.get()
    }

    #[test]
    fn a_flood_that_fills_a_workers_spare_time_sheds_nobodys_video() {
        assert!(is_overloaded_sending_every(1));
        assert!(!is_overloaded_sending_every(2));
    }
}
