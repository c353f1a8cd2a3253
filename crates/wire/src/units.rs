//! Small types for the numbers that would otherwise all be `u32` and `u64`.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime};

/// A synchronization source identifier (RFC 3550 section 3).
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Ssrc(pub u32);

impl fmt::Display for Ssrc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A rate in bit/s. Arithmetic saturates, since peers choose the operands.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Bitrate(pub u64);

impl Bitrate {
    /// No bits at all.
    pub const ZERO: Self = Self(0);
    /// More than any link carries.
    pub const MAX: Self = Self(u64::MAX);

    /// A rate given in kbit/s.
    pub const fn kbps(kilobits: u64) -> Self {
        Self(kilobits.saturating_mul(1000))
    }

    /// This rate times `factor`.
    #[must_use]
    pub fn scaled(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor) as u64)
    }

    /// `mantissa` × 2^`exponent`, as TMMBR and REMB carry a rate.
    pub(crate) fn from_float(mantissa: u32, exponent: u32) -> Self {
        Self(u64::try_from(u128::from(mantissa) << exponent).unwrap_or(u64::MAX))
    }

    /// The mantissa and exponent of the largest such rate that is not above this one.
    pub(crate) fn to_float(self, mantissa_bits: u32) -> (u32, u32) {
        let exponent = (u64::BITS - self.0.leading_zeros()).saturating_sub(mantissa_bits);
        ((self.0 >> exponent) as u32, exponent)
    }
}

impl Add for Bitrate {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Bitrate {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl std::iter::Sum for Bitrate {
    fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
        rates.fold(Self::ZERO, Add::add)
    }
}

/// A 64-bit NTP timestamp: seconds since 1900, in 32.32 fixed point. It wraps in 2036.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct NtpTime(pub u64);

const NTP_SECOND: f64 = (1u64 << 32) as f64;

impl NtpTime {
    /// The NTP timestamp of a wall-clock time.
    pub fn from_system(time: SystemTime) -> Self {
        const UNIX_EPOCH: NtpTime = NtpTime(2_208_988_800 << 32);
        UNIX_EPOCH + time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
    }

    /// The middle 32 bits, as reports echo them.
    pub fn compact(self) -> u32 {
        (self.0 >> 16) as u32
    }

    /// Seconds from `earlier` to this time; negative if `earlier` is in fact later.
    pub fn seconds_since(self, earlier: Self) -> f64 {
        self.0.wrapping_sub(earlier.0) as i64 as f64 / NTP_SECOND
    }

    /// This time moved by a signed number of seconds.
    #[must_use]
    pub fn shifted(self, seconds: f64) -> Self {
        Self(self.0.wrapping_add_signed((seconds * NTP_SECOND) as i64))
    }
}

impl Add<Duration> for NtpTime {
    type Output = Self;
    fn add(self, span: Duration) -> Self {
        let fraction = (u64::from(span.subsec_nanos()) << 32) / 1_000_000_000;
        Self(self.0.wrapping_add(span.as_secs() << 32).wrapping_add(fraction))
    }
}
