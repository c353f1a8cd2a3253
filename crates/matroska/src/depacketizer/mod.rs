//! Each video format's way from RTP payloads to a Matroska block, behind one interface.

mod h263;
mod mpeg4;
mod nal;
mod vp8;

use trestle_wire::Malformed;
use trestle_wire::payload::{Codec, Resolution, Unit};

use crate::block::Block;

/// What a file's header says of its video track.
#[derive(Debug, Clone)]
pub(crate) struct Description {
    pub(crate) codec: Codec,
    pub(crate) codec_id: &'static str,
    pub(crate) codec_private: Vec<u8>,
    pub(crate) resolution: Resolution,
}

/// It gets the payloads of a frame in order. Where frames start and end is for [`Codec::inspect`] to say.
pub(crate) trait Depacketizer: Send {
    /// A frame begins, and the last may have been cut short.
    fn reset(&mut self) {}

    /// Adds a payload's data to its frame.
    fn append(&mut self, payload: &[u8], frame: &mut Block) -> Result<(), Malformed>;

    /// Whether the frame can end here.
    fn is_whole(&self) -> bool {
        true
    }

    /// The parameter sets to put before a key frame that came without them.
    fn lacking_sets(&self, _key: &Unit) -> Vec<u8> {
        Vec::new()
    }

    /// The stream as of the key frame that was just appended, if enough is known to decode it.
    fn describe(&self) -> Option<Description>;
}

/// `None` for a format that cannot be recorded.
pub(crate) fn new(codec: Codec) -> Option<Box<dyn Depacketizer>> {
    Some(match codec {
        Codec::Vp8 => Box::<vp8::Vp8>::default(),
        Codec::H264 | Codec::H264Svc | Codec::H265 => Box::new(nal::NalUnits::new(codec)),
        Codec::H261 | Codec::H263 | Codec::H263Plus | Codec::H263PlusPlus => {
            Box::new(h263::H263::new(codec))
        }
        Codec::Mpeg4 => Box::<mpeg4::Mpeg4>::default(),
        _ => return None,
    })
}

/// Whether WebM allows the codec, or it is left out of the file.
pub(crate) fn fits_webm(codec: Codec) -> bool {
    codec == Codec::Vp8 || new(codec).is_none()
}
