//! When a certificate is renewed, and when a renewal is tried again.

use std::time::{Duration, SystemTime};

use super::certificate::Validity;

pub(super) const DAY: Duration = Duration::from_secs(24 * 3600);

/// With these two, the first hour has four attempts. Let's Encrypt allows five failed validations an hour.
const FIRST_RETRY: Duration = Duration::from_secs(60);
const GROWTH: u32 = 4;

/// A certificate of six days, which is renewed with two left, still gets eight attempts.
const LONGEST_RETRY: Duration = Duration::from_secs(6 * 3600);

/// With a third of its life left, whatever its length.
pub(super) fn renewal_time(validity: Validity) -> SystemTime {
    validity.not_after - validity.life() / 3
}

#[derive(Default)]
pub(super) struct Backoff {
    /// Zero until an attempt fails.
    delay: Duration,
}

impl Backoff {
    /// Returns how long to wait.
    pub(super) fn fail(&mut self) -> Duration {
        self.delay = (self.delay * GROWTH).clamp(FIRST_RETRY, LONGEST_RETRY);
        self.delay
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_certificate_of_ninety_days_is_renewed_after_sixty() {
        let not_before = SystemTime::UNIX_EPOCH + 1000 * DAY;
        let validity = Validity { not_before, not_after: not_before + 90 * DAY };
        assert_eq!(renewal_time(validity), not_before + 60 * DAY);
    }

    #[test]
    fn retries_slow_down_to_four_a_day() {
        let mut backoff = Backoff::default();
        let minutes = [(); 7].map(|()| backoff.fail().as_secs() / 60);
        assert_eq!(minutes, [1, 4, 16, 64, 256, 360, 360]);
    }
}
