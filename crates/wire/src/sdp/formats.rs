//! The payload formats of an m-line, from its `a=rtpmap`, `a=fmtp` and `a=rtcp-fb` lines.

use super::lines::{Attribute, MAX_LINE_BYTES};
use super::values::{first_word, token};
use super::{FeedbackSet, Format, Media, fmtp};
use crate::codec::{Codec, Kind};

/// The payload types of RFC 3551 that need no `a=rtpmap`, as far as conference devices use them.
const STATIC_TYPES: [(u8, &str, u32); 12] = [
    (0, "PCMU", 8000),
    (3, "GSM", 8000),
    (4, "G723", 8000),
    (8, "PCMA", 8000),
    (9, "G722", 8000),
    (13, "CN", 8000),
    (15, "G728", 8000),
    (18, "G729", 8000),
    (26, "JPEG", 90_000),
    (31, "H261", 90_000),
    (32, "MPV", 90_000),
    (34, "H263", 90_000),
];

/// The names of the standards, which some write in place of the registered ones.
const ALIASES: [(&str, Codec); 3] =
    [("G711U", Codec::Pcmu), ("G711A", Codec::Pcma), ("HEVC", Codec::H265)];

pub(super) fn payload_type(text: &str) -> Option<u8> {
    text.parse().ok().filter(|number| *number < 128)
}

impl Attribute<'_> {
    /// The one payload type that it describes.
    pub(super) fn payload_type(&self) -> Option<u8> {
        let describes = matches!(self.name.as_str(), "rtpmap" | "fmtp" | "rtcp-fb");
        payload_type(first_word(self.value).0).filter(|_| describes)
    }
}

impl Media {
    pub(super) fn lists(&self, payload_type: u8) -> bool {
        self.formats.iter().any(|format| format.payload_type == payload_type)
    }

    /// Fills in the formats that the m-line lists.
    pub(super) fn read_formats<'a>(&mut self, attributes: impl Iterator<Item = &'a Attribute<'a>>) {
        let (kind, mut parameters) = (self.kind(), vec![Vec::new(); self.formats.len()]);
        for attribute in attributes {
            let (which, value) = first_word(attribute.value);
            let wanted = attribute.payload_type();
            let index = self.formats.iter().position(|f| Some(f.payload_type) == wanted);
            match (attribute.name.as_str(), index) {
                ("fmtp", Some(index)) => parameters[index].push(value),
                _ if value.len() > MAX_LINE_BYTES => {}
                ("rtpmap", Some(index)) => self.formats[index].read_rtpmap(value, kind),
                ("rtcp-fb", Some(index)) => self.formats[index].feedback.merge(feedback(value)),
                // Only this attribute has a wildcard (RFC 4585 section 4.2).
                ("rtcp-fb", None) if which == "*" => {
                    let shared = feedback(value);
                    self.formats.iter_mut().for_each(|format| format.feedback.merge(shared));
                }
                _ => {}
            }
        }
        for (format, lines) in self.formats.iter_mut().zip(parameters) {
            format.parameters = fmtp::join(&lines);
        }
    }
}

/// A number that cannot be read is left out, and the messages that the line names stand.
fn feedback(value: &str) -> FeedbackSet {
    let mut set = FeedbackSet::default();
    _ = set.add(&value.replace([',', ';', '"'], " "));
    set
}

impl Format {
    /// What its number alone says of a payload type.
    pub(super) fn listed(payload_type: u8) -> Self {
        let known = STATIC_TYPES.into_iter().find(|(number, ..)| *number == payload_type);
        let (_, name, clock_rate) = known.unwrap_or_default();
        Self { payload_type, name: name.into(), clock_rate, ..Self::default() }
    }

    fn read_rtpmap(&mut self, value: &str, kind: Option<Kind>) {
        let mut parts = value.split(['/', ' ', '"', ';']).filter(|part| !part.is_empty());
        let is_name = |name: &String| !name.bytes().all(|byte| byte.is_ascii_digit());
        let Some(name) = parts.next().and_then(token).filter(is_name) else { return };
        let mut number = || parts.next()?.parse::<u32>().ok().filter(|number| *number > 0);
        let (stated_rate, channels) = (number(), number());
        let codec = codec_named(&name);
        self.name = codec.map_or(name, |codec| codec.name().to_owned());
        self.clock_rate = match (codec, stated_rate) {
            (Some(codec), Some(rate)) if !is_misstated(codec, rate) => rate,
            (Some(codec), _) => codec.clock_rate(),
            (None, Some(rate)) => rate,
            (None, None) if kind == Some(Kind::Video) => 90_000,
            (None, None) => 8000,
        };
        self.channels = match codec {
            // Whatever is stated, a packet may have one channel or two (RFC 7587 section 7).
            Some(Codec::Opus) => Some(2),
            _ if kind == Some(Kind::Video) => None,
            _ => channels.map(|count| u8::try_from(count).unwrap_or(u8::MAX)),
        };
    }
}

fn codec_named(name: &str) -> Option<Codec> {
    let name = name.replace('.', "");
    let alias = ALIASES.into_iter().find(|(alias, _)| alias.eq_ignore_ascii_case(&name));
    alias.map(|(_, codec)| codec).or_else(|| Codec::from_name(&name))
}

/// Whether `rate` can only be a mistake for the codec's clock rate. Any other may be true, as that of
/// PCMU/16000 is, and then makes a format that the bridge does not carry.
fn is_misstated(codec: Codec, rate: u32) -> bool {
    match codec {
        // These are sampling rates, which the RTP clocks of these two do not follow.
        Codec::G722 => rate == 16_000,
        Codec::Opus => [8000, 12_000, 16_000, 24_000].contains(&rate),
        _ => codec.kind() == Kind::Video && [90, 9000, 900_000].contains(&rate),
    }
}
