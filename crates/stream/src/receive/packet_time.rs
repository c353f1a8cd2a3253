//! How long a stream's audio packets are.

use std::time::{Duration, Instant};

/// Each change between forwarding and transcoding can be heard, so a long packet is not soon forgotten.
const MEMORY: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(super) struct PacketTime {
    longest: Duration,
    /// When the last packet of that length came.
    seen: Instant,
}

impl PacketTime {
    pub(super) fn new(now: Instant) -> Self {
        Self { longest: Duration::ZERO, seen: now }
    }

    pub(super) fn observe(&mut self, length: Duration, now: Instant) {
        if length >= self.longest || now > self.seen + MEMORY {
            (self.longest, self.seen) = (length, now);
        }
    }

    pub(super) fn longest(&self) -> Duration {
        self.longest
    }
}
