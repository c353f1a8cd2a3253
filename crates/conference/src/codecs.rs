//! The video codecs of a conference.

use trestle_wire::payload::{Codec, Kind};

/// Video codecs, best first. A sender is steered to the first that it offers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct VideoCodecs([Option<Codec>; Codec::ALL.len()]);

impl Default for VideoCodecs {
    /// All that the bridge carries, VP8 first.
    fn default() -> Self {
        Self(Codec::ALL.map(|codec| (codec.kind() == Kind::Video).then_some(codec)))
    }
}

impl VideoCodecs {
    /// From encoding names as in SDP, in any case. The error names the cause.
    pub fn from_names<'a>(names: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        let mut codecs = Self([None; _]);
        for name in names {
            let known = || Self::default().names().join(", ");
            let codec = Codec::from_name(name).filter(|codec| codec.kind() == Kind::Video);
            let codec = codec.ok_or_else(|| format!("{name:.30?} is not one of {}", known()))?;
            if codecs.rank(codec).is_none() {
                codecs.0[codecs.iter().count()] = Some(codec);
            }
        }
        Ok(codecs)
    }

    /// Best first.
    pub fn iter(&self) -> impl Iterator<Item = Codec> + use<> {
        self.0.into_iter().flatten()
    }

    /// Their encoding names.
    pub fn names(&self) -> Vec<&'static str> {
        self.iter().map(Codec::name).collect()
    }

    /// Where a codec stands. All audio stands first.
    pub(crate) fn rank(&self, codec: Codec) -> Option<usize> {
        if codec.kind() == Kind::Audio { Some(0) } else { self.iter().position(|own| own == codec) }
    }
}
