//! A sender's capture clock, carried over to the local one by its sender reports.
//!
//! One offset serves all of a sender's streams, so audio and video that were captured together map to
//! the same time however differently they travelled.

use std::collections::VecDeque;
use std::time::Instant;

use trestle_wire::rtcp::{ReportBlock, SenderInfo};
use trestle_wire::{NtpTime, Ssrc};

use super::stream::Stream;

/// A report that puts a packet's capture further than this many seconds from its arrival is wrong,
/// or from before its stream restarted.
const MAX_CAPTURE_LAG: f64 = 5.0;

/// How many of a sender's reports the offset is taken from. It follows drift and steps as they pass.
const OFFSET_SAMPLES: usize = 32;

/// Room for each encoding of a source, and for those of its last restart.
const MAX_REPORTS: usize = 8;

/// A report that took this many seconds longer than the quickest was not delayed: the clock stepped.
const STEP: f64 = 5.0;

/// The local clock less the sender's, plus the least delay seen between them, in seconds.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct ClockOffset(VecDeque<f64>);

impl ClockOffset {
    /// Takes a sender report's time and the time of its arrival. Returns the offset.
    pub fn update(&mut self, sent: NtpTime, arrived: NtpTime) -> f64 {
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
struct SenderReport {
    ssrc: Ssrc,
    info: SenderInfo,
    /// An instant means nothing on another machine.
    #[serde(skip)]
    arrived: Option<Instant>,
}

/// The last sender report of each encoding of one track. A report may come before its stream does.
#[derive(Debug, Clone, Default, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct SenderClock {
    reports: VecDeque<SenderReport>,
    offset: f64,
}

impl SenderClock {
    /// Takes a sender report.
    pub fn report(&mut self, ssrc: Ssrc, info: SenderInfo, arrived: Instant) {
        self.reports.retain(|report| report.ssrc != ssrc);
        self.reports.truncate(MAX_REPORTS - 1);
        self.reports.push_front(SenderReport { ssrc, info, arrived: Some(arrived) });
    }

    /// Takes what the sender's [`ClockOffset`] has come to.
    pub fn set_offset(&mut self, seconds: f64) {
        self.offset = seconds;
    }

    fn last(&self, ssrc: Ssrc) -> Option<&SenderReport> {
        self.reports.iter().find(|report| report.ssrc == ssrc)
    }

    /// Fills in the LSR and DLSR of a report block (RFC 3550 section 6.4.1).
    pub fn echo_in(&self, block: &mut ReportBlock, now: Instant) {
        if let Some(report) = self.last(block.ssrc) {
            block.last_sender_report = report.info.ntp.compact();
            block.delay = ((now - report.arrived.unwrap_or(now)).as_secs_f64() * 65536.0) as u32;
        }
    }

    /// When `timestamp` of `stream` was captured, by the local clock.
    pub fn captured(&self, stream: &Stream, timestamp: u32) -> Option<NtpTime> {
        let info = self.last(stream.ssrc())?.info;
        let ticks = f64::from(timestamp.wrapping_sub(info.timestamp) as i32);
        let seconds = ticks / f64::from(stream.format().codec.clock_rate());
        Some(info.ntp.shifted(self.offset).shifted(seconds))
    }

    /// The timestamp that `stream`'s capture clock shows at `time`, which is `now`.
    /// Without a usable sender report, arrival stands in for capture.
    pub fn timestamp_at(&self, stream: &Stream, time: NtpTime, now: Instant) -> u32 {
        let newest = stream.newest().timestamp;
        let since_arrival = now.saturating_duration_since(stream.last_arrival()).as_secs_f64();
        let since_capture = self.captured(stream, newest).map(|at| time.seconds_since(at));
        let plausible = |seconds: &f64| (seconds - since_arrival).abs() < MAX_CAPTURE_LAG;
        let seconds = since_capture.filter(plausible).unwrap_or(since_arrival);
        let ticks = (seconds * f64::from(stream.format().codec.clock_rate())) as i64;
        newest.wrapping_add(ticks as u32)
    }
}
