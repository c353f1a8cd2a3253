//! Plays one encoding in a loop, under numbers that never break.

use std::collections::VecDeque;
use std::time::Instant;

use trestle_wire::payload::vp8::Descriptor;
use trestle_wire::payload::{Codec, PictureId};
use trestle_wire::rtcp::SenderInfo;
use trestle_wire::rtp::Header;
use trestle_wire::{NtpTime, Ssrc};

use super::clip::Clip;
use super::{Outgoing, RTX, VP8};

/// Packets kept for resends: over a second of the largest encoding.
const HISTORY: usize = 256;

pub(super) struct Track {
    pub(super) clip: &'static Clip,
    pub(super) ssrc: Ssrc,
    resend_ssrc: Ssrc,
    rid: Option<&'static str>,
    /// The highest layer to send; `None` pauses the encoding.
    pub(super) wanted: Option<u8>,
    pub(super) key_frame_wanted: bool,
    /// The highest layer of which all references were sent.
    open: Option<u8>,
    /// The frame that is playing, its next packet, and when its first was due.
    frame: usize,
    packet: usize,
    frame_due: Instant,
    started: Instant,
    frames_sent: u16,
    base_index: u8,
    first_index: u64,
    packets_sent: u64,
    bytes_sent: u64,
    resends: u64,
    history: VecDeque<Outgoing>,
}

impl Track {
    pub(super) fn new(
        clip: &'static Clip,
        ssrc: Ssrc,
        resend_ssrc: Ssrc,
        rid: Option<&'static str>,
        start: Instant,
    ) -> Self {
        Self {
            clip,
            ssrc,
            resend_ssrc,
            rid,
            wanted: Some(u8::MAX),
            key_frame_wanted: false,
            open: None,
            frame: 0,
            packet: 0,
            frame_due: start,
            started: start,
            frames_sent: 0,
            base_index: 0,
            first_index: u64::from(ssrc.0 as u16 >> 1),
            packets_sent: 0,
            bytes_sent: 0,
            resends: 0,
            history: VecDeque::new(),
        }
    }

    pub(super) fn due(&self) -> Instant {
        self.frame_due + self.clip.frames[self.frame].departures[self.packet]
    }

    /// Moves on by the packet that is due, or by a whole frame if that is not to be sent.
    pub(super) fn step(&mut self) -> Option<Outgoing> {
        if self.packet == 0 && !self.begin_frame() {
            self.end_frame();
            return None;
        }
        let (frame, index) = (&self.clip.frames[self.frame], self.first_index + self.packets_sent);
        let last = self.packet + 1 == frame.departures.len();
        let outgoing = Outgoing {
            header: Header {
                marker: last,
                payload_type: VP8,
                sequence_number: index as u16,
                timestamp: self.timestamp(self.frame_due),
                ssrc: self.ssrc,
            },
            index,
            repairs: None,
            descriptor: Some(Descriptor {
                starts_partition: self.packet == 0,
                picture: Some(PictureId::wide(self.frames_sent)),
                tl0_pic_idx: Some(self.base_index),
                ..frame.descriptor
            }),
            data: frame.part(self.packet),
            ends_frame: last.then_some(self.frames_sent),
            rid: self.rid,
            audio_level: None,
        };
        self.packet += 1;
        self.packets_sent += 1;
        self.bytes_sent += outgoing.data.len() as u64;
        if self.history.len() == HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(outgoing);
        if last {
            self.end_frame();
        }
        Some(outgoing)
    }

    /// Jumps to a key frame if one is needed. Returns whether the frame is to be sent.
    fn begin_frame(&mut self) -> bool {
        self.open = self.open.min(self.wanted);
        let Some(wanted) = self.wanted else { return false };
        let frames = &self.clip.frames;
        if std::mem::take(&mut self.key_frame_wanted) || self.open.is_none() {
            self.frame = (self.frame..frames.len()).find(|at| frames[*at].key).unwrap_or(0);
        }
        let (frame, layer) = (&frames[self.frame], frames[self.frame].layer());
        if frame.key {
            self.open = Some(wanted);
        } else if frame.descriptor.layer_sync
            && layer <= wanted
            && self.open == layer.checked_sub(1)
        {
            self.open = Some(layer);
        }
        let sent = Some(layer) <= self.open;
        self.frames_sent = self.frames_sent.wrapping_add(sent.into());
        self.base_index = self.base_index.wrapping_add((layer == 0).into());
        sent
    }

    fn end_frame(&mut self) {
        self.frame_due += self.clip.frames[self.frame].duration;
        (self.frame, self.packet) = ((self.frame + 1) % self.clip.frames.len(), 0);
    }

    fn timestamp(&self, at: Instant) -> u32 {
        let ticks = (at - self.started).as_secs_f64() * f64::from(Codec::Vp8.clock_rate());
        self.ssrc.0.wrapping_add(ticks as u64 as u32)
    }

    /// The packet with this number as RTX (RFC 4588), if it is still kept.
    pub(super) fn resend(&mut self, number: u16) -> Option<Outgoing> {
        let oldest = self.history.front()?.header.sequence_number;
        let original = *self.history.get(number.wrapping_sub(oldest).into())?;
        self.resends += 1;
        let header = Header {
            payload_type: RTX,
            sequence_number: self.resends as u16,
            ssrc: self.resend_ssrc,
            ..original.header
        };
        Some(Outgoing { header, index: self.resends, repairs: Some(number), ..original })
    }

    pub(super) fn sender_info(&self, now: Instant, ntp: NtpTime) -> SenderInfo {
        let (packets, octets) = (self.packets_sent as u32, self.bytes_sent as u32);
        SenderInfo { ntp, timestamp: self.timestamp(now), packets, octets }
    }
}
