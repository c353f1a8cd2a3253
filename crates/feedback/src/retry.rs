//! Repeats a request until it is answered, with exponential back-off for a sender that never answers.

use std::time::{Duration, Instant};

/// A sender that wakes up late is still reached within this time.
const LONGEST_GAP: Duration = Duration::from_secs(8);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Retry {
    due: Instant,
    attempts: u32,
}

impl Retry {
    pub(crate) fn at(due: Instant) -> Self {
        Self { due, attempts: 0 }
    }

    pub(crate) fn due(&self) -> Instant {
        self.due
    }

    pub(crate) fn attempts(&self) -> u32 {
        self.attempts
    }

    pub(crate) fn postpone(&mut self, until: Instant) {
        self.due = self.due.max(until);
    }

    /// Whether to send now. If so, the next attempt is `gap` away, doubled for each one before.
    pub(crate) fn fire(&mut self, gap: Duration, now: Instant) -> bool {
        let fires = self.due <= now;
        if fires {
            self.due = now + (gap * (1 << self.attempts.min(8))).min(LONGEST_GAP.max(gap));
            self.attempts = self.attempts.saturating_add(1);
        }
        fires
    }
}
