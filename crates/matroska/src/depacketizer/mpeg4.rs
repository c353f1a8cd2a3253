//! MPEG-4 Visual (RFC 6416): a frame is its payloads, as they are.

use h264_reader::rbsp::{BitRead, BitReader};
use trestle_wire::Malformed;
use trestle_wire::payload::{Codec, Context, Resolution, Unit};

use super::{Depacketizer, Description};
use crate::block::Block;

const CODEC: Codec = Codec::Mpeg4;

/// The aspect ratio that is followed by its two terms.
const EXTENDED_RATIO: u32 = 15;

#[derive(Default)]
pub(super) struct Mpeg4 {
    context: Context,
}

impl Depacketizer for Mpeg4 {
    fn append(&mut self, payload: &[u8], frame: &mut Block) -> Result<(), Malformed> {
        if let Some(context) = self.context.after(CODEC, payload, &CODEC.inspect(payload, false)?) {
            self.context = context;
        }
        frame.extend(payload);
        Ok(())
    }

    fn lacking_sets(&self, key: &Unit) -> Vec<u8> {
        self.context.preamble(CODEC, key, false).flatten().copied().collect()
    }

    fn describe(&self) -> Option<Description> {
        let configuration = self.context.sets().next()?;
        let layer =
            configuration.windows(4).position(|code| matches!(code, [0, 0, 1, 0x20..=0x2F]))?;
        Some(Description {
            codec: CODEC,
            codec_id: "V_MPEG4/ISO/ASP",
            codec_private: configuration.to_vec(),
            resolution: picture_size(&configuration[layer + 4..])?,
        })
    }
}

/// From the header of a rectangular video object layer.
fn picture_size(layer: &[u8]) -> Option<Resolution> {
    let mut bits = BitReader::new(layer);
    let mut read = |width: u32| bits.read_var::<u32>(width, "").ok();
    read(1 + 8)?; // random access, and the type of object
    if read(1)? == 1 {
        read(4 + 3)?; // version and priority
    }
    if read(4)? == EXTENDED_RATIO {
        read(16)?;
    }
    // Control parameters, whose last bit says whether 79 bits of buffer parameters follow.
    if read(1)? == 1 && read(4)? & 1 == 1 {
        [32, 32, 15].into_iter().try_for_each(|width| read(width).map(drop))?;
    }
    (read(2)? == 0).then_some(())?;
    // Marker bits stand around the ticks in a second, and around the width.
    let ticks = read(1 + 16 + 1)? >> 1 & 0xFFFF;
    if read(1)? == 1 {
        read((u32::BITS - ticks.saturating_sub(1).leading_zeros()).max(1))?;
    }
    let width = read(1 + 13 + 1)? >> 1 & 0x1FFF;
    Some(Resolution { width: width as u16, height: read(13)? as u16 })
}
