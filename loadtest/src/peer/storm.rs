//! Feedback that a receiver sends at random, to load the bridge's handling of it.

use std::time::{Duration, Instant};

use trestle_wire::rtcp::{Feedback, Fir, LayerIndex, Lrr, TmmbEntry, TradeOff};
use trestle_wire::{Bitrate, Ssrc};

use crate::media::VP8;
use crate::scenario::Requests;

/// From the base layer of the middle encoding to more than the largest one takes.
const LIMITS_KBPS: std::ops::Range<u64> = 300..2500;
/// IP, UDP and RTP.
const OVERHEAD: u16 = 40;
/// However rare the requests, the wait for one must fit a `Duration`.
const LONGEST_WAIT_SECONDS: f64 = 1e6;

pub(super) struct Storm {
    rates: [f64; 6],
    random: fastrand::Rng,
    number: u8,
    pub(super) due: Instant,
}

impl Storm {
    /// `None` if there are no requests to make.
    pub(super) fn new(requests: Requests, seed: u64, now: Instant) -> Option<Box<Self>> {
        let (rates, random) = (requests.rates(), fastrand::Rng::with_seed(seed));
        let storm = || Box::new(Self { rates, random, number: 0, due: now });
        rates.iter().any(|rate| *rate > 0.0).then(storm)
    }

    /// The request that is due, about one of `streams`: each an SSRC and its highest number.
    pub(super) fn next(&mut self, streams: &[(Ssrc, u16)], now: Instant) -> Option<Feedback> {
        let total: f64 = self.rates.iter().sum();
        let wait = -(1.0 - self.random.f64()).ln() / total;
        self.due = now + Duration::from_secs_f64(wait.clamp(0.0, LONGEST_WAIT_SECONDS));
        let &(ssrc, highest) = self.random.choice(streams)?;
        let mut draw = self.random.f64() * total;
        let kind = self.rates.iter().position(|rate| {
            draw -= rate;
            draw < 0.0
        })?;
        self.number = self.number.wrapping_add(1);
        let (number, random) = (self.number, &mut self.random);
        let layer = |temporal| LayerIndex { temporal, layer: 0 };
        let (target, current) = (layer(random.u8(1..=2)), Some(layer(0)));
        let limit = Bitrate::kbps(random.u64(LIMITS_KBPS));
        let in_order_of_rates = [
            Feedback::Fir(Fir { ssrc, number }),
            Feedback::Pli { media: ssrc },
            Feedback::Nack { media: ssrc, lost: vec![highest] },
            Feedback::Lrr(Lrr { ssrc, number, payload_type: VP8, target, current }),
            Feedback::Tstr(TradeOff { ssrc, number, index: random.u8(..=TradeOff::SMOOTHEST) }),
            Feedback::Tmmbr(TmmbEntry::new(ssrc, limit, OVERHEAD)),
        ];
        in_order_of_rates.into_iter().nth(kind)
    }
}
