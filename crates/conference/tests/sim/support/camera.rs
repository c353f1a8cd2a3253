//! A stand-in for a VP8 encoder. Its frames have true descriptors and key frame headers, and then
//! a serial number in place of a picture.

use std::time::Duration;

use trestle_endpoint::assembler::Frame;
use trestle_wire::Ssrc;
use trestle_wire::payload::PictureId;
use trestle_wire::payload::vp8::{Descriptor, is_key_frame};
use trestle_wire::rtcp::{Feedback, TmmbEntry, TradeOff};
use trestle_wire::rtp::{Head, Header};

use super::habits::{Habit, Position};

/// Enough of a coded header to reach past the quantizer, with every option before it set.
const HEADER_LEN: usize = 26;

/// The layers of the frames after each key frame, over and over: a digit for TID or `-` for none,
/// then `y` for a sync frame and `n` for one that nothing refers to.
#[derive(Debug, Clone)]
pub(crate) struct Pattern(pub(crate) String);

impl Pattern {
    pub(crate) const CHROMIUM: &str = "0 2yn 1y 2n 0 2n 1 2n";
    pub(crate) const STARVED: &str = "0 2yn 2yn 2yn 0 1y 0 1y 2n";
    pub(crate) const NEVER_SYNCS: &str = "0 2 1 2";
    pub(crate) const NO_LAYERS: &str = "-";
}

/// How the sender writes PictureID.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ids {
    Absent,
    Narrow,
    Wide,
    /// Narrow up to 127, and wide from there.
    Growing,
}

#[derive(Debug)]
pub(crate) struct Camera {
    pub(crate) ssrc: Ssrc,
    pub(crate) sequence_number: u16,
    pub(crate) timestamp: u32,
    pub(crate) picture: u16,
    pub(crate) base: u8,
    pub(crate) key_index: u8,
    pub(crate) ids: Ids,
    pub(crate) habit: Habit,
    pub(crate) payload_type: u8,
    pub(crate) extensions: Vec<(u8, Vec<u8>)>,
    pub(crate) pattern: Pattern,
    pub(crate) size: (u16, u16),
    pub(crate) interval: Duration,
    /// Packets in a frame of each layer.
    pub(crate) packets: [usize; 4],
    pub(crate) packet_len: usize,
    /// What a key frame's coded header is made of. At 0 its quantizer is the finest, at 255 the coarsest.
    pub(crate) filler: u8,
    /// Makes frames vary in size by a fifth, and key frames four times as large.
    pub(crate) lifelike: Option<fastrand::Rng>,
    /// When it next sends by itself.
    pub(crate) next_frame: Option<Duration>,
    pub(crate) key_due: bool,
    /// It makes key frames and sync frames when asked, and acknowledges TMMBR and TSTR.
    pub(crate) obeys: bool,
    /// It also shrinks its packets to meet a TMMBR or REMB.
    pub(crate) adapts: bool,
    pub(crate) serial: u32,
    position: usize,
    sync_due: [bool; 4],
    last_fir: Option<u8>,
}

impl Camera {
    const FULL_PACKET: usize = 1000;

    pub(crate) fn new(rng: &mut fastrand::Rng) -> Self {
        Self {
            ssrc: Ssrc(rng.u32(..)),
            sequence_number: rng.u16(..),
            timestamp: rng.u32(..),
            picture: rng.u16(..),
            base: rng.u8(..),
            key_index: rng.u8(..),
            ids: Ids::Wide,
            habit: |own, _| own,
            payload_type: 96,
            extensions: Vec::new(),
            pattern: Pattern(Pattern::CHROMIUM.into()),
            size: (640, 360),
            interval: Duration::from_micros(33_333),
            packets: [8, 4, 4, 4],
            packet_len: Self::FULL_PACKET,
            lifelike: None,
            filler: 0,
            next_frame: None,
            key_due: true,
            obeys: true,
            adapts: false,
            serial: 0,
            position: 0,
            sync_due: [false; 4],
            last_fir: None,
        }
    }

    pub(crate) fn set_pattern(&mut self, pattern: &str) {
        self.pattern = Pattern(pattern.into());
        if pattern.starts_with('-') {
            self.packets = [5; 4];
        }
    }

    /// Has the next frame be the pattern's first.
    pub(crate) fn restart_pattern(&mut self) {
        self.position = self.pattern.0.split(' ').count() - 1;
    }

    pub(super) fn has_sent(&self) -> bool {
        self.serial > 0
    }

    /// The serial number of a frame that a camera made.
    pub(crate) fn serial_of(frame: &Frame) -> u32 {
        u32::from_be_bytes(frame.data[10 + HEADER_LEN..][..4].try_into().unwrap())
    }

