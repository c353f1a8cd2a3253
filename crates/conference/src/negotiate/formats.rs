//! The payload types that an m-line and the bridge have in common.

use trestle_wire::payload::{Codec, Kind};
use trestle_wire::sdp::{Format, Media};

use crate::terms::{FormatTerms, LineTerms};

/// A receiver must state these (RFC 7741 section 6.1). The bridge decodes nothing, so they are
/// beyond what any call uses: 120 frames a second of 4096 × 2304.
const VP8_LIMITS: &str = "max-fr=120;max-fs=36864";

/// Opus's own redundancy passes through the bridge, and serves every receiver.
const OPUS_WISHES: &str = "useinbandfec=1";

const RTX: &str = "rtx";

/// With the marker bit set, the others read as RTCP (RFC 5761 section 4).
fn is_usable(format: &&Format) -> bool {
    !(64..96).contains(&format.payload_type)
}

pub(super) fn common(offered: &Media, kind: Kind) -> Result<Vec<FormatTerms>, String> {
    let usable = || offered.formats.iter().filter(is_usable);
    let repairs: Vec<(u8, u8)> = usable()
        .filter(|format| format.name.eq_ignore_ascii_case(RTX))
        .filter_map(|rtx| Some((rtx.parameter("apt")?.parse().ok()?, rtx.payload_type)))
        .collect();
    let terms = |format: &Format| {
        let number = |name| format.parameter(name)?.parse().ok().filter(|value| *value > 0);
        let repair = repairs.iter().find(|(repaired, _)| *repaired == format.payload_type);
        Some(FormatTerms {
            payload_type: format.payload_type,
            resend_type: repair.map(|(_, rtx)| *rtx),
            codec: format.codec().filter(|codec| codec.kind() == kind)?,
            feedback: format.feedback,
            max_frame_rate: number("max-fr"),
            max_macroblocks: number("max-fs"),
        })
    };
    let formats: Vec<_> = usable().filter_map(terms).collect();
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
    let with_resends = |terms: &FormatTerms| {
        let parameters = match terms.codec {
            Codec::Vp8 if line.direction.sends() => VP8_LIMITS,
            Codec::Opus => OPUS_WISHES,
            _ => "",
        };
        let format = Format::new(terms.codec, terms.payload_type);
        let resends = terms.resend_type.map(|payload_type| Format {
            payload_type,
            name: RTX.into(),
            clock_rate: format.clock_rate,
            parameters: format!("apt={}", terms.payload_type),
            ..Format::default()
        });
        [
            Some(Format { feedback: terms.feedback, parameters: parameters.into(), ..format }),
            resends,
        ]
    };
    line.formats.iter().flat_map(with_resends).flatten().collect()
}
