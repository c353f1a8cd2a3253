//! One stream from the bridge: what reached the socket, and what the participant reports of it.

use std::time::Duration;

use trestle_endpoint::reception::Reception;
use trestle_wire::{Ssrc, rtp};

use super::screen::Screen;
use crate::media::stamp::{self, Stamp};
use crate::tally::{Tally, count};

/// A longer step in the sender's frame numbers is a change of source or encoding. The base layer
/// alone has every fourth frame.
const LONGEST_THINNING: u16 = 8;

pub(super) struct Stream {
    pub(super) ssrc: Ssrc,
    /// For video.
    pub(super) screen: Option<Screen>,
    /// It has carried media since this was last cleared.
    pub(super) flowing: bool,
    /// Before and after the participant's bad link.
    at_socket: Reception,
    pub(super) at_participant: Reception,
    /// The source and number of the last frame, if nothing was lost since.
    last_frame: Option<(Option<Ssrc>, u16)>,
    last_timestamp: u32,
}

impl Stream {
    pub(super) fn new(ssrc: Ssrc, screen: Option<Screen>) -> Self {
        Self {
            ssrc,
            screen,
            flowing: false,
            at_socket: Reception::default(),
            at_participant: Reception::default(),
            last_frame: None,
            last_timestamp: 0,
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
        // A mix is the bridge's own audio, and does not say when it was spoken.
        if !video && !stamp::is_padded(packet.payload) {
            (self.flowing, flow.frames) = (true, flow.frames + 1);
            return;
        }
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loss_withholding_and_delay_are_told_apart_across_a_wrap() {
        let (mut stream, mut tally) = (Stream::new(Ssrc(1), None), Tally::default());
        let sent = Duration::from_secs(1_800_000_000);
        for (sequence_number, frame) in [(65_534, 1), (65_535, 2), (0, 5), (3, 8), (4, 9)] {
            let mut payload = stamp::padded(0, &[]);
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
