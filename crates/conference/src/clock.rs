//! Converts between the monotonic clock and NTP time.

use std::time::{Duration, Instant};

use trestle_wire::NtpTime;

/// Ties the monotonic clock to the wall clock, once, so that reports never step.
#[derive(Debug, Clone, Copy)]
pub struct WallClock {
    /// Some instant.
    pub instant: Instant,
    /// The wall clock at that instant.
    pub time: NtpTime,
}

impl WallClock {
    /// The wall clock at an instant that is no earlier than its own.
    pub fn at(&self, instant: Instant) -> NtpTime {
        self.time + instant.saturating_duration_since(self.instant)
    }

    /// To the microsecond, so that one instant comes back as one.
    pub(crate) fn instant_of(&self, time: NtpTime) -> Instant {
        let micros = (time.seconds_since(self.time) * 1e6).round();
        let span = Duration::from_micros(micros.abs() as u64);
        let instant = if micros < 0.0 {
            self.instant.checked_sub(span)
        } else {
            self.instant.checked_add(span)
        };
        instant.unwrap_or(self.instant)
    }
}