    /// The packets of the next frame.
    pub(crate) fn frame(&mut self) -> Vec<Vec<u8>> {
        let key = std::mem::take(&mut self.key_due);
        let descriptor = self.describe_next(key);
        let mut data = vec![1, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        if key {
            data = vec![0, 0, 0, 0x9D, 0x01, 0x2A];
            data.extend([self.size.0, self.size.1].map(u16::to_le_bytes).as_flattened());
        }
        data.extend([self.filler; HEADER_LEN]);
        data.extend(self.serial.to_be_bytes());
        let (mut count, mut len) =
            (self.packets[usize::from(descriptor.tid.unwrap_or(0))], self.packet_len);
        if let Some(rng) = &mut self.lifelike {
            (count, len) = (if key { count * 4 } else { count }, len * rng.usize(80..=120) / 100);
        }
        let mut packets = self.packetize(descriptor, &vec![&data[..]; count]);
        packets.iter_mut().for_each(|packet| packet.resize(packet.len().max(12 + len), 0));
        packets
    }

    /// The bit/s of Chromium's pattern up to a layer, with `overhead` bytes on each payload.
    pub(crate) fn wire_rate(&self, layer: usize, overhead: usize) -> f64 {
        let packets: usize =
            self.packets.iter().zip([1, 1, 2]).take(layer + 1).map(|(n, frames)| n * frames).sum();
        let header = if self.extensions.is_empty() { 0 } else { 8 };
        (packets * (self.packet_len - header + overhead) * 8) as f64
            / (4.0 * self.interval.as_secs_f64())
    }

    /// The packets of a real frame, as the next in the pattern.
    pub(crate) fn carry(&mut self, frame: &[u8]) -> Vec<Vec<u8>> {
        let descriptor = self.describe_next(is_key_frame(frame));
        self.packetize(descriptor, &Vec::from_iter(frame.chunks(self.packet_len)))
    }

    fn packetize(&mut self, descriptor: Descriptor, parts: &[&[u8]]) -> Vec<Vec<u8>> {
        let (frame, key) = (self.serial - 1, is_key_frame(parts[0]));
        let packet = |(index, part): (usize, &&[u8])| {
            let mut head = self.head(index + 1 == parts.len(), false);
            let own = Descriptor { starts_partition: index == 0, ..descriptor };
            (self.habit)(own, Position { frame, key, packet: index as u8 }).write(&mut head);
            [&head[..], part].concat()
        };
        parts.iter().enumerate().map(packet).collect()
    }

    fn describe_next(&mut self, key: bool) -> Descriptor {
        self.position = if key { 0 } else { self.position + 1 };
        let kinds: Vec<&str> = self.pattern.0.split(' ').collect();
        let kind = kinds[self.position % kinds.len()];
        let tid = kind[..1].parse::<u8>().ok();
        let layer = usize::from(tid.unwrap_or(0));
        self.timestamp =
            self.timestamp.wrapping_add((self.interval.as_secs_f64() * 90_000.0).round() as u32);
        self.picture = self.picture.wrapping_add(1) & PictureId::MASK;
        self.base = self.base.wrapping_add(u8::from(layer == 0));
        self.key_index = self.key_index.wrapping_add(u8::from(key));
        self.serial += 1;
        Descriptor {
            non_reference: kind.contains('n'),
            picture: match self.ids {
                Ids::Absent => None,
                Ids::Narrow => Some(PictureId { value: self.picture & 0x7F, wide: false }),
                Ids::Growing if self.serial < 128 && self.picture < 128 => {
                    Some(PictureId { value: self.picture, wide: false })
                }
                Ids::Wide | Ids::Growing => Some(PictureId::wide(self.picture)),
            },
            tl0_pic_idx: tid.map(|_| self.base),
            tid,
            layer_sync: std::mem::take(&mut self.sync_due[layer]) || kind.contains('y'),
            key_idx: tid.map(|_| self.key_index),
            ..Descriptor::default()
        }
    }

    /// A packet of padding alone, as senders probe with.
    pub(crate) fn padding(&mut self) -> Vec<u8> {
        [&self.head(false, true)[..], &[200; 200]].concat()
    }

    fn head(&mut self, marker: bool, padded: bool) -> Head {
        self.sequence_number = self.sequence_number.wrapping_add(1);
        let Self { ssrc, payload_type, sequence_number, timestamp, .. } = *self;
        let mut head = Head::new();
        let extensions: Vec<_> =
            self.extensions.iter().map(|(id, value)| (*id, &value[..])).collect();
        Header { marker, payload_type, sequence_number, timestamp, ssrc }.write(
            None,
            &extensions,
            padded,
            &mut head,
        );
        head
    }

    /// Acts on feedback from `asker`, and returns the notification that is due.
    pub(super) fn obey(&mut self, asker: Ssrc, message: &Feedback) -> Option<Feedback> {
        match *message {
            _ if !self.obeys => {}
            Feedback::Fir(fir) if fir.ssrc != self.ssrc => {}
            Feedback::Pli { media } => self.key_due |= media == self.ssrc,
            Feedback::Vbcm(_) => self.key_due = true,
            // As browsers do, it ignores the repeat of a number.
            Feedback::Fir(fir) => {
                self.key_due |= self.last_fir.replace(fir.number) != Some(fir.number)
            }
            Feedback::Lrr(lrr) => match lrr.current {
                Some(current) => self.sync_due
                    [usize::from(current.temporal) + 1..=lrr.target.temporal.into()]
                    .fill(true),
                None => self.key_due = true,
            },
            Feedback::Remb { bitrate, .. } => self.adapt(bitrate.0, 0),
            Feedback::Tmmbr(entry) => {
                self.adapt(entry.bitrate().0, 40);
                return Some(Feedback::Tmmbn(vec![TmmbEntry { ssrc: asker, ..entry }]));
            }
            Feedback::Tstr(request) => {
                return Some(Feedback::Tstn(TradeOff { ssrc: asker, ..request }));
            }
            _ => {}
        }
        None
    }

    /// It always sends 150 packets a second, of each of which the limit counts `overhead` bytes of headers.
    fn adapt(&mut self, bitrate: u64, overhead: usize) {
        if self.adapts {
            self.packet_len =
                (bitrate as usize / 8 / 150).saturating_sub(overhead).min(Self::FULL_PACKET);
        }
    }
}
