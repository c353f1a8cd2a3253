//! What a stream has said once and relies on from then on: its parameter sets.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use super::nal::split_at_start_codes;
use super::profile::Tools;
use super::{Codec, Resolution, Role, Unit, h264, h265, mpeg4};
use crate::sdp::Format;

/// The bits of [`Unit::sets`].
pub(super) const SEQUENCE_SET: u8 = 1;
pub(super) const PICTURE_SET: u8 = 2;
pub(super) const VIDEO_SET: u8 = 4;

/// Real streams have two or three, and a scalable one a few more for each layer. Past this the
/// oldest of the last kind goes.
const MAX_SETS: usize = 32;

/// Each must fit a packet of its own.
const MAX_SET_LEN: usize = 1200;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

/// The parameter sets of a stream, and what they say.
#[derive(Debug, Clone, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Context {
    /// By kind and id, in the order in which a decoder wants them. Each is a payload.
    sets: Vec<((u8, u32), Vec<u8>)>,
    /// The size of its pictures.
    pub resolution: Option<Resolution>,
    /// What a decoder must support.
    pub tools: Tools,
    /// Every picture is a point at which its temporal layer can be joined.
    pub(super) nested: bool,
    /// What its SPS allows, and whether a PPS has used the tools that only the baseline profile has.
    allowed: Tools,
    slice_groups: bool,
}

impl Context {
    /// What a format's parameters say, for a sender that does not repeat it in the stream.
    pub fn of(format: &Format) -> Self {
        let (mut context, Some(codec)) = (Self::default(), format.codec()) else {
            return Self::default();
        };
        let names = [
            "sprop-parameter-sets",
            "sprop-scalability-info",
            "sprop-vps",
            "sprop-sps",
            "sprop-pps",
        ];
        let texts = names
            .into_iter()
            .filter_map(|name| format.parameter(name))
            .flat_map(|list| list.split(','));
        let hexadecimal = |text: &str| {
            let byte = |at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
            (0..text.len()).step_by(2).map(byte).collect::<Option<Vec<u8>>>()
        };
        let configuration = format.parameter("config").and_then(hexadecimal);
        for bytes in texts.filter_map(|text| BASE64.decode(text.trim()).ok()) {
            // Some cameras leave the start codes in.
            split_at_start_codes(&bytes).for_each(|(_, set)| context.take(codec, set));
        }
        configuration.inspect(|bytes| context.take(codec, bytes));
        context
    }

    /// Whether it knows nothing.
    pub fn is_empty(&self) -> bool {
        self.sets.is_empty()
    }

    /// Reads a payload of its stream.
    #[inline]
    pub fn inspect(
        &self,
        codec: Codec,
        payload: &[u8],
        marker: bool,
    ) -> Result<Unit, crate::Malformed> {
        let mut unit = codec.inspect(payload, marker)?;
        // Other codecs are spared a look at memory that is seldom in the CPU's cache.
        if matches!(codec, Codec::H264 | Codec::H264Svc | Codec::H265) {
            unit.step_point |= self.nested && unit.role != Role::Rest;
        }
        Ok(unit)
    }

    /// What it becomes with a payload of its stream, if that changes it.
    #[inline]
    pub fn after(&self, codec: Codec, payload: &[u8], unit: &Unit) -> Option<Self> {
        let may_tell = unit.sets != 0 || (codec == Codec::H264Svc && unit.role != Role::Rest);
        let mut next = may_tell.then(|| self.clone())?;
        next.take(codec, payload);
        (next != *self).then_some(next)
    }

    fn take(&mut self, codec: Codec, payload: &[u8]) {
        match codec {
            Codec::H264 | Codec::H264Svc => h264::learn(payload, self),
            Codec::H265 => h265::learn(payload, self),
            Codec::Mpeg4 => mpeg4::learn(payload, self),
            _ => {}
        }
    }

    /// Many encoders say baseline and keep to constrained baseline, so only a PPS shows that one does not.
    pub(super) fn set_tools(&mut self, allowed: Tools) {
        self.allowed = allowed;
        self.tools = if self.slice_groups { allowed } else { allowed.without_slice_groups() };
    }

    pub(super) fn note_slice_groups(&mut self) {
        (self.slice_groups, self.tools) = (true, self.allowed);
    }

    /// All of its parameter sets, each as a payload.
    pub fn sets(&self) -> impl Iterator<Item = &[u8]> {
        self.sets.iter().map(|(_, set)| &set[..])
    }

    pub(super) fn keep(&mut self, kind: u8, id: u32, set: &[u8]) {
        let key = (kind, id);
        if set.len() > MAX_SET_LEN {
            return;
        }
        self.sets.retain(|(other, _)| *other != key);
        if self.sets.len() == MAX_SETS {
            let last_kind = self.sets[MAX_SETS - 1].0.0;
            self.sets.remove(self.sets.partition_point(|((kind, _), _)| *kind < last_kind));
        }
        let at = self.sets.partition_point(|((kind, _), _)| *kind <= key.0);
        self.sets.insert(at, (key, set.to_vec()));
    }

    /// The payloads to send before the refresh point `key`, so that a decoder can start there. If it
    /// is a receiver's `first` of this stream, that decoder may be in the middle of another.
    pub fn preamble(&self, codec: Codec, key: &Unit, first: bool) -> impl Iterator<Item = &[u8]> {
        let needed: u8 = match codec {
            Codec::H264 | Codec::H264Svc => SEQUENCE_SET | PICTURE_SET,
            Codec::H265 => VIDEO_SET | SEQUENCE_SET | PICTURE_SET,
            _ => SEQUENCE_SET,
        };
        let lacking = key.sets & needed != needed
            || (first && self.sets.len() > needed.count_ones() as usize);
        let sets = self.sets().filter(move |_| lacking);
        (first && key.open_group).then_some(&h265::END_OF_SEQUENCE[..]).into_iter().chain(sets)
    }
}
