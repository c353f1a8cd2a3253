//! The codecs by name, as both SDP and the payload formats know them.

/// Audio or video.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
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
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[allow(missing_docs)]
pub enum Codec {
    Vp8,
    Opus,
    G722,
    Pcmu,
    Pcma,
    H264,
    H264Svc,
    H265,
    /// H263-2000.
    H263PlusPlus,
    /// H263-1998.
    H263Plus,
    H263,
    Mpeg4,
    H261,
}

impl Codec {
    /// Every format.
    pub const ALL: [Self; 13] = [
        Self::Vp8,
        Self::Opus,
        Self::G722,
        Self::Pcmu,
        Self::Pcma,
        Self::H264,
        Self::H264Svc,
        Self::H265,
        Self::H263PlusPlus,
        Self::H263Plus,
        Self::H263,
        Self::Mpeg4,
        Self::H261,
    ];

    /// The encoding name in `a=rtpmap`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Vp8 => "VP8",
            Self::Opus => "opus",
            Self::G722 => "G722",
            Self::Pcmu => "PCMU",
            Self::Pcma => "PCMA",
            Self::H264 => "H264",
            Self::H264Svc => "H264-SVC",
            Self::H265 => "H265",
            Self::H263PlusPlus => "H263-2000",
            Self::H263Plus => "H263-1998",
            Self::H263 => "H263",
            Self::Mpeg4 => "MP4V-ES",
            Self::H261 => "H261",
        }
    }

    /// The format with this encoding name, in any case.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|codec| codec.name().eq_ignore_ascii_case(name))
    }

    /// Audio or video.
    pub fn kind(self) -> Kind {
        match self {
            Self::Opus | Self::G722 | Self::Pcmu | Self::Pcma => Kind::Audio,
            _ => Kind::Video,
        }
    }

    /// Ticks of the RTP timestamp in a second.
    pub fn clock_rate(self) -> u32 {
        match self {
            Self::Opus => 48_000,
            Self::G722 | Self::Pcmu | Self::Pcma => 8000,
            _ => 90_000,
        }
    }
}
