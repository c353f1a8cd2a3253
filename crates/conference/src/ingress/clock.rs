//! A sender's capture clock, carried over to the bridge's own.
//!
//! One offset serves all of a leg's streams, so audio and video that were captured together map to
//! the same time however differently they travelled.

use std::collections::VecDeque;
use std::time::Instant;

use trestle_wire::rtcp::SenderInfo;
use trestle_wire::{NtpTime, Ssrc};

/// How many of a leg's reports the offset is taken from. It follows drift and steps as they pass.
const OFFSET_SAMPLES: usize = 32;

/// Room for each encoding of a source, and for those of its last restart.
const MAX_REPORTS: usize = 8;

/// A report that took this many seconds longer than the quickest was not delayed: the clock stepped.
const STEP: f64 = 5.0;

/// The bridge's clock less the sender's, plus the least delay seen between them, in seconds.
#[derive(Debug, Default)]
pub(crate) struct ClockOffset(VecDeque<f64>);

impl ClockOffset {
    /// Takes a sender report's time and the time of its arrival. Returns the offset.
    pub(crate) fn update(&mut self, sent: NtpTime, arrived: NtpTime) -> f64 {
        let sample = arrived.seconds_since(sent);
        self.0.retain(|old| sample - old < STEP);
        if self.0.len() == OFFSET_SAMPLES {
            self.0.pop_front();
        }
        self.0.push_back(sample);
        self.0.iter().copied().fold(sample, f64::min)
    }
}

#[derive(Debug, Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(crate) struct SenderReport {
    ssrc: Ssrc,
    pub(crate) info: SenderInfo,
    /// Another node is not told.
    #[serde(skip)]
    pub(crate) arrived: Option<Instant>,
}

/// The last sender report of each stream of a source. One may come before its stream does.
#[derive(Debug, Clone, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct SenderClock {
    reports: VecDeque<SenderReport>,
    /// The leg's [`ClockOffset`].
    pub(crate) offset: f64,
}

impl SenderClock {
    pub(crate) fn report(&mut self, ssrc: Ssrc, info: SenderInfo, arrived: Instant) {
        self.reports.retain(|report| report.ssrc != ssrc);
        self.reports.truncate(MAX_REPORTS - 1);
        self.reports.push_front(SenderReport { ssrc, info, arrived: Some(arrived) });
    }

    pub(crate) fn last(&self, ssrc: Ssrc) -> Option<&SenderReport> {
        self.reports.iter().find(|report| report.ssrc == ssrc)
    }

    /// When `timestamp` was captured, by the bridge's clock.
    pub(super) fn captured(&self, ssrc: Ssrc, timestamp: u32, clock_rate: u32) -> Option<NtpTime> {
        let info = self.last(ssrc)?.info;
        let ticks = f64::from(timestamp.wrapping_sub(info.timestamp) as i32);
        Some(info.ntp.shifted(self.offset).shifted(ticks / f64::from(clock_rate)))
    }
}
