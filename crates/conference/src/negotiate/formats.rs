//! The payload types that an m-line and the bridge have in common.

use trestle_wire::payload::{Codec, Kind};
use trestle_wire::sdp::{Format, Media};

use crate::terms::{FecTerms, FormatTerms, LineTerms};

/// A receiver must state these (RFC 7741 section 6.1). The bridge decodes nothing, so they are
/// beyond what any call uses: 120 frames a second of 4096 × 2304.
const VP8_LIMITS: &str = "max-fr=120;max-fs=36864";

/// Opus's own redundancy passes through the bridge, and serves every receiver.
const OPUS_WISHES: &str = "useinbandfec=1";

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

fn resend_type(offered: &Media, payload_type: u8) -> Option<u8> {
    let repairs =
        |rtx: &&Format| rtx.parameter("apt").is_some_and(|apt| apt.parse() == Ok(payload_type));
    named(offered, RTX).find(repairs).map(|rtx| rtx.payload_type)
}

pub(super) fn fec(offered: &Media, kind: Kind) -> Option<FecTerms> {
    let number = |name| named(offered, name).next().map(|format| format.payload_type);
    let (red, parity) = number(RED).zip(number(ULPFEC)).filter(|_| kind == Kind::Video)?;
    Some(FecTerms { red, parity, resend_type: resend_type(offered, red) })
}

pub(super) fn common(offered: &Media, kind: Kind) -> Result<Vec<FormatTerms>, String> {
    let terms = |format: &Format| {
        let number = |name| format.parameter(name)?.parse().ok().filter(|value| *value > 0);

        Some(FormatTerms {
            payload_type: format.payload_type,
            resend_type: resend_type(offered, format.payload_type),
            codec: format.codec().filter(|codec| codec.kind() == kind)?,
            feedback: format.feedback,
            max_frame_rate: number("max-fr"),
            max_macroblocks: number("max-fs"),
        })
    };
    let formats: Vec<_> = offered.formats.iter().filter(is_usable).filter_map(terms).collect();
    if formats.is_empty() { Err(no_common_codec(offered, kind)) } else { Ok(formats) }
}

fn no_common_codec(offered: &Media, kind: Kind) -> String {
    let mut theirs: Vec<String> = Vec::new();
    for Format { name, clock_rate, payload_type, .. } in &offered.formats {
        let described = match Codec::from_name(name) {
            _ if name.is_empty() => format!("payload type {payload_type} without a=rtpmap"),
            Some(_) => format!("{name}/{clock_rate} as payload type {payload_type}"),
            None => format!("{name:.30}"),
        };
        if !theirs.contains(&described) {
            theirs.push(described);
        }
    }
    let ours = Codec::ALL.into_iter().filter(|codec| codec.kind() == kind);
    let ours: Vec<_> = ours.map(|c| format!("{}/{}", c.name(), c.clock_rate())).collect();
    format!("offers only {}; this bridge carries {}", theirs.join(", "), ours.join(", "))
}

pub(super) fn answer(line: &LineTerms) -> Vec<Format> {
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
    let media = line.formats.iter().flat_map(|terms| {
        let parameters = match terms.codec {
            Codec::Vp8 if line.direction.sends() => VP8_LIMITS,
            Codec::Opus => OPUS_WISHES,
            _ => "",
        };
        let format = Format::new(terms.codec, terms.payload_type);
        let format = Format { feedback: terms.feedback, parameters: parameters.into(), ..format };
        with_resends(format, terms.resend_type)
    });
    let parity = line.fec.into_iter().flat_map(|fec| {
        with_resends(plain(RED, fec.red), fec.resend_type).chain([plain(ULPFEC, fec.parity)])
    });
    media.chain(parity).collect()
}
