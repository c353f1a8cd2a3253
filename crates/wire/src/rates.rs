//! Bit rates with and without headers, as two types that do not mix.
//!
//! `b=AS` and a bandwidth estimate count headers down to IP. `b=TIAS`, REMB and an encoder count
//! payload alone.

use std::iter::Sum;
use std::ops::{Add, Sub};

use crate::units::Bitrate;

/// The payload of a packet in a large frame.
const FULL_PAYLOAD: f64 = 1000.0;

macro_rules! rate {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
        #[non_exhaustive]
        pub struct $name(pub u64);

        impl $name {
            /// No bits at all.
            pub const ZERO: Self = Self(0);
            /// More than any link carries.
            pub const MAX: Self = Self(u64::MAX);

            /// A rate given in bit/s.
            pub const fn bps(bits: u64) -> Self {
                Self(bits)
            }

            /// A rate given in kbit/s.
            pub const fn kbps(kilobits: u64) -> Self {
                Self(kilobits.saturating_mul(1000))
            }

            /// From a rate that its source defines to be of this kind.
            pub fn of(rate: Bitrate) -> Self {
                Self(rate.0)
            }

            /// For the wire and for types that do not tell the kinds apart.
            pub fn bitrate(self) -> Bitrate {
                Bitrate(self.0)
            }

            /// This rate times `factor`.
            #[inline]
            #[must_use]
            pub fn scaled(self, factor: f64) -> Self {
                Self::of(self.bitrate().scaled(factor))
            }
        }

        impl Add for $name {
            type Output = Self;
            fn add(self, other: Self) -> Self {
                Self(self.0.saturating_add(other.0))
            }
        }

        impl Sub for $name {
            type Output = Self;
            fn sub(self, other: Self) -> Self {
                Self(self.0.saturating_sub(other.0))
            }
        }

        impl Sum for $name {
            fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
                rates.fold(Self::ZERO, Add::add)
            }
        }
    };
}

rate! {
    /// Bit/s with headers down to IP.
    Gross
}
rate! {
    /// Bit/s of RTP payload.
    Net
}

#[inline]
fn header_bits(packet_rate: f64, overhead: u16) -> u64 {
    (packet_rate * 8.0 * f64::from(overhead)) as u64
}

impl Net {
    /// With `overhead` bytes on each of so many packets a second.
    #[inline]
    pub fn gross(self, packet_rate: f64, overhead: u16) -> Gross {
        Gross(self.0.saturating_add(header_bits(packet_rate, overhead)))
    }

    /// The same for a stream of full packets, where the packet rate is not known.
    pub fn gross_in_full_packets(self, overhead: u16) -> Gross {
        self.gross(self.0 as f64 / 8.0 / FULL_PAYLOAD, overhead)
    }

    /// A gross rate that is within this one, whatever the packets.
    pub fn safe_gross(self) -> Gross {
        Gross(self.0)
    }
}

impl Gross {
    /// Without `overhead` bytes of each of so many packets a second.
    pub fn net(self, packet_rate: f64, overhead: u16) -> Net {
        Net(self.0.saturating_sub(header_bits(packet_rate, overhead)))
    }
}
