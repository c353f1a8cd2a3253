//! Payload formats, behind one small interface so that forwarding and feedback know no codec.

mod audio;
mod bits;
mod context;
pub mod dtmf;
mod h261;
mod h263;
mod h264;
mod h264_sets;
mod h265;
mod limits;
mod lowering;
mod mpeg4;
mod nal;
mod normalizer;
mod profile;
mod repack;
mod terms;
pub mod vp8;
mod vp8_check;
mod vp8_header;

pub use context::Context;
pub use limits::{DecoderLimits, max_macroblocks};
pub use normalizer::Normalizer;
pub use profile::{Mismatch, Profile, Tools};
pub use terms::{FecTerms, FormatTerms};

pub use crate::codec::{Codec, Kind};

use crate::Malformed;
use crate::rtp::Head;

/// The highest temporal layer that a stream can have.
pub const TOP_LAYER: u8 = 3;

/// The size of a picture in pixels.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[allow(missing_docs)]
pub struct Resolution {
    pub width: u16,
    pub height: u16,
}

impl Resolution {
    /// By H.263's source format, from 1 for sub-QCIF to 5 for 16CIF.
    fn of_cif_family(format: u32) -> Option<Self> {
        let sizes = [(128, 96), (176, 144), (352, 288), (704, 576), (1408, 1152)];
        sizes.get((format as usize).checked_sub(1)?).map(|&(width, height)| Self { width, height })
    }

    /// Blocks of 16 by 16 pixels.
    pub fn macroblocks(self) -> u32 {
        u32::from(self.width.div_ceil(16)) * u32::from(self.height.div_ceil(16))
    }

    /// Whether a decoder with this `max-fs` can take the picture (RFC 7741 section 6.1).
    pub fn fits(self, max_macroblocks: u32) -> bool {
        let [columns, rows] = [self.width, self.height].map(|side| u64::from(side.div_ceil(16)));
        let limit = u64::from(max_macroblocks);
        columns * rows <= limit && columns.max(rows) <= (limit * 8).isqrt()
    }
}

/// A frame's running number, and how wide the sender wrote it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct PictureId {
    /// The number.
    pub value: u16,
    /// 15 bits rather than 7.
    pub wide: bool,
}

impl PictureId {
    /// The largest 15-bit number.
    pub const MASK: u16 = 0x7FFF;

    /// A 15-bit id.
    pub fn wide(value: u16) -> Self {
        Self { value: value & Self::MASK, wide: true }
    }

    /// Frames from `earlier` to this one, counting round at the narrower of their widths.
    pub fn since(self, earlier: Self) -> u16 {
        let mask = if self.wide && earlier.wide { Self::MASK } else { 0x7F };
        self.value.wrapping_sub(earlier.value) & mask
    }
}

/// The header of a picture in H.261 or H.263.
struct Picture {
    intra: bool,
    size: Option<Resolution>,
}

/// How much a payload can say of its frame. What it cannot, its stream takes from the others.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
)]
pub enum Role {
    /// It holds only headers, which may come before the frame's picture or after it.
    Aside,
    /// It holds a later part of the picture.
    Rest,
    /// It holds the start of the picture, which need not be the start of the frame.
    First,
    /// It says all, as every payload of VP8 does.
    #[default]
    Complete,
}

/// What one payload says about the frame that it belongs to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Unit {
    /// How far the rest can be relied on.
    pub role: Role,
    /// This is the first packet of the frame.
    pub starts_frame: bool,
    /// This is the last packet of the frame.
    pub ends_frame: bool,
    /// This packet starts a frame from which decoding can begin.
    pub refresh_point: bool,
    /// The temporal layer. In a stream without layers, discardable frames count as layer 1.
    pub layer: u8,
    /// The frame needs only the base layer, so its layer can be joined here.
    pub sync_point: bool,
    /// Its layer can be joined here by a receiver that has all the layers below it.
    pub step_point: bool,
    /// It is of a layer over [`TOP_LAYER`], and counts as of that one. No layer can be joined at it.
    pub above_top: bool,
    /// The spatial or quality layer, as an LRR names it (RFC 9627 section 4).
    pub spatial: u8,
    /// As a refresh point, it carries on the numbering of the pictures before it.
    pub open_group: bool,
    /// One bit for each kind of parameter set that comes with it.
    pub sets: u8,
    /// Parameter sets came with it that are not in its payloads, and are now only in the [`Context`].
    pub sets_detached: bool,
    /// A decoder can start at this frame, though its pictures may take some frames to be whole.
    pub recovery_point: bool,
    /// The payload is aggregated or a fragment, which H.264's packetization mode 0 does not allow.
    pub needs_mode_1: bool,
    /// It shows that frames since the last refresh point, which were marked as needless to it, are not.
    pub revokes_marks: bool,
    /// No other frame refers to this one.
    pub discardable: bool,
    /// The frame's running number.
    pub picture: Option<PictureId>,
    /// The running number of the base-layer frame that this one depends on.
    pub base_index: Option<u8>,
    /// The running number of the key frame that this one depends on.
    pub key_index: Option<u8>,
    /// How many bytes at the start of the payload [`Codec::write_descriptor`] replaces.
    pub descriptor_len: u8,
}

