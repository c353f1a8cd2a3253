//! How much a receiver has been sent lately, and what for.

use std::time::{Duration, Instant};

use trestle_wire::Gross;

/// Several cycles of temporal layers.
const LEAST_SPAN: Duration = Duration::from_millis(500);

/// The share of repair is averaged over about this time, so that one burst of retransmissions moves no stream.
const REPAIR_MEMORY: f64 = 4.0;

/// What a packet is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purpose {
    /// Audio or video, sent for the first time.
    Media,
    /// A retransmission, or FEC.
    Repair,
    /// Padding or a copy, to find out whether the link has room.
    Probe,
}

#[derive(Debug)]
pub(crate) struct Traffic {
    /// Down to IP, indexed by [`Purpose`].
    bytes: [u64; 3],
    /// The same at the last measurement, and when that was.
    before: ([u64; 3], Instant),
    rate: Gross,
    repair: f64,
}

impl Traffic {
    /// Of media and repair, at the last measurement.
    pub(crate) fn rate(&self) -> Gross {
        self.rate
    }

    /// Bytes of repair for each byte of media.
    pub(crate) fn repair(&self) -> f64 {
        self.repair
    }

    pub(crate) fn new(now: Instant) -> Self {
        Self { bytes: [0; 3], before: ([0; 3], now), rate: Gross::ZERO, repair: 0.0 }
    }

    #[inline]
    pub(crate) fn count(&mut self, purpose: Purpose, bytes: u32) {
        self.bytes[purpose as usize] += u64::from(bytes);
    }

    pub(crate) fn total(&self) -> u64 {
        self.bytes.iter().sum()
    }

    pub(crate) fn measure(&mut self, now: Instant) {
        let (before, span) = (self.before.0, now - self.before.1);
        if span < LEAST_SPAN {
            return;
        }
        self.before = (self.bytes, now);
        let [media, repair] = [0, 1].map(|purpose| (self.bytes[purpose] - before[purpose]) as f64);
        self.rate = Gross::bps(((media + repair) * 8.0 / span.as_secs_f64()) as u64);
        let weight = (span.as_secs_f64() / REPAIR_MEMORY).min(1.0);
        self.repair += ((repair / media.max(1.0)).min(1.0) - self.repair) * weight;
    }
}
