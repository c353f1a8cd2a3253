//! One stream from the bridge: what reached the socket, and what the participant reports of it.

use std::time::{Duration, Instant};

use trestle_wire::rtcp::ReportBlock;
use trestle_wire::{NtpTime, Ssrc, rtp};

use super::screen::Screen;
use crate::media::stamp::Stamp;
use crate::tally::{Tally, count};

/// A longer step in the sender's frame numbers is a change of source or encoding. The base layer
/// alone has every fourth frame.
const LONGEST_THINNING: u16 = 8;

/// Follows sequence numbers.
#[derive(Default)]
struct Sequence {
    /// With its wraps.
    highest: Option<u32>,
    expected: u32,
    received: u32,
}

impl Sequence {
    /// Returns how far the packet moved the highest number on.
    fn note(&mut self, number: u16) -> u16 {
        let step = |highest: u32| (number.wrapping_sub(highest as u16) as i16).max(0) as u16;
        let step = self.highest.map_or(1, step);
        self.highest =
            Some(self.highest.map_or(number.into(), |old| old.wrapping_add(step.into())));
        self.expected = self.expected.wrapping_add(step.into());
        self.received = self.received.wrapping_add(1);
        step
    }
}

pub(super) struct Stream {
    pub(super) ssrc: Ssrc,
    /// For video.
    pub(super) screen: Option<Screen>,
    /// It has carried media since this was last cleared.
    pub(super) flowing: bool,
    /// Before and after the participant's bad link.
    at_socket: Sequence,
    at_participant: Sequence,
    /// The source and number of the last frame, if nothing was lost since.
    last_frame: Option<(Option<Ssrc>, u16)>,
    last_timestamp: u32,
    /// Expected and received, at the last report.
    reported: (u32, u32),
    sender_report: Option<(NtpTime, Instant)>,
}

impl Stream {
    pub(super) fn new(ssrc: Ssrc, screen: Option<Screen>) -> Self {
        Self {
            ssrc,
            screen,
            flowing: false,
            at_socket: Sequence::default(),
            at_participant: Sequence::default(),
            last_frame: None,
            last_timestamp: 0,
            reported: (0, 0),
            sender_report: None,
        }
    }

    /// Judges the bridge by a packet that the kernel took in at `arrived`.
    pub(super) fn measure(
        &mut self,
        packet: &rtp::Packet<'_>,
        arrived: Duration,
        tally: &mut Tally,
    ) {
        let (header, video) = (packet.header, self.screen.is_some());
        let flow = if video { &mut tally.video } else { &mut tally.audio };
        let step = self.at_socket.note(header.sequence_number);
        flow.expected += u64::from(step);
        flow.received += 1;
        self.last_frame.take_if(|_| step != 1);
        let Some(stamp) = Stamp::read(packet.payload).filter(|_| header.marker || !video) else {
            return;
        };
        self.flowing = true;
        flow.frames += 1;
        flow.delay.record(stamp.age(arrived));
        let this = (step > 0).then_some((packet.csrc, stamp.frame()));
        let last_timestamp = std::mem::replace(&mut self.last_timestamp, header.timestamp);
        let Some((source, frame)) = std::mem::replace(&mut self.last_frame, this) else { return };
        let frames = stamp.frame().wrapping_sub(frame);
        if source == packet.csrc && (1..=LONGEST_THINNING).contains(&frames) {
            flow.withheld += u64::from(frames - 1);
        }
        if !video && (header.timestamp.wrapping_sub(last_timestamp) as i32) < 0 {
            count(&mut tally.faults, "AudioTimestamp", 1);
        }
    }

    /// Notes a packet that came through the participant's link. Returns how many it skipped.
    pub(super) fn note(&mut self, number: u16) -> u16 {
        self.at_participant.note(number).saturating_sub(1)
    }

    pub(super) fn highest(&self) -> u16 {
        self.at_participant.highest.unwrap_or(0) as u16
    }

    pub(super) fn note_sender_report(&mut self, ntp: NtpTime, now: Instant) {
        self.sender_report = Some((ntp, now));
    }

    pub(super) fn report(&mut self, now: Instant) -> Option<ReportBlock> {
        let Sequence { highest, expected, received } = self.at_participant;
        let before = std::mem::replace(&mut self.reported, (expected, received));
        let due = u64::from(expected.wrapping_sub(before.0));
        let lost = due.saturating_sub(received.wrapping_sub(before.1).into());
        let since = |(_, at): (_, Instant)| ((now - at).as_secs_f64() * 65_536.0) as u32;
        Some(ReportBlock {
            ssrc: self.ssrc,
            fraction_lost: (256 * lost / due.max(1)).min(255) as u8,
            cumulative_lost: expected.wrapping_sub(received) as i32,
            highest_sequence_number: highest?,
            jitter: 0,
            last_sender_report: self.sender_report.map_or(0, |(ntp, _)| ntp.compact()),
            delay: self.sender_report.map_or(0, since),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loss_withholding_and_delay_are_told_apart_across_a_wrap() {
        let (mut stream, mut tally) = (Stream::new(Ssrc(1), None), Tally::default());
        let sent = Duration::from_secs(1_800_000_000);
        for (sequence_number, frame) in [(65_534, 1), (65_535, 2), (0, 5), (3, 8), (4, 9)] {
            let mut payload = [0; 8];
            Stamp::new(sent, frame).write(&mut payload);
            let header = rtp::Header { sequence_number, ..rtp::Header::default() };
            let packet =
                rtp::Packet { header, csrc: None, extensions: <_>::default(), payload: &payload };
            stream.measure(&packet, sent + Duration::from_micros(100), &mut tally);
        }
        let flow = tally.audio;
        assert_eq!((flow.expected, flow.received, flow.withheld), (7, 5, 2));
        assert_eq!(flow.delay.millis(1.0), Some(0.1));
    }
}
