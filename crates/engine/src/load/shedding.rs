//! Decides which conferences a worker sheds video in: those that take most of its time.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use trestle_conference::Pressure;

use crate::keys::ShardKey;

/// Shards whose times are within this factor are shed together, so that equals are treated alike.
const ALIKE: u32 = 2;

/// What a shard takes of its worker, and what it gives up.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Usage {
    /// The time that it has lately run for. It is measured only while the worker is strained.
    time: Duration,
    pressure: Pressure,
}

impl Usage {
    pub(crate) fn add(&mut self, time: Duration) {
        self.time += time;
    }

    /// Called at each tick, so that about the last half second counts.
    pub(crate) fn age(&mut self) {
        self.time = self.time * 4 / 5;
    }

    pub(crate) fn pressure(&self) -> Pressure {
        self.pressure
    }
}

/// Sheds more in the heaviest shards that still have video, or with negative `steps` less in all.
pub(crate) fn step(shards: &mut [&mut Usage], steps: i8) {
    let with_video = shards.iter().filter(|shard| shard.pressure < Pressure::FULL);
    let most = with_video.map(|shard| shard.time).max().unwrap_or_default();
    let is_heavy = |shard: &Usage| !shard.time.is_zero() && shard.time * ALIKE >= most;
    for shard in shards.iter_mut().filter(|shard| steps < 0 || is_heavy(shard)) {
        shard.pressure = shard.pressure.stepped(steps);
    }
}

#[derive(Default)]
struct Refusing {
    shards: Vec<ShardKey>,
    /// The load is that of many, so a newcomer would soon hold as much as any.
    everyone: bool,
}

/// Tells other threads whether a worker is shedding video, and for whom it takes no new legs.
#[derive(Clone, Default)]
pub(crate) struct Overload(Arc<(AtomicBool, Mutex<Refusing>)>);

impl Overload {
    pub(crate) fn is_shedding(&self) -> bool {
        self.0.0.load(Ordering::Relaxed)
    }

    /// `None` stands for a conference that has no shard on the worker yet.
    pub(crate) fn refuses(&self, shard: Option<ShardKey>) -> bool {
        self.is_shedding() && {
            let refusing = self.0.1.lock().unwrap_or_else(PoisonError::into_inner);
            refusing.everyone || shard.is_some_and(|shard| refusing.shards.contains(&shard))
        }
    }

    pub(super) fn set(&self, all: &[(ShardKey, Usage)]) {
        let shed = all.iter().filter(|(_, usage)| usage.pressure > Pressure::NONE);
        let shards: Vec<_> = shed.map(|(key, _)| *key).collect();
        let running = all.iter().filter(|(_, usage)| !usage.time.is_zero()).count();
        let everyone = shards.len() > (running / 2).max(1);
        self.0.0.store(!shards.is_empty(), Ordering::Relaxed);
        *self.0.1.lock().unwrap_or_else(PoisonError::into_inner) = Refusing { shards, everyone };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sheds until shards that would take these shares of a worker fit. Returns the pressure on each,
    /// and whether a new conference is refused.
    fn settle(demands: &[f64]) -> (Vec<f64>, bool) {
        let mut shards = vec![Usage::default(); demands.len()];
        loop {
            for (shard, demand) in shards.iter_mut().zip(demands) {
                let share = demand * 0.5f64.powf(4.0 * shard.pressure.share());
                shard.time = Duration::from_secs_f64(share);
            }
            if shards.iter().map(|shard| shard.time.as_secs_f64()).sum::<f64>() < 0.9 {
                let overload = Overload::default();
                overload.set(&Vec::from_iter(shards.iter().map(|it| (ShardKey::default(), *it))));
                let pressures = shards.iter().map(|shard| shard.pressure.share());
                return (pressures.collect(), overload.refuses(None));
            }
            step(&mut Vec::from_iter(&mut shards), 1);
        }
    }

    #[test]
    fn only_the_conference_that_overloads_a_worker_is_shed_and_refused() {
        let (pressures, refuses_all) = settle(&[4.0, 0.1, 0.05, 0.2]);
        assert!(pressures[0] > 0.5 && pressures[1..] == [0.0; 3], "{pressures:?}");
        assert!(!refuses_all && !settle(&[2.0]).1);
    }

    #[test]
    fn equals_are_shed_alike_and_then_no_newcomer_is_taken() {
        let (pressures, refuses_all) = settle(&[0.3, 0.25, 0.35, 0.3, 0.3]);
        assert!(pressures[0] > 0.0 && pressures == [pressures[0]; 5], "{pressures:?}");
        assert!(refuses_all);
    }

    #[test]
    fn one_with_no_video_left_does_not_keep_the_others_from_being_shed() {
        let (pressures, _) = settle(&[10.0, 0.2, 0.2]);
        assert!(pressures[0] == 1.0 && pressures[1] > 0.0, "{pressures:?}");
    }
}
