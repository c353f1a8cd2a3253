//! Rates with and without headers, as types that do not mix.
//!
//! `b=AS`, caps and a link's estimate count headers down to IP. `b=TIAS`, REMB and an encoder count
//! payload alone. A TMMBR says which overhead it counts, and so stays a [`Tuple`].

use std::iter::Sum;
use std::ops::{Add, Sub};

use trestle_wire::Bitrate;
use trestle_wire::sdp::Bandwidth;

use crate::rate::Tuple;

/// The payload of a packet in a large frame.
const FULL_PAYLOAD: f64 = 1000.0;

macro_rules! rate {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) struct $name(pub(crate) u64);

        impl $name {
            pub(crate) const ZERO: Self = Self(0);
            pub(crate) const MAX: Self = Self(u64::MAX);

            pub(crate) const fn kbps(kilobits: u64) -> Self {
                Self(kilobits * 1000)
            }

            /// From a rate that its source defines to be of this kind.
            pub(crate) fn of(rate: Bitrate) -> Self {
                Self(rate.0)
            }

            /// For the wire and for public types, which do not tell the kinds apart.
            pub(crate) fn bitrate(self) -> Bitrate {
                Bitrate(self.0)
            }

            pub(crate) fn scaled(self, factor: f64) -> Self {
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

fn header_bits(packet_rate: f64, overhead: u16) -> u64 {
    (packet_rate * 8.0 * f64::from(overhead)) as u64
}

impl Net {
    /// With `overhead` bytes on each of so many packets a second.
    pub(crate) fn gross(self, packet_rate: f64, overhead: u16) -> Gross {
        Gross(self.0.saturating_add(header_bits(packet_rate, overhead)))
    }

    /// The same for a stream of full packets, where the packet rate is not known.
    pub(crate) fn gross_in_full_packets(self, overhead: u16) -> Gross {
        self.gross(self.0 as f64 / 8.0 / FULL_PAYLOAD, overhead)
    }

    /// A gross rate that is within this one, whatever the packets.
    pub(crate) fn safe_gross(self) -> Gross {
        Gross(self.0)
    }
}

impl Gross {
    /// Without `overhead` bytes of each of so many packets a second.
    pub(crate) fn net(self, packet_rate: f64, overhead: u16) -> Net {
        Net(self.0.saturating_sub(header_bits(packet_rate, overhead)))
    }
}

/// Limits of either kind, both of which hold.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Ceiling {
    pub(crate) gross: Option<Gross>,
    pub(crate) net: Option<Net>,
}

/// The lowest of those that are set.
pub(crate) fn tightest<R: Ord>(limits: impl IntoIterator<Item = Option<R>>) -> Option<R> {
    limits.into_iter().flatten().min()
}

impl Ceiling {
    /// What `b=` lines allow. Where there are both, AS is there for peers that lack TIAS (RFC 3890 section
    /// 6.2.3). Zero is what some devices write for "not set".
    pub(crate) fn offered(lines: Bandwidth) -> Self {
        let [gross, net] =
            [lines.application, lines.payload].map(|rate| rate.filter(|rate| rate.0 > 0));
        Self { gross: gross.filter(|_| net.is_none()).map(Gross::of), net: net.map(Net::of) }
    }

    pub(crate) fn and(self, other: Self) -> Self {
        Self { gross: tightest([self.gross, other.gross]), net: tightest([self.net, other.net]) }
    }

    pub(crate) fn scaled(self, factor: f64) -> Self {
        Self {
            gross: self.gross.map(|rate| rate.scaled(factor)),
            net: self.net.map(|rate| rate.scaled(factor)),
        }
    }

    pub(crate) fn is_set(self) -> bool {
        self != Self::default()
    }

    pub(crate) fn is_zero(self) -> bool {
        self.gross == Some(Gross::ZERO) || self.net == Some(Net::ZERO)
    }

    /// Whether either limit is under this share of that in `other`.
    pub(crate) fn is_under(self, share: f64, other: Self) -> bool {
        self.gross.is_some_and(|rate| rate < other.gross.unwrap_or(Gross::MAX).scaled(share))
            || self.net.is_some_and(|rate| rate < other.net.unwrap_or(Net::MAX).scaled(share))
    }

    /// As one rate, for video with `overhead` bytes on each packet.
    pub(crate) fn gross_for_video(self, overhead: u16) -> Option<Gross> {
        tightest([self.gross, self.net.map(|rate| rate.gross_in_full_packets(overhead))])
    }

    /// As members of a bounding set, for packets with this `overhead`.
    pub(crate) fn tuples(self, overhead: u16) -> impl Iterator<Item = Tuple> + Clone {
        let gross = self.gross.map(|rate| Tuple { bitrate: rate.bitrate(), overhead });
        gross.into_iter().chain(self.net.map(|rate| Tuple { bitrate: rate.bitrate(), overhead: 0 }))
    }
}

impl From<Option<Gross>> for Ceiling {
    fn from(gross: Option<Gross>) -> Self {
        Self { gross, net: None }
    }
}

impl From<Option<Net>> for Ceiling {
    fn from(net: Option<Net>) -> Self {
        Self { gross: None, net }
    }
}

impl From<Option<Tuple>> for Ceiling {
    /// A tuple that counts any overhead is taken to count all of it.
    fn from(tuple: Option<Tuple>) -> Self {
        match tuple {
            Some(Tuple { bitrate, overhead: 0 }) => Some(Net::of(bitrate)).into(),
            tuple => tuple.map(|tuple| Gross::of(tuple.bitrate)).into(),
        }
    }
}
