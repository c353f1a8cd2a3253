//! Decides how much video a worker sheds, from how busy it is.

use std::time::Duration;

use trestle_conference::Pressure;

/// How often the governor is told the load.
pub(super) const TICK: Duration = Duration::from_millis(100);

/// Above this, frames queue behind each other and audio waits with them.
const TOO_BUSY: f64 = 0.9;

/// The worker never rests, so there is no telling by how much it is short.
const SATURATED: f64 = 0.99;

/// Below this there is headroom to shed one step less, which adds at most an eighth to the load.
const HEADROOM: f64 = 0.75;
const IDLE: f64 = 0.5;

/// A key frame for everyone, or a scheduler's hiccup, is over before this many ticks.
const ONSET_TICKS: u8 = 4;

/// A layer comes back only at a sync frame, so shedding less takes this many ticks to show.
const RECOVERY_TICKS: u8 = 5;

#[derive(Debug, Default)]
pub(super) struct Governor {
    pressure: Pressure,
    busy_ticks: u8,
    headroom_ticks: u8,
}

impl Governor {
    pub(super) fn pressure(&self) -> Pressure {
        self.pressure
    }

    /// Takes the share of the last tick that the worker was busy.
    pub(super) fn tick(&mut self, load: f64) {
        self.busy_ticks = if load > TOO_BUSY { self.busy_ticks.saturating_add(1) } else { 0 };
        self.headroom_ticks = if load < HEADROOM { self.headroom_ticks + 1 } else { 0 };
        let onset = if self.pressure == Pressure::NONE { ONSET_TICKS } else { 2 };
        let steps = if self.busy_ticks >= onset {
            if load > SATURATED { 2 } else { 1 }
        } else if self.headroom_ticks >= RECOVERY_TICKS {
            self.headroom_ticks = 0;
            if load < IDLE { -4 } else { -1 }
        } else {
            0
        };
        self.pressure = self.pressure.stepped(steps);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a worker that is offered `demand` times what it can do, and whose work halves with each
    /// quarter of pressure. Returns the load of each tick.
    fn run(governor: &mut Governor, demand: f64, ticks: usize) -> Vec<f64> {
        let tick = |_| {
            let load = (demand * 0.5f64.powf(4.0 * governor.pressure().share())).min(1.0);
            governor.tick(load);
            load
        };
        (0..ticks).map(tick).collect()
    }

    #[test]
    fn a_short_burst_sheds_nothing() {
        let mut governor = Governor::default();
        for _ in 0..20 {
            run(&mut governor, 3.0, 3);
            run(&mut governor, 0.85, 1);
            assert_eq!(governor.pressure(), Pressure::NONE);
        }
    }

    #[test]
    fn overload_is_brought_under_capacity_in_two_seconds_and_undone_when_it_ends() {
        for demand in [0.95, 1.2, 2.0, 4.0, 8.0] {
            let mut governor = Governor::default();
            run(&mut governor, demand, 20);
            let settled = run(&mut governor, demand, 100);
            assert!(settled.iter().all(|load| (0.65..=TOO_BUSY).contains(load)), "{settled:?}");
            run(&mut governor, 0.4, 40);
            assert_eq!(governor.pressure(), Pressure::NONE);
        }
    }
}
