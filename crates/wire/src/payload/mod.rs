//! Payload formats, behind one small interface so that forwarding and feedback know no codec.

pub mod vp8;
mod vp8_header;

use crate::Malformed;
use crate::rtp::Head;

/// The highest temporal layer that a stream can have.
pub const TOP_LAYER: u8 = 3;

/// Audio or video.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Kind {
    Audio,
    Video,
}

impl Kind {
    /// The name in an m-line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Audio => "audio",
            Self::Video => "video",
        }
    }
}

/// The payload formats that the bridge carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Codec {
    Vp8,
    Opus,
    G722,
    Pcmu,
    Pcma,
}

/// The size of a picture in pixels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Resolution {
    pub width: u16,
    pub height: u16,
}

impl Resolution {
    /// Whether a decoder with this `max-fs` can take the picture (RFC 7741 section 6.1).
    pub fn fits(self, max_macroblocks: u32) -> bool {
        let [columns, rows] = [self.width, self.height].map(|side| u64::from(side.div_ceil(16)));
        let limit = u64::from(max_macroblocks);
        columns * rows <= limit && columns.max(rows) <= (limit * 8).isqrt()
    }
}

/// A frame's running number, and how wide the sender wrote it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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

/// What one payload says about the frame that it belongs to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Unit {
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

impl Codec {
    /// Every format.
    pub const ALL: [Self; 5] = [Self::Vp8, Self::Opus, Self::G722, Self::Pcmu, Self::Pcma];

    /// The encoding name in `a=rtpmap`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Vp8 => "VP8",
            Self::Opus => "opus",
            Self::G722 => "G722",
            Self::Pcmu => "PCMU",
            Self::Pcma => "PCMA",
        }
    }

    /// The format with this encoding name, in any case.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|codec| codec.name().eq_ignore_ascii_case(name))
    }

    /// Audio or video.
    pub fn kind(self) -> Kind {
        match self {
            Self::Vp8 => Kind::Video,
            Self::Opus | Self::G722 | Self::Pcmu | Self::Pcma => Kind::Audio,
        }
    }

    /// Ticks of the RTP timestamp in a second.
    pub fn clock_rate(self) -> u32 {
        match self {
            Self::Vp8 => 90_000,
            Self::Opus => 48_000,
            Self::G722 | Self::Pcmu | Self::Pcma => 8000,
        }
    }

    /// Reads a payload. An audio packet is a whole frame and a refresh point.
    #[inline]
    pub fn inspect(self, payload: &[u8], marker: bool) -> Result<Unit, Malformed> {
        match self {
            Self::Vp8 => vp8::inspect(payload, marker),
            Self::Opus | Self::G722 | Self::Pcmu | Self::Pcma => Ok(Unit {
                starts_frame: true,
                ends_frame: true,
                refresh_point: true,
                ..Unit::default()
            }),
        }
    }

    /// Appends the descriptor of `payload`, renumbered.
    #[inline]
    pub fn write_descriptor(self, payload: &[u8], indices: Indices, out: &mut Head) {
        if self == Self::Vp8 {
            vp8::renumber(payload, indices, out);
        }
    }

    /// The picture size, from the payload of a refresh point.
    pub fn resolution(self, payload: &[u8]) -> Option<Resolution> {
        (self == Self::Vp8).then(|| vp8::resolution(payload))?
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
