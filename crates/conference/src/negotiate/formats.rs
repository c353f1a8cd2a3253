//! The payload types that an m-line and the bridge have in common.

use std::sync::Arc;

use trestle_wire::payload::{Codec, Context, DecoderLimits, FecTerms, FormatTerms, Kind, Profile};
use trestle_wire::sdp::{Format, Media};

use super::LegKind;
use super::line::LineRules;
use crate::codecs::VideoCodecs;
use crate::terms::LineTerms;

/// A receiver must state these (RFC 7741 section 6.1). The bridge decodes nothing, so they are
/// beyond what any call uses: 120 frames a second of 4096 × 2304.
const VP8_LIMITS: &str = "max-fr=120;max-fs=36864";

/// Opus's own redundancy passes through the bridge, and serves every receiver.
const OPUS_WISHES: &str = "useinbandfec=1";

const STEREO: &str = "stereo=1;sprop-stereo=1";
pub(super) const TELEPHONE_EVENT: &str = "telephone-event";
const RTX: &str = "rtx";
const RED: &str = "red";
const ULPFEC: &str = "ulpfec";

/// With the marker bit set, the others read as RTCP (RFC 5761 section 4).
fn is_usable(format: &&Format) -> bool {
    !(64..96).contains(&format.payload_type)
}

fn named<'a>(offered: &'a Media, name: &'a str) -> impl Iterator<Item = &'a Format> {
    offered.formats.iter().filter(is_usable).filter(|format| format.name.eq_ignore_ascii_case(name))
}

pub(super) fn resend_type(offered: &Media, payload_type: u8) -> Option<u8> {
    let repairs =
        |rtx: &&Format| rtx.parameter("apt").is_some_and(|apt| apt.parse() == Ok(payload_type));
    named(offered, RTX).find(repairs).map(|rtx| rtx.payload_type)
}

pub(super) fn fec(offered: &Media, kind: Kind) -> Option<FecTerms> {
    let number = |name| named(offered, name).next().map(|format| format.payload_type);
    let (red, parity) = number(RED).zip(number(ULPFEC)).filter(|_| kind == Kind::Video)?;
    Some(FecTerms { red, parity, resend_type: resend_type(offered, red) })
}

/// DTMF at the clock rate of any of `formats`. A phone that is not answered with it sends tones, which
/// everyone hears, or gives up the call.
pub(super) fn event_types(offered: &Media, formats: &[FormatTerms]) -> Vec<u8> {
    // Many send it at 8000 whatever the codec.
    let fits = |event: &&Format| {
        formats.iter().any(|format| {
            format.codec.kind() == Kind::Audio
                && [8000, format.codec.clock_rate()].contains(&event.clock_rate)
        })
    };
    named(offered, TELEPHONE_EVENT).filter(fits).map(|event| event.payload_type).collect()
}

pub(super) fn contexts(offered: &Media) -> Vec<(u8, Arc<Context>)> {
    let all = offered.formats.iter().map(|format| (format.payload_type, Context::of(format)));
    all.filter(|(_, context)| !context.is_empty())
        .map(|(number, context)| (number, context.into()))
        .collect()
}

/// Video in the conference's order, and otherwise in the offer's.
pub(super) fn common(
    offered: &Media,
    kind: Kind,
    rules: LineRules,
) -> Result<Vec<FormatTerms>, String> {
    let terms = |format: &Format| {
        // Browsers state level 3.1 whatever they can decode.
        let limits = match rules.kind {
            LegKind::Plain => DecoderLimits::of(format),
            LegKind::WebRtc => DecoderLimits::apart_from_level(format),
        };

        Some(FormatTerms {
            payload_type: format.payload_type,
            resend_type: resend_type(offered, format.payload_type),
            codec: format
                .codec()
                .filter(|codec| codec.kind() == kind && rules.codecs.rank(*codec).is_some())?,
            profile: Profile::of(format)?,
            feedback: format.feedback,
            max_frame_rate: limits.frame_rate,
            max_macroblocks: limits.macroblocks,
            max_macroblock_rate: limits.macroblock_rate,
            max_kilobits: limits.kilobits,
        })
    };
    let mut formats: Vec<_> = offered.formats.iter().filter(is_usable).filter_map(terms).collect();
    formats.sort_by_key(|format| rules.codecs.rank(format.codec));
    if formats.is_empty() { Err(no_common_codec(offered, kind, rules.codecs)) } else { Ok(formats) }
}

