//! Keeps a busy worker from being woken for every datagram.
//!
//! Waking costs as much as sending ten packets, and a few hundred receivers send thousands of reports
//! a second. So a worker that is woken often rests between turns, where nothing wakes it, and then
//! takes all that has come. One with little to do never rests, and adds no delay.

use std::time::{Duration, Instant};

/// The least time from one turn to the next, and so the most delay that resting adds.
const TURN: Duration = Duration::from_millis(1);

/// With turns further apart than this, too many rests end with nothing to do and a second wait.
const CROWDED: Duration = Duration::from_micros(1400);

pub(crate) struct Pace {
    last_turn: Instant,
    /// The running average of the time between turns.
    gap: Duration,
}

impl Pace {
    pub(crate) fn new(now: Instant) -> Self {
        Self { last_turn: now, gap: CROWDED * 2 }
    }

    pub(crate) fn begin_turn(&mut self, now: Instant) {
        let gap = now - std::mem::replace(&mut self.last_turn, now);
        self.gap = (self.gap * 15 + gap.min(CROWDED * 4)) / 16;
    }

    /// How long to rest before the next turn.
    pub(crate) fn rest(&self, now: Instant) -> Option<Duration> {
        (self.last_turn + TURN).checked_duration_since(now).filter(|_| self.gap < CROWDED)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The turns and the rests that a second of evenly spaced datagrams takes.
    fn turns_and_rests(rate: u32) -> (u32, u32) {
        let start = Instant::now();
        let (mut pace, mut free_at, mut turns, mut rests) = (Pace::new(start), start, 0, 0);
        for arrival in (1..=rate).map(|n| start + Duration::from_secs(1) * n / rate) {
            if arrival > pace.last_turn {
                let now = arrival.max(free_at);
                assert!(now - arrival <= TURN);
                pace.begin_turn(now);
                free_at = now + pace.rest(now).unwrap_or_default();
                (turns, rests) = (turns + 1, rests + u32::from(free_at > now));
            }
        }
        (turns, rests)
    }

    #[test]
    fn a_quiet_worker_never_rests_and_a_busy_one_takes_a_thousand_turns_a_second() {
        assert_eq!(turns_and_rests(500), (500, 0));
        assert!((1000..1020).contains(&turns_and_rests(20_000).0));
    }
}
