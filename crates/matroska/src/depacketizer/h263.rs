//! H.263 (RFC 2190 and RFC 4629) and H.261 (RFC 4587), which Matroska holds as Video for Windows does.
//!
//! ```text
//! RFC 2190   |F|P|SBIT |EBIT | ...     4 bytes, or with F 8, or with F and P 12
//! RFC 4629   |   RR    |P|V|   PLEN    |PEBIT|    P stands for two zero bytes of a start code
//! RFC 4587   |SBIT |EBIT | ...         4 bytes
//! ```

use trestle_wire::Malformed;
use trestle_wire::payload::{Codec, Resolution};

use super::{Depacketizer, Description};
use crate::block::Block;

const BITMAP_INFO_HEADER_LEN: usize = 40;

pub(super) struct H263 {
    codec: Codec,
    resolution: Option<Resolution>,
    /// The bits of the frame's last byte that are not yet filled.
    spare: u8,
}

impl H263 {
    pub(super) fn new(codec: Codec) -> Self {
        Self { codec, resolution: None, spare: 0 }
    }

    /// Appends `data` without its first `start` and last `end` bits.
    fn append_bits(&mut self, data: &[u8], start: u8, end: u8, frame: &mut Block) {
        let (mut at, stop) = (usize::from(start), (8 * data.len()).saturating_sub(end.into()));
        while at < stop {
            // Senders cut within a byte and send it twice, so the two soon line up.
            if self.spare == 0 && at % 8 == 0 && stop - at >= 8 {
                frame.extend(&data[at / 8..stop / 8]);
                at = stop / 8 * 8;
                continue;
            }
            if self.spare == 0 {
                frame.extend(&[0]);
                self.spare = 8;
            }
            let width = (8 - at % 8).min(self.spare.into()).min(stop - at) as u8;
            self.spare -= width;
            if let Some(last) = frame.data_mut().last_mut() {
                *last |= data[at / 8] << (at % 8) >> (8 - width) << self.spare;
            }
            at += usize::from(width);
        }
    }
}

impl Depacketizer for H263 {
    fn reset(&mut self) {
        self.spare = 0;
    }

    fn append(&mut self, payload: &[u8], frame: &mut Block) -> Result<(), Malformed> {
        if frame.data().is_empty() {
            self.resolution = self.codec.resolution(payload).or(self.resolution);
        }
        let &[first, second] = payload.first_chunk().ok_or(Malformed)?;
        let after = |header_len: u8| payload.get(header_len.into()..).ok_or(Malformed);
        match self.codec {
            Codec::H261 => self.append_bits(after(4)?, first >> 5, first >> 2 & 7, frame),
            Codec::H263 => {
                let data = after([4, 4, 8, 12][usize::from(first >> 6)])?;
                self.append_bits(data, first >> 3 & 7, first & 7, frame);
            }
            _ => {
                if first & 4 != 0 {
                    frame.extend(&[0, 0]);
                }
                frame.extend(after(2 + (first >> 1 & 1) + ((first & 1) << 5 | second >> 3))?);
            }
        }
        Ok(())
    }

    fn describe(&self) -> Option<Description> {
        let resolution = self.resolution?;
        let sizes =
            [BITMAP_INFO_HEADER_LEN as u32, resolution.width.into(), resolution.height.into()];
        let mut codec_private = sizes.map(u32::to_le_bytes).concat();
        // One plane of 24 bits.
        codec_private.extend([1, 0, 24, 0]);
        codec_private.extend(if self.codec == Codec::H261 { b"H261" } else { b"H263" });
        codec_private.resize(BITMAP_INFO_HEADER_LEN, 0);
        Some(Description {
            codec: self.codec,
            codec_id: "V_MS/VFW/FOURCC",
            codec_private,
            resolution,
        })
    }
}