/// The running numbers to write into a forwarded payload, where its sender wrote such a number.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "as in `Unit`")]
pub struct Indices {
    pub picture: u16,
    pub base: u8,
    pub key: u8,
}

/// The same as [`Indices`], for a stream that may go on without some of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "as in `Unit`")]
pub struct RunningNumbers {
    pub picture: Option<u16>,
    pub base: Option<u8>,
    pub key: Option<u8>,
}

impl RunningNumbers {
    /// Those of a frame, of its base-layer frame and of its key frame.
    #[inline]
    pub fn new(picture: Option<u16>, base: Option<u8>, key: Option<u8>) -> Self {
        Self { picture, base, key }
    }
}

impl Codec {
    /// Reads a payload. An audio packet is a whole frame and a refresh point.
    #[inline]
    pub fn inspect(self, payload: &[u8], marker: bool) -> Result<Unit, Malformed> {
        match self {
            Self::Vp8 => vp8::inspect(payload, marker),
            Self::H264 | Self::H264Svc => h264::inspect(payload, marker, self == Self::H264Svc),
            Self::H265 => h265::inspect(payload, marker),
            Self::Mpeg4 => Ok(mpeg4::inspect(payload, marker)),
            Self::H261 if payload.len() <= h261::HEADER_LEN => Err(Malformed),
            Self::H263 if payload.len() <= h263::HEADER_LEN => Err(Malformed),
            Self::H263Plus | Self::H263PlusPlus if payload.len() <= h263::PLUS_HEADER_LEN => {
                Err(Malformed)
            }
            Self::H261 | Self::H263 | Self::H263Plus | Self::H263PlusPlus => {
                let picture = self.picture(payload);
                let (starts_frame, refresh_point) =
                    (picture.is_some(), picture.is_some_and(|picture| picture.intra));
                Ok(Unit { starts_frame, refresh_point, ends_frame: marker, ..Unit::default() })
            }
            Self::Opus | Self::G722 | Self::Pcmu | Self::Pcma => Ok(Unit {
                starts_frame: true,
                ends_frame: true,
                refresh_point: true,
                ..Unit::default()
            }),
        }
    }

    fn picture(self, payload: &[u8]) -> Option<Picture> {
        match self {
            Self::H261 => h261::picture(payload),
            Self::H263 => h263::picture(payload),
            Self::H263Plus | Self::H263PlusPlus => h263::plus_picture(payload),
            _ => None,
        }
    }

    /// Whether frames may be sent in another order than they are shown in.
    pub fn reorders(self) -> bool {
        self.kind() == Kind::Video && !matches!(self, Self::Vp8 | Self::H261)
    }

    /// The spatial part of a layer index, without its reserved bits.
    pub fn spatial_layer(self, index: u8) -> u8 {
        index
            & match self {
                Self::H264Svc => 0x7F,
                Self::H265 => 0x3F,
                _ => 0,
            }
    }

    /// Appends the descriptor of `payload`, renumbered.
    #[inline]
    pub fn write_descriptor(self, payload: &[u8], indices: Indices, out: &mut Head) {
        if self == Self::Vp8 {
            vp8::renumber(payload, indices, out);
        }
    }

    /// Appends the descriptor of `payload` as `unit` has put it right. It has these running numbers, and
    /// lacks those that are `None`.
    #[inline]
    pub fn rewrite_descriptor(
        self,
        payload: &[u8],
        unit: &Unit,
        numbers: RunningNumbers,
        out: &mut Head,
    ) {
        if self == Self::Vp8 {
            vp8::rewrite(payload, unit, numbers, out);
        }
    }

    /// The picture size, from the payload of a refresh point. In other formats it is in the [`Context`].
    pub fn resolution(self, payload: &[u8]) -> Option<Resolution> {
        if self == Self::Vp8 { vp8::resolution(payload) } else { self.picture(payload)?.size }
    }

    /// The quantizer as a share of its range, from the payload of a refresh point.
    pub fn coarseness(self, payload: &[u8]) -> Option<f32> {
        (self == Self::Vp8).then(|| vp8::coarseness(payload))?
    }

    /// Whether the frame that this payload starts is kept as a long-term reference, which is what
    /// an RPSI acknowledges.
    pub fn is_long_term_reference(self, payload: &[u8]) -> bool {
        self == Self::Vp8 && vp8::is_long_term_reference(payload)
    }

    /// The picture that an RPSI's native bit string names.
    pub fn read_rpsi(self, bits: &[u8]) -> Option<PictureId> {
        (self == Self::Vp8).then(|| vp8::read_rpsi(bits))?
    }

    /// The native bit string of an RPSI for `picture`.
    pub fn write_rpsi(self, picture: PictureId) -> Option<Vec<u8>> {
        (self == Self::Vp8).then(|| vp8::write_rpsi(picture))
    }
}
