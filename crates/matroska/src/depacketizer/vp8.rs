//! VP8 (RFC 7741): a frame is its payloads without their descriptors.

use trestle_wire::Malformed;
use trestle_wire::payload::vp8::Descriptor;
use trestle_wire::payload::{Codec, Resolution};

use super::{Depacketizer, Description};
use crate::block::Block;

#[derive(Default)]
pub(super) struct Vp8 {
    resolution: Option<Resolution>,
}

impl Depacketizer for Vp8 {
    fn append(&mut self, payload: &[u8], frame: &mut Block) -> Result<(), Malformed> {
        if frame.data().is_empty() {
            self.resolution = Codec::Vp8.resolution(payload);
        }
        frame.extend(Descriptor::parse(payload)?.1);
        Ok(())
    }

    fn describe(&self) -> Option<Description> {
        let (codec, resolution) = (Codec::Vp8, self.resolution?);
        Some(Description { codec, codec_id: "V_VP8", codec_private: Vec::new(), resolution })
    }
}
