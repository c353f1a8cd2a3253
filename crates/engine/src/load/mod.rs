//! Measures how busy a worker is, says when to shed video, and publishes the worker's metrics.

pub(crate) mod deferral;
mod governor;
mod pace;
pub(crate) mod shedding;

use std::time::{Duration, Instant};

use trestle_conference::Pressure;

pub(crate) use pace::Pace;

use crate::keys::ShardKey;
use crate::log;
use crate::metrics::WorkerMetrics;
use governor::{Governor, TICK, Tick};
use shedding::{Overload, Usage};

/// Counts are published by the first turn after this long. The worker wakes for it after twice that.
const PUBLISH_INTERVAL: Duration = Duration::from_millis(50);

/// The time over which the published load is taken.
const WINDOW: Duration = Duration::from_secs(1);

/// A turn that drops this many packets and sends no media has only discarded a flood. Media does not
/// wait behind such turns, so they are no reason to shed; otherwise one peer could stop everyone's video.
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

pub(crate) struct Load {
    /// Busy time is accounted for up to here.
    counted: Instant,
    /// The packets that had been dropped and sent before this turn.
    dropped_before: u64,
    sent_before: u64,
    window: Span,
    tick: Span,
    /// The part of this tick that went to handshakes and commands.
    setting_up: Duration,
    governor: Governor,
    overload: Overload,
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
            setting_up: Duration::ZERO,
            overload: Overload::default(),
            publish_at: None,
        }
    }

    pub(crate) fn overload(&self) -> Overload {
        self.overload.clone()
    }

    /// Whether the worker is shedding, or soon may be.
    pub(crate) fn is_strained(&self) -> bool {
        self.governor.is_strained() || self.overload.is_shedding()
    }

    /// Notes that some of this turn went to a handshake or to commands.
    pub(crate) fn count_setting_up(&mut self, time: Duration) {
        self.setting_up += time;
    }

    pub(crate) fn begin_turn(&mut self, now: Instant, has_work: bool) {
        self.counted = now;
        self.publish_at = self.publish_at.or(has_work.then_some(now + PUBLISH_INTERVAL));
    }

    /// If a tick has ended, returns the steps of pressure by which to shed more.
    pub(crate) fn end_turn(&mut self, now: Instant, metrics: &WorkerMetrics) -> Option<i8> {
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
        let (busy, whole) = self.tick.close(TICK, now)?;
        let tick = Tick { whole, busy, setting_up: std::mem::take(&mut self.setting_up) };
        Some(self.governor.tick(tick, self.overload.is_shedding()))
    }

    /// Makes known what the shards now shed.
    pub(crate) fn report(&self, shards: &[(ShardKey, Usage)], metrics: &WorkerMetrics) {
        let most = shards.iter().map(|(_, usage)| usage.pressure()).max().unwrap_or_default();
        let was_shedding = self.overload.is_shedding();
        metrics.set_shedding(most);
        self.overload.set(shards);
        match (was_shedding, most > Pressure::NONE) {
            (false, true) => tracing::warn!(
                target: log::LOAD,
                "a media worker is past its capacity; it sheds video in its largest conferences, and takes no new legs for them"
            ),
            (true, false) => tracing::info!(
                target: log::LOAD,
                "a media worker has recovered, and forwards everything again"
            ),
            _ => {}
        }
    }

    /// When the next turn must end at the latest, even if nothing happens.
    pub(crate) fn deadline(&self) -> Instant {
        let tick_end = self.is_strained().then_some(self.tick.start + TICK);
        let publish_by = self.publish_at.map(|at| at + PUBLISH_INTERVAL);
        publish_by.into_iter().chain(tick_end).fold(self.window.start + WINDOW, Instant::min)
    }
}

#[cfg(test)]
mod tests {
    use trestle_conference::DropReason;

    use super::*;
    use crate::metrics::{EngineMetrics, Registry, Traffic};

    /// Whether a worker sheds after two seconds without rest, if each turn drops a batch and
    /// every `nth` sends media too.
    fn is_overloaded_sending_every(nth: u32) -> bool {
        let (start, metrics) = (Instant::now(), EngineMetrics::new(&Registry::new()).for_worker(0));
        let mut load = Load::new(start);
        (0..2000).any(|turn| {
            load.begin_turn(start + Duration::from_millis(1) * turn, true);
            (0..32).for_each(|_| metrics.dropped(DropReason::Malformed));
            if turn % nth == 0 {
                metrics.sent(Traffic::Rtp, 1200);
            }
            load.end_turn(start + Duration::from_millis(1) * (turn + 1), &metrics) > Some(0)
        })
    }

    #[test]
    fn a_flood_that_fills_a_workers_spare_time_sheds_nobodys_video() {
        assert!(is_overloaded_sending_every(1));
        assert!(!is_overloaded_sending_every(2));
    }
}
