//! A rate limiter, which bounds the work that one leg's packets can cause.

use std::time::Instant;

/// A rate of which one second's worth can be saved up.
#[derive(Debug)]
pub(crate) struct TokenBucket {
    /// In seconds of the rate.
    spent: f64,
    filled: Instant,
}

impl TokenBucket {
    pub(crate) fn new(now: Instant) -> Self {
        Self { spent: 0.0, filled: now }
    }

    /// Pays `cost` out of `rate` a second, if there is anything left to pay with.
    #[inline]
    pub(crate) fn spend(&mut self, cost: usize, rate: u32, now: Instant) -> bool {
        let earned = (now - std::mem::replace(&mut self.filled, now)).as_secs_f64();
        self.spent = (self.spent - earned).max(0.0);
        let granted = (1.0 - self.spent) * f64::from(rate) >= 0.5;
        if granted {
            self.spent += cost as f64 / f64::from(rate);
        }
        granted
    }
}
