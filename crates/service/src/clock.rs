//! The wall clock.

use std::time::{Duration, SystemTime};

pub(crate) fn since_epoch() -> Duration {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

/// Seconds since 1970.
pub fn unix_time() -> u64 {
    since_epoch().as_secs()
}
