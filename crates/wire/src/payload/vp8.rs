//! The VP8 payload format (RFC 7741).
//!
//! ```text
//!      |X|R|N|S|R| PID |
//! X:   |I|L|T|K|  RSV  |
//! I:   |M|  PictureID  |   and a second byte if M
//! L:   |   TL0PICIDX   |
//! T/K: |TID|Y| KEYIDX  |
//! ```

use bytes::Buf;

use super::{Indices, PictureId, Resolution, RunningNumbers, Unit, vp8_header};
use crate::Malformed;
use crate::rtp::{Head, append};

/// The payload descriptor (section 4.2).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Descriptor {
    /// N: no frame refers to this one.
    pub non_reference: bool,
    /// S: the payload starts a partition.
    pub starts_partition: bool,
    /// PID.
    pub partition: u8,
    /// PictureID.
    pub picture: Option<PictureId>,
    /// TL0PICIDX.
    pub tl0_pic_idx: Option<u8>,
    /// TID.
    pub tid: Option<u8>,
    /// Y: the frame depends on the base layer only.
    pub layer_sync: bool,
    /// KEYIDX.
    pub key_idx: Option<u8>,
}

impl Descriptor {
    /// Splits a payload into its descriptor and the VP8 data.
    #[inline]
    pub fn parse(mut payload: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        let first = payload.try_get_u8()?;
        let present = if first & 0x80 != 0 { payload.try_get_u8()? } else { 0 };
        let [i, l, t, k] = [0x80, 0x40, 0x20, 0x10].map(|bit| present & bit != 0);
        let picture = match payload {
            _ if !i => None,
            [0x80..=0xFF, ..] => Some(PictureId::wide(payload.try_get_u16()?)),
            _ => Some(PictureId { value: payload.try_get_u8()?.into(), wide: false }),
        };
        let tl0_pic_idx = if l { Some(payload.try_get_u8()?) } else { None };
        let layer = if t || k { payload.try_get_u8()? } else { 0 };
        let descriptor = Self {
            non_reference: first & 0x20 != 0,
            starts_partition: first & 0x10 != 0,
            partition: first & 7,
            picture,
            tl0_pic_idx,
            tid: t.then_some(layer >> 6),
            layer_sync: layer & 0x20 != 0,
            key_idx: k.then_some(layer & 0x1F),
        };
        Ok((descriptor, payload))
    }

    /// Appends this descriptor.
    #[inline]
    pub fn write(&self, out: &mut Head) {
        let present = u8::from(self.picture.is_some()) << 7
            | u8::from(self.tl0_pic_idx.is_some()) << 6
            | u8::from(self.tid.is_some()) << 5
            | u8::from(self.key_idx.is_some()) << 4;
        out.push(
            u8::from(present != 0) << 7
                | u8::from(self.non_reference) << 5
                | u8::from(self.starts_partition) << 4
                | self.partition,
        );
        if present != 0 {
            out.push(present);
        }
        match self.picture {
            Some(PictureId { value, wide: true }) => append(out, &(0x8000 | value).to_be_bytes()),
            Some(PictureId { value, wide: false }) => out.push(value as u8 & 0x7F),
            None => {}
        }
        if let Some(index) = self.tl0_pic_idx {
            out.push(index);
        }
        if self.tid.is_some() || self.key_idx.is_some() {
            let (tid, key) = (self.tid.unwrap_or(0), self.key_idx.unwrap_or(0));
            out.push(tid << 6 | u8::from(self.layer_sync) << 5 | key & 0x1F);
        }
    }

    /// Whether the payload is the first of its frame.
    pub fn starts_frame(&self) -> bool {
        self.starts_partition && self.partition == 0
    }
}

/// The lowest bit of a frame's first byte is the inverse key frame flag (section 4.3).
pub fn is_key_frame(frame: &[u8]) -> bool {
    frame.first().is_some_and(|tag| tag & 1 == 0)
}