fn no_common_codec(offered: &Media, kind: Kind, video: VideoCodecs) -> String {
    let mut theirs: Vec<String> = Vec::new();
    for format @ Format { name, clock_rate, payload_type, .. } in &offered.formats {
        let described = match Codec::from_name(name) {
            _ if name.is_empty() => format!("payload type {payload_type} without a=rtpmap"),
            Some(_) if format.codec().is_some() && Profile::of(format).is_none() => {
                format!("{name} interleaved or in several streams")
            }
            Some(_) => format!("{name}/{clock_rate} as payload type {payload_type}"),
            None => format!("{name:.30}"),
        };
        if !theirs.contains(&described) {
            theirs.push(described);
        }
    }
    let audio = Codec::ALL.into_iter().filter(|codec| codec.kind() == Kind::Audio);
    let ours = audio.chain(video.iter()).filter(|codec| codec.kind() == kind);
    let ours: Vec<_> = ours.map(|c| format!("{}/{}", c.name(), c.clock_rate())).collect();
    let ours = if ours.is_empty() { "no video".to_owned() } else { ours.join(", ") };
    format!("offers only {}; this conference carries {ours}", theirs.join(", "))
}

/// The bridge takes whatever the peer says that it can decode, so those parameters are echoed. Those
/// that describe the peer's own stream are not.
fn echoed(offered: &Media, payload_type: u8) -> String {
    let format = offered.formats.iter().find(|format| format.payload_type == payload_type);
    let all = format.into_iter().flat_map(|format| format.parameters.split(';')).map(str::trim);
    let is_echoed = |parameter: &&str| {
        let name = parameter.to_ascii_lowercase();
        !name.is_empty()
            && !name.starts_with("sprop-")
            && !name.starts_with("config")
            && name.bytes().all(|byte| (b' '..=b'~').contains(&byte))
    };
    all.filter(is_echoed).collect::<Vec<_>>().join(";")
}

/// Stereo passes through the bridge, but a sender makes it only if asked (RFC 7587 section 6.1).
fn opus_parameters(offered: &Media, payload_type: u8) -> String {
    let format = offered.formats.iter().find(|format| format.payload_type == payload_type);
    let is_set = |name| format.is_some_and(|format| format.parameter(name) == Some("1"));
    match is_set("stereo") || is_set("sprop-stereo") {
        true => format!("{OPUS_WISHES};{STEREO}"),
        false => OPUS_WISHES.into(),
    }
}

pub(super) fn answer(offered: &Media, line: &LineTerms) -> Vec<Format> {
    let clock_rate = line.formats[0].codec.clock_rate();
    let plain = |name: &str, payload_type| Format {
        payload_type,
        name: name.into(),
        clock_rate,
        ..Format::default()
    };
    let with_resends = |format: Format, resend_type: Option<u8>| {
        let resends = resend_type.map(|payload_type| Format {
            clock_rate: format.clock_rate,
            parameters: format!("apt={}", format.payload_type),
            ..plain(RTX, payload_type)
        });
        std::iter::once(format).chain(resends)
    };
    // A sender takes the first, so of each codec's formats the one that most receivers take leads.
    let mut formats = line.formats.clone();
    for alike in formats.chunk_by_mut(|a, b| a.codec == b.codec) {
        alike.sort_by_key(|terms| terms.profile.demands());
    }
    let media = formats.iter().flat_map(|terms| {
        let parameters = match terms.codec {
            Codec::Vp8 if line.direction.sends() => VP8_LIMITS.into(),
            Codec::Opus => opus_parameters(offered, terms.payload_type),
            Codec::Vp8 | Codec::G722 | Codec::Pcmu | Codec::Pcma => String::new(),
            _ => echoed(offered, terms.payload_type),
        };
        let format = Format::new(terms.codec, terms.payload_type);
        let format = Format { feedback: terms.feedback, parameters, ..format };
        with_resends(format, terms.resend_type)
    });
    let parity = line.fec.into_iter().flat_map(|fec| {
        with_resends(plain(RED, fec.red), fec.resend_type).chain([plain(ULPFEC, fec.parity)])
    });
    let events =
        offered.formats.iter().filter(|event| line.event_types.contains(&event.payload_type));
    let events = events.map(|event| Format {
        clock_rate: event.clock_rate,
        parameters: echoed(offered, event.payload_type),
        ..plain(TELEPHONE_EVENT, event.payload_type)
    });
    media.chain(parity).chain(events).collect()
}
