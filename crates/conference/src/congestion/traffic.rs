//! How much a leg has been sent lately, and what for.

use std::time::{Duration, Instant};

use crate::bitrate::Gross;

/// Several cycles of temporal layers.
const LEAST_SPAN: Duration = Duration::from_millis(500);

/// The share of repair is averaged over about this time, so that one burst of resends moves no slot.
const REPAIR_MEMORY: f64 = 4.0;

/// What a packet is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Media,
    /// A resend, or parity.
    Repair,
    Probe,
}

#[derive(Debug)]
pub(super) struct Traffic {
    /// Down to IP, indexed by [`Purpose`].
    bytes: [u64; 3],
    /// The same at the last measurement, and when that was.
    before: ([u64; 3], Instant),
    /// Of media and repair.
    pub(super) rate: Gross,
    /// Bytes of repair for each byte of media.
    pub(super) repair: f64,
}

impl Traffic {
    pub(super) fn new(now: Instant) -> Self {
        Self { bytes: [0; 3], before: ([0; 3], now), rate: Gross::ZERO, repair: 0.0 }
    }

    #[inline]
    pub(super) fn count(&mut self, purpose: Purpose, bytes: u32) {
        self.bytes[purpose as usize] += u64::from(bytes);
    }

    pub(super) fn total(&self) -> u64 {
        self.bytes.iter().sum()
    }

    pub(super) fn measure(&mut self, now: Instant) {
        let (before, span) = (self.before.0, now - self.before.1);
        if span < LEAST_SPAN {
            return;
        }
        self.before = (self.bytes, now);
        let [media, repair] = [0, 1].map(|purpose| (self.bytes[purpose] - before[purpose]) as f64);
        self.rate = Gross(((media + repair) * 8.0 / span.as_secs_f64()) as u64);
        let weight = (span.as_secs_f64() / REPAIR_MEMORY).min(1.0);
        self.repair += ((repair / media.max(1.0)).min(1.0) - self.repair) * weight;
    }
}