#[inline]
pub(super) fn inspect(payload: &[u8], marker: bool) -> Result<Unit, Malformed> {
    let (descriptor, data) = Descriptor::parse(payload)?;
    let starts_frame = descriptor.starts_frame();
    if starts_frame && data.is_empty() {
        return Err(Malformed);
    }
    let (layer, sync_point) = match descriptor.tid {
        Some(tid) => (tid, descriptor.layer_sync),
        None => (u8::from(descriptor.non_reference), descriptor.non_reference),
    };
    Ok(Unit {
        starts_frame,
        ends_frame: marker,
        refresh_point: starts_frame && is_key_frame(data),
        layer,
        sync_point,
        discardable: descriptor.non_reference,
        picture: descriptor.picture,
        base_index: descriptor.tl0_pic_idx,
        key_index: descriptor.key_idx,
        descriptor_len: (payload.len() - data.len()) as u8,
        ..Unit::default()
    })
}

/// PictureID is always written in 15 bits, so that a slot keeps one width whoever is in it.
pub(super) fn renumber(payload: &[u8], indices: Indices, out: &mut Head) {
    if let Ok((descriptor, _)) = Descriptor::parse(payload) {
        let renumbered = Descriptor {
            picture: descriptor.picture.map(|_| PictureId::wide(indices.picture)),
            tl0_pic_idx: descriptor.tl0_pic_idx.map(|_| indices.base),
            key_idx: descriptor.key_idx.map(|_| indices.key),
            ..descriptor
        };
        renumbered.write(out);
    }
}

#[inline]
pub(super) fn rewrite(payload: &[u8], unit: &Unit, numbers: RunningNumbers, out: &mut Head) {
    if let Ok((own, _)) = Descriptor::parse(payload) {
        let rewritten = Descriptor {
            non_reference: unit.discardable,
            starts_partition: own.starts_partition && (own.partition > 0 || unit.starts_frame),
            picture: numbers.picture.map(PictureId::wide),
            // L needs T (section 4.2), and some receivers drop a packet that has only L.
            tl0_pic_idx: own.tid.and(numbers.base),
            tid: own.tid.map(|_| unit.layer),
            key_idx: numbers.key,
            ..own
        };
        rewritten.write(out);
    }
}

/// A key frame's three-byte tag is followed by a start code and its size (RFC 6386 section 9.1).
pub(super) fn resolution(payload: &[u8]) -> Option<Resolution> {
    let (_, frame) = Descriptor::parse(payload).ok()?;
    let &[_, _, _, 0x9D, 0x01, 0x2A, w0, w1, h0, h1, ..] = frame else { return None };
    let side = |bytes| u16::from_le_bytes(bytes) & 0x3FFF;
    Some(Resolution { width: side([w0, w1]), height: side([h0, h1]) })
}

pub(super) fn coarseness(payload: &[u8]) -> Option<f32> {
    let (_, frame) = Descriptor::parse(payload).ok()?;
    Some(f32::from(vp8_header::key_frame_quantizer(frame)?) / 127.0)
}

pub(super) fn is_long_term_reference(payload: &[u8]) -> bool {
    Descriptor::parse(payload).is_ok_and(|(descriptor, frame)| {
        descriptor.starts_frame()
            && (is_key_frame(frame)
                || vp8_header::Effects::of(frame)
                    .is_some_and(|effects| effects.refreshes_golden_or_altref))
    })
}

/// The bit string is the PictureID (section 5.1). Peers differ on whether M is set in it.
pub(super) fn read_rpsi(bits: &[u8]) -> Option<PictureId> {
    match *bits {
        [value] => Some(PictureId { value: (value & 0x7F).into(), wide: false }),
        [high, low] => Some(PictureId::wide(u16::from_be_bytes([high, low]))),
        _ => None,
    }
}

pub(super) fn write_rpsi(picture: PictureId) -> Vec<u8> {
    if picture.wide {
        (0x8000 | picture.value).to_be_bytes().to_vec()
    } else {
        vec![picture.value as u8]
    }
}
