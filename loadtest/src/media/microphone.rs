//! An audio source that never stops talking.

use std::time::{Duration, Instant};

use trestle_wire::rtcp::{Packet, SenderInfo};
use trestle_wire::rtp::Header;
use trestle_wire::{NtpTime, Ssrc};

use super::clip::SPEECH;
use super::{OPUS, Outgoing};

/// The length of the captured packets, in time and in ticks of Opus's clock.
const PACKET_TIME: Duration = Duration::from_millis(20);
const PACKET_TICKS: u32 = 960;

pub(crate) struct Microphone {
    ssrc: Ssrc,
    started: Instant,
    packets: u32,
    octets: u32,
}

impl Microphone {
    pub(crate) fn new(ssrc: Ssrc, start: Instant) -> Self {
        Self { ssrc, started: start, packets: 0, octets: 0 }
    }

    pub(crate) fn due(&self) -> Instant {
        self.started + PACKET_TIME * self.packets
    }

    /// The next packet that is due by `now`, and when it was.
    pub(crate) fn poll(&mut self, now: Instant) -> Option<(Instant, Outgoing)> {
        let due = Some(self.due()).filter(|due| *due <= now)?;
        let (data, level) = &SPEECH[self.packets as usize % SPEECH.len()];
        let outgoing = Outgoing {
            header: Header {
                marker: self.packets == 0,
                payload_type: OPUS,
                sequence_number: self.packets as u16,
                timestamp: self.packets.wrapping_mul(PACKET_TICKS),
                ssrc: self.ssrc,
            },
            index: self.packets.into(),
            repairs: None,
            descriptor: None,
            data,
            ends_frame: Some(self.packets as u16),
            rid: None,
            audio_level: Some(*level),
        };
        self.packets += 1;
        self.octets = self.octets.wrapping_add(data.len() as u32);
        Some((due, outgoing))
    }

    pub(crate) fn report(&self, now: Instant, ntp: NtpTime) -> Packet {
        let ticks = (now - self.started).div_duration_f64(PACKET_TIME) * f64::from(PACKET_TICKS);
        let Self { ssrc, packets, octets, .. } = *self;
        let info = SenderInfo { ntp, timestamp: ticks as u64 as u32, packets, octets };
        Packet::Report { ssrc, sender_info: Some(info), blocks: Vec::new() }
    }
}
