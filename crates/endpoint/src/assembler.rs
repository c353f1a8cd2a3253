//! Puts a VP8 stream's packets together as a receiver does, knowing only what they say.
//!
//! It tells which frames have their references, and checks that the stream's numbers run on.

use std::collections::BTreeMap;

use trestle_wire::payload::PictureId;
use trestle_wire::payload::vp8::{Descriptor, is_key_frame};
use trestle_wire::{Ssrc, rtp};

/// A frame of which every packet came.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Frame {
    /// Of its first packet.
    pub descriptor: Descriptor,
    /// Its RTP timestamp.
    pub timestamp: u32,
    /// The source that it is from.
    pub csrc: Option<Ssrc>,
    /// It is a key frame.
    pub key: bool,
    /// By the stream's numbers, every frame that it can refer to was decodable too.
    pub decodable: bool,
    /// Since the last key frame, a packet was given up on, or padding stood in for a picture.
    pub after_loss: bool,
    /// The VP8 data, if that is being kept.
    pub data: Vec<u8>,
}

impl Frame {
    /// Its temporal layer; 0 in a stream without layers.
    pub fn layer(&self) -> u8 {
        self.descriptor.tid.unwrap_or(0)
    }
}

/// A number that did not run on, where no packet was missing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Fault {
    PictureId,
    BaseIndex,
    KeyIndex,
    Timestamp,
    /// A frame began before the last one had ended.
    Unfinished,
    Malformed,
}

/// Reassembles one stream.
#[derive(Debug, Default)]
pub struct Assembler {
    keep_data: bool,
    /// The next sequence number in order, with its wraps.
    next: Option<u64>,
    /// Packets that wait behind a hole.
    early: BTreeMap<u64, Vec<u8>>,
    partial: Option<Frame>,
    /// The descriptor and timestamp of the last packet in order.
    last: Option<(Descriptor, u32)>,
    /// Since that packet, a number was given up on; or one carried only padding.
    after_hole: bool,
    after_filler: bool,
    /// What [`Frame::after_loss`] says.
    damaged: bool,
    references: References,
    /// The frames that are complete, for the caller to take.
    pub frames: Vec<Frame>,
    /// What was wrong, for the caller to take.
    pub faults: Vec<Fault>,
    /// Packets that were given up on.
    pub lost: u64,
}

impl Assembler {
    /// An assembler whose frames hold their data.
    pub fn keeping_data() -> Self {
        Self { keep_data: true, ..Self::default() }
    }

    /// Takes a packet, in any order.
    pub fn push(&mut self, datagram: &[u8]) {
        let Ok(packet) = rtp::Packet::parse(datagram) else {
            return self.faults.push(Fault::Malformed);
        };
        let number = packet.header.sequence_number;
        let next = *self.next.get_or_insert(number.into());
        match number.wrapping_sub(next as u16) as i16 {
            0 => {
                self.take(&packet);
                self.drain();
            }
            ahead @ 1.. => drop(self.early.insert(next + ahead as u64, datagram.to_vec())),
            _ => {}
        }
    }

    /// The sequence numbers that are being waited for.
    pub fn missing(&self) -> impl Iterator<Item = u16> {
        let end = self.early.last_key_value().map_or(0, |(number, _)| *number);
        (self.next.unwrap_or(0)..end).filter(|n| !self.early.contains_key(n)).map(|n| n as u16)
    }

    /// Stops waiting for the oldest hole. Returns whether there was one.
    pub fn give_up(&mut self) -> bool {
        let (Some((&first, _)), Some(next)) = (self.early.first_key_value(), self.next) else {
            return false;
        };
        self.lost += first - next;
        (self.next, self.after_hole) = (Some(first), true);
        self.drain();
        true
    }

    /// Stops waiting for anything.
    pub fn finish(&mut self) {
        while self.give_up() {}
    }

    fn drain(&mut self) {
        while let Some(datagram) = self.next.and_then(|next| self.early.remove(&next)) {
            if let Ok(packet) = rtp::Packet::parse(&datagram) {
                self.take(&packet);
            }
        }
    }

