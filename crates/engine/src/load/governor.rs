//! Decides when a worker sheds more video or less, from how busy it is.

use std::time::Duration;

/// How often the governor is told the load.
pub(super) const TICK: Duration = Duration::from_millis(100);

/// Above this, frames queue behind each other and audio waits with them.
const TOO_BUSY: f64 = 0.9;

/// The worker never rests, so there is no telling by how much it is short.
const SATURATED: f64 = 0.99;

/// Below this there is headroom to shed one step less, which adds at most an eighth to the load.
const HEADROOM: f64 = 0.75;
const IDLE: f64 = 0.5;

/// A key frame for everyone, or the backlog after a stall of the machine, is over before this long.
const ONSET: Duration = Duration::from_secs(1);

/// So much time for joins and commands is a burst that will pass, and is not counted as load. It is
/// enough for several thousand handshakes.
const BURST: Duration = Duration::from_secs(5);

/// [`BURST`] comes back by as much as they stay below this share of the time.
const BURST_REFILL: f64 = 0.1;

/// A layer comes back only at a sync frame, so shedding less takes this many ticks to show.
const RECOVERY_TICKS: u8 = 5;

#[derive(Debug, Default)]
pub(super) struct Governor {
    /// How long it has been too busy. The first tick counts as an ordinary one, since it may hold a stall.
    strained_for: Duration,
    headroom_ticks: u8,
    /// How often in a row it has shed less, and still been idle.
    idle_recoveries: u8,
    burst_used: Duration,
}

/// How a worker spent one tick.
#[derive(Debug, Clone, Copy)]
pub(super) struct Tick {
    pub(super) whole: Duration,
    pub(super) busy: Duration,
    /// The part of `busy` that went to handshakes and commands.
    pub(super) setting_up: Duration,
}

impl Governor {
    /// Whether the last tick was too busy.
    pub(super) fn is_strained(&self) -> bool {
        !self.strained_for.is_zero()
    }

    /// Returns by how many steps of pressure to shed more, or less if they are negative.
    pub(super) fn tick(&mut self, tick: Tick, is_shedding: bool) -> i8 {
        let spare = tick.whole.mul_f64(BURST_REFILL).saturating_sub(tick.setting_up);
        self.burst_used = self.burst_used.saturating_sub(spare);
        let excused = tick.setting_up.min(BURST - self.burst_used);
        self.burst_used += excused;
        let load = tick.busy.saturating_sub(excused).div_duration_f64(tick.whole);

        self.strained_for = match self.is_strained() {
            _ if load <= TOO_BUSY => Duration::ZERO,
            true => self.strained_for + tick.whole,
            false => TICK,
        };
        self.headroom_ticks = if load < HEADROOM { self.headroom_ticks + 1 } else { 0 };
        self.idle_recoveries *= u8::from(load < IDLE);
        if self.strained_for >= if is_shedding { 2 * TICK } else { ONSET } {
            // A tick cannot end within a turn, so a long one shows that the worker is far behind.
            let ticks = tick.whole.div_duration_f64(TICK).min(4.0) as i8;
            if load > SATURATED { 3 * ticks } else { 1 }
        } else if self.headroom_ticks >= RECOVERY_TICKS {
            // The first steps back can cost far more than the last, since they bring back whole pictures.
            (self.headroom_ticks, self.idle_recoveries) = (0, (self.idle_recoveries + 1).min(3));
            -(1 << (self.idle_recoveries - 1))
        } else {
            0
        }
    }
}

#[cfg(test)]
mod tests {
    use trestle_conference::Pressure;

    use super::*;

    /// A worker whose media takes half as long with each quarter of pressure.
    #[derive(Default)]
    struct Worker {
        governor: Governor,
        pressure: Pressure,
    }

    impl Worker {
        fn spend(&mut self, whole: Duration, media: f64, joins: f64) -> f64 {
            let media = (media * 0.5f64.powf(4.0 * self.pressure.share())).min(1.0 - joins);
            let (busy, setting_up) = (whole.mul_f64(media + joins), whole.mul_f64(joins));
            let tick = Tick { whole, busy, setting_up };
            let steps = self.governor.tick(tick, self.pressure > Pressure::NONE);
            self.pressure = self.pressure.stepped(steps);
            media
        }

        /// Offers it `demand` times what it can do, and returns the load of each tick.
        fn run(&mut self, demand: f64, ticks: usize) -> Vec<f64> {
            (0..ticks).map(|_| self.spend(TICK, demand, 0.0)).collect()
        }
    }

    #[test]
    fn a_short_burst_sheds_nothing() {
        let mut worker = Worker::default();
        for _ in 0..20 {
            worker.run(3.0, 3);
            worker.run(0.85, 1);
            assert_eq!(worker.pressure, Pressure::NONE);
        }
    }

    #[test]
    fn a_stall_and_the_backlog_after_it_shed_nothing() {
        let mut worker = Worker::default();
        worker.run(0.42, 20);
        worker.spend(Duration::from_secs(1), 3.0, 0.0);
        worker.run(3.0, 8);
        assert_eq!(worker.pressure, Pressure::NONE);
    }

    #[test]
    fn a_burst_of_joins_sheds_nothing_but_joins_without_end_do() {
        let mut worker = Worker::default();
        let mut joins_for = |ticks| {
            (0..ticks).for_each(|_| _ = worker.spend(TICK, 0.42, 0.58));
            worker.pressure
        };
        assert_eq!(joins_for(80), Pressure::NONE);
        assert!((0..40).any(|_| joins_for(1) > Pressure::NONE));
    }

    #[test]
    fn overload_is_brought_under_capacity_in_two_seconds_and_undone_when_it_ends() {
        for demand in [0.95, 1.2, 2.0, 4.0, 8.0] {
            let mut worker = Worker::default();
            worker.run(demand, 20);
            let settled = worker.run(demand, 100);
            assert!(settled.iter().all(|load| (0.65..=TOO_BUSY).contains(load)), "{settled:?}");
            worker.run(0.4, 40);
            assert_eq!(worker.pressure, Pressure::NONE);
        }
    }
}
