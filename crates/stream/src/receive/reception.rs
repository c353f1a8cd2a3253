//! The statistics of a receiver report (RFC 3550 appendices A.3 and A.8).

use std::time::Duration;

use trestle_wire::Ssrc;
use trestle_wire::rtcp::ReportBlock;

#[derive(Debug)]
pub(super) struct Reception {
    lowest: u64,
    highest: u64,
    received: u64,
    /// Expected and received at the previous report.
    reported: (u64, u64),
    /// In the stream's clock.
    jitter: f64,
}

impl Reception {
    pub(super) fn new(first: u64) -> Self {
        Self { lowest: first, highest: first, received: 0, reported: (0, 0), jitter: 0.0 }
    }

    pub(super) fn count(&mut self, number: u64, resent: bool) {
        self.lowest = self.lowest.min(number);
        self.highest = self.highest.max(number);
        self.received += u64::from(!resent);
    }

    /// Notes the first packet of a frame, which is `ticks` and `elapsed` after the packet before it. The
    /// others share its timestamp but not its sending time, so they would count the frame's size as jitter.
    pub(super) fn time(&mut self, ticks: i32, elapsed: Duration, clock_rate: u32) {
        let deviation = elapsed.as_secs_f64() * f64::from(clock_rate) - f64::from(ticks);
        self.jitter += (deviation.abs() - self.jitter) / 16.0;
    }

    fn expected(&self) -> u64 {
        self.highest - self.lowest + 1
    }

    pub(super) fn lost(&self) -> u64 {
        self.expected().saturating_sub(self.received)
    }

    /// A block for the time since the last one, unless nothing came in it. The caller adds the
    /// last sender report.
    pub(super) fn report(&mut self, ssrc: Ssrc) -> Option<ReportBlock> {
        let before =
            std::mem::replace(&mut self.reported, (self.highest - self.lowest + 1, self.received));
        let (expected, received) = (self.reported.0 - before.0, self.reported.1 - before.1);
        (received > 0).then(|| ReportBlock {
            ssrc,
            fraction_lost: (expected.saturating_sub(received) * 256 / expected.max(1)) as u8,
            cumulative_lost: self.lost().try_into().unwrap_or(i32::MAX),
            highest_sequence_number: (self.highest - (1 << 16)) as u32,
            jitter: self.jitter as u32,
            ..ReportBlock::default()
        })
    }
}
