//! Follows one stream's sequence numbers, for receiver reports (RFC 3550 appendix A.3).

use std::time::Instant;

use trestle_wire::rtcp::ReportBlock;
use trestle_wire::{NtpTime, Ssrc};

/// What has come of one stream.
#[derive(Debug, Default)]
pub struct Reception {
    /// With its wraps.
    highest: Option<u32>,
    expected: u32,
    received: u32,
    /// The same two at the last report.
    reported: (u32, u32),
    sender_report: Option<(NtpTime, Instant)>,
}

impl Reception {
    /// Notes a packet. Returns how far it moved the highest number on.
    pub fn note(&mut self, number: u16) -> u16 {
        let step = |highest: u32| (number.wrapping_sub(highest as u16) as i16).max(0) as u16;
        let step = self.highest.map_or(1, step);
        self.highest =
            Some(self.highest.map_or(number.into(), |old| old.wrapping_add(step.into())));
        self.expected = self.expected.wrapping_add(step.into());
        self.received = self.received.wrapping_add(1);
        step
    }

    /// The highest sequence number.
    pub fn highest(&self) -> u16 {
        self.highest.unwrap_or(0) as u16
    }

    /// Notes a sender report, for the next block to echo.
    pub fn note_sender_report(&mut self, ntp: NtpTime, now: Instant) {
        self.sender_report = Some((ntp, now));
    }

    /// A block for the time since the last, once any packet has come.
    pub fn report(&mut self, ssrc: Ssrc, now: Instant) -> Option<ReportBlock> {
        let Self { highest, expected, received, .. } = *self;
        let before = std::mem::replace(&mut self.reported, (expected, received));
        let due = u64::from(expected.wrapping_sub(before.0));
        let lost = due.saturating_sub(received.wrapping_sub(before.1).into());
        let since = |(_, at): (_, Instant)| ((now - at).as_secs_f64() * 65_536.0) as u32;
        Some(ReportBlock {
            ssrc,
            fraction_lost: (256 * lost / due.max(1)).min(255) as u8,
            cumulative_lost: expected.wrapping_sub(received) as i32,
            highest_sequence_number: highest?,
            jitter: 0,
            last_sender_report: self.sender_report.map_or(0, |(ntp, _)| ntp.compact()),
            delay: self.sender_report.map_or(0, since),
        })
    }
}