    fn take(&mut self, packet: &rtp::Packet<'_>) {
        self.next = self.next.map(|next| next + 1);
        if packet.payload.is_empty() {
            return self.after_filler = true;
        }
        let Ok((descriptor, data)) = Descriptor::parse(packet.payload) else {
            return self.faults.push(Fault::Malformed);
        };
        let timestamp = packet.header.timestamp;
        let (after_hole, after_filler) =
            (std::mem::take(&mut self.after_hole), std::mem::take(&mut self.after_filler));
        self.damaged |= after_hole;
        let last = self.last.replace((descriptor, timestamp));
        let new_frame =
            last.is_none_or(|(old, time)| time != timestamp || old.picture != descriptor.picture);
        let key = descriptor.starts_frame() && is_key_frame(data);

        if let Some(unfinished) = self.partial.take_if(|_| after_hole || new_frame) {
            self.faults.extend((!after_hole).then_some(Fault::Unfinished));
            self.references.lose(&unfinished.descriptor);
        }
        if let Some((old, old_time)) = last.filter(|_| new_frame) {
            let step =
                descriptor.picture.zip(old.picture).map(|(new, old)| PictureId::since(new, old));
            if step.map_or(after_hole, |step| step != 1) {
                self.references.lose_unknown();
                self.damaged |= after_filler;
            }
            if (timestamp.wrapping_sub(old_time) as i32) < 0 {
                self.faults.push(Fault::Timestamp);
            }
            if !after_hole && !after_filler {
                self.check_indices(&old, &descriptor, step, key);
            }
        }
        if descriptor.starts_frame() {
            let (csrc, data, decodable, after_loss) = (packet.csrc, Vec::new(), false, false);
            self.partial =
                Some(Frame { descriptor, timestamp, csrc, key, decodable, after_loss, data });
        } else if new_frame {
            self.references.lose(&descriptor);
        }
        if let Some(frame) = self.partial.as_mut().filter(|_| self.keep_data) {
            frame.data.extend_from_slice(data);
        }
        if let Some(mut frame) = self.partial.take_if(|_| packet.header.marker) {
            self.damaged &= !frame.key;
            (frame.decodable, frame.after_loss) = (self.references.admit(&frame), self.damaged);
            self.frames.push(frame);
        }
    }

    fn check_indices(&mut self, old: &Descriptor, new: &Descriptor, step: Option<u16>, key: bool) {
        let base_step =
            new.tl0_pic_idx.zip(old.tl0_pic_idx).map(|(new, old)| new.wrapping_sub(old));
        let key_step = new.key_idx.zip(old.key_idx).map(|(new, old)| new.wrapping_sub(old) & 0x1F);
        let checks = [
            (step.is_some_and(|step| step != 1), Fault::PictureId),
            (base_step.is_some_and(|step| step != u8::from(new.tid == Some(0))), Fault::BaseIndex),
            (key_step.is_some_and(|step| step > u8::from(key)), Fault::KeyIndex),
        ];
        self.faults.extend(checks.into_iter().filter(|(wrong, _)| *wrong).map(|(_, fault)| fault));
    }
}

/// Which layers still have all that they can refer to.
#[derive(Debug, Default)]
struct References {
    intact: [bool; 4],
    /// A reference frame of these was lost since the last base frame. A sync frame promises nothing of
    /// that one, and mends the layer only by taking its place.
    spoiled: [bool; 4],
    /// TL0PICIDX of the last base frame that was decodable.
    base: Option<u8>,
}

impl References {
    fn lose(&mut self, frame: &Descriptor) {
        let layer = usize::from(frame.tid.unwrap_or(0));
        self.intact[layer] &= frame.non_reference;
        self.spoiled[layer] |= !frame.non_reference;
    }

    /// Where there is a base index, it tells by itself whether a base frame was among them.
    fn lose_unknown(&mut self) {
        self.intact = [self.intact[0] && self.base.is_some(), false, false, false];
        self.spoiled = [true; 4];
    }

    fn admit(&mut self, frame: &Frame) -> bool {
        let (descriptor, layer) = (&frame.descriptor, usize::from(frame.layer()));
        if frame.key {
            *self = Self { intact: [true; 4], spoiled: [false; 4], base: descriptor.tl0_pic_idx };
            return true;
        }
        let expected = self.base.map(|base| base.wrapping_add(u8::from(layer == 0)));
        self.intact[0] &= descriptor.tl0_pic_idx == expected;
        let needs = if descriptor.layer_sync { 0 } else { layer };
        let decodable = self.intact[..=needs].iter().all(|intact| *intact);
        match decodable {
            true if layer == 0 => (self.base, self.spoiled) = (expected, [false; 4]),
            true if descriptor.non_reference => self.intact[layer] |= !self.spoiled[layer],
            true => (self.intact[layer], self.spoiled[layer]) = (true, false),
            false => self.lose(descriptor),
        }
        decodable
    }
}
