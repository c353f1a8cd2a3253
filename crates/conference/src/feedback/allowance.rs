//! Bounds the work that one leg's RTCP can cause.

use std::time::Instant;

/// Messages a second. A browser with 25 slots on a bad link sends a few hundred.
const RATE: f32 = 2000.0;
const BURST: f32 = 2000.0;

#[derive(Debug)]
pub(crate) struct Allowance {
    left: f32,
    filled: Instant,
}

impl Allowance {
    pub(crate) fn new(now: Instant) -> Self {
        Self { left: BURST, filled: now }
    }

    /// Pays for `messages`, if there is anything left to pay with.
    pub(super) fn spend(&mut self, messages: usize, now: Instant) -> bool {
        let earned = (now - std::mem::replace(&mut self.filled, now)).as_secs_f32() * RATE;
        self.left = (self.left + earned).min(BURST);
        let granted = self.left >= 1.0;
        if granted {
            self.left -= messages as f32;
        }
        granted
    }
}
