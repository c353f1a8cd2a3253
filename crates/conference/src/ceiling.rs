//! A limit on a bit rate, which may count headers or not.
//!
//! A TMMBR says which overhead it counts, and so stays a [`Tuple`] until it has to be compared.

use trestle_feedback::Tuple;
use trestle_wire::sdp::Bandwidth;
use trestle_wire::{Gross, Net};

/// Limits of either kind, both of which hold.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Ceiling {
    pub(crate) gross: Option<Gross>,
    pub(crate) net: Option<Net>,
}

/// The lowest of those that are set.
fn tightest<R: Ord>(limits: impl IntoIterator<Item = Option<R>>) -> Option<R> {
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
