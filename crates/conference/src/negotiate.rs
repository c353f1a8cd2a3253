//! Answers an offer (RFC 3264), as far as media goes. Addresses and keys are the transport's part.

use std::net::IpAddr;
use std::sync::Arc;

use trestle_wire::Ssrc;
use trestle_wire::payload::{Codec, Kind};
use trestle_wire::rtp::Extension;
use trestle_wire::sdp::{Bandwidth, Description, ExtensionMap, Format, Host, Media};

use crate::terms::{FormatTerms, LegTerms, LineTerms};

/// Why an offer cannot be answered.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);

/// An answer and the terms that it makes.
#[derive(Debug, Clone)]
pub struct Agreement {
    /// The answer. Its accepted m-lines still lack their addresses and ports.
    pub answer: Description,
    /// What the conference works from.
    pub terms: LegTerms,
}

/// A receiver must state these (RFC 7741 section 6.1). The bridge decodes nothing, so they are
/// beyond what any call uses: 120 frames a second of 4096 × 2304.
const VP8_LIMITS: &str = "max-fr=120;max-fs=36864";

/// The port of an accepted m-line until the transport fills in its own.
const PLACEHOLDER_PORT: u16 = 9;

/// Answers `offer`. A later offer on the same leg passes the `previous` agreement, whose SSRCs stay.
///
/// An m-line that the bridge cannot carry gets port 0. The offer is refused if that leaves none.
pub fn answer(
    offer: &Description,
    previous: Option<&Agreement>,
    rng: &mut fastrand::Rng,
) -> Result<Agreement, Refusal> {
    check_shape(offer, previous)?;
    let cname = match previous {
        Some(previous) => previous.terms.cname.clone(),
        None => format!("{:016x}", rng.u64(..)),
    };
    let (mut media, mut lines, mut reasons) = (Vec::new(), Vec::new(), Vec::new());
    for (index, offered) in offer.media.iter().enumerate() {
        let kept = previous.and_then(|previous| previous.terms.lines.get(index)?.as_ref());
        let kept = kept.filter(|line| Some(line.kind) == offered.kind());
        let ssrc = kept.map_or_else(|| Ssrc(rng.u32(2..)), |line| line.ssrc);
        match accept(index, offered, ssrc) {
            Ok(line) => {
                media.push(accepted_media(offered, &line, &cname));
                lines.push(Some(Arc::new(line)));
            }
            Err(reason) => {
                media.push(rejected_media(offered));
                lines.push(None);
                reasons.push(format!("{:.20} m-line {} {reason}", offered.media, index + 1));
            }
        }
    }
    if lines.iter().all(Option::is_none) {
        return Err(Refusal(reasons.join("; ")));
    }
    let (session_id, version) = match previous {
        Some(Agreement { answer, .. }) => (answer.session_id, answer.version + 1),
        None => (rng.u64(..1 << 62), 1),
    };
    Ok(Agreement {
        answer: Description { session_id, version, media, ..Description::default() },
        terms: LegTerms { lines, max_bitrate: offer.bandwidth.limit(), cname },
    })
}

fn check_shape(offer: &Description, previous: Option<&Agreement>) -> Result<(), Refusal> {
    let (count, before) = (offer.media.len(), previous.map_or(0, |p| p.terms.lines.len()));
    let problem = match count {
        0 => "the offer has no m-line".to_owned(),
        _ if count < before => format!(
            "the new offer has {count} m-lines and the last had {before}; \
             keep every m-line, and give port 0 to those that are no longer wanted"
        ),
        _ => return Ok(()),
    };
    Err(Refusal(problem))
}

fn accept(index: usize, offered: &Media, ssrc: Ssrc) -> Result<LineTerms, String> {
    let kind = offered.kind().ok_or("is neither audio nor video")?;
    if offered.port == 0 {
        return Err("has port 0".into());
    }
    let protocol = offered.protocol.to_ascii_uppercase();
    if !matches!(protocol.as_str(), "RTP/AVP" | "RTP/AVPF") {
        return Err(format!("uses {protocol:.30}; this bridge speaks RTP/AVP and RTP/AVPF"));
    }
    let formats = common_formats(offered, kind)?;
    let any_feedback = formats.iter().any(|format| format.feedback != <_>::default());
    let ipv6 = matches!(offered.address, Some(Host::Ip(IpAddr::V6(_))));
    Ok(LineTerms {
        kind,
        mid: offered.mid.clone(),
        session: index as u8,
        direction: offered.direction,
        formats,
        extensions: Extension::ALL.map(|extension| extension_id(offered, kind, extension)),
        ssrc,
        slides: offered.content.as_ref().is_some_and(|content| content.contains("slides")),
        // Room systems and softphones offer feedback under RTP/AVP, and expect it to be timely.
        early_feedback: protocol.ends_with('F') || any_feedback,
        reduced_size: offered.rtcp_rsize,
        receiver_rtt: offered.receiver_rtt,
        bandwidth: offered.bandwidth,
        overhead: if ipv6 { 40 + 8 } else { 20 + 8 },
        // Not every room system strips padding from the middle of a frame.
        pads_trains: false,
    })
}

fn common_formats(offered: &Media, kind: Kind) -> Result<Vec<FormatTerms>, String> {
    let mut formats = Vec::new();
    for format in &offered.formats {
        let Some(codec) = format.codec().filter(|codec| codec.kind() == kind) else { continue };
        // With the marker bit set these read as RTCP (RFC 5761 section 4).
        if (64..96).contains(&format.payload_type) {
            continue;
        }
        let number = |name| format.parameter(name)?.parse().ok().filter(|value| *value > 0);
        formats.push(FormatTerms {
            payload_type: format.payload_type,
            codec,
            feedback: format.feedback,
            max_frame_rate: number("max-fr"),
            max_macroblocks: number("max-fs"),
        });
    }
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

/// The bridge writes one-byte extensions, so it declines the ids that need two.
fn extension_id(offered: &Media, kind: Kind, extension: Extension) -> Option<u8> {
    let applies = match extension {
        Extension::AudioLevel => kind == Kind::Audio,
    };
    let map = offered.extensions.iter().find(|map| applies && map.uri == extension.uri())?;
    let covers_line = (map.direction.sends() || !offered.direction.sends())
        && (map.direction.receives() || !offered.direction.receives());
    u8::try_from(map.id).ok().filter(|id| covers_line && (1..=14).contains(id))
}

fn accepted_media(offered: &Media, line: &LineTerms, cname: &str) -> Media {
    let format = |terms: &FormatTerms| Format {
        feedback: terms.feedback,
        parameters: match terms.codec {
            Codec::Vp8 if line.direction.sends() => VP8_LIMITS.into(),
            _ => String::new(),
        },
        ..Format::new(terms.codec, terms.payload_type)
    };
    let agreed = |map: &&ExtensionMap| {
        let ours = |known: &Extension| line.extension(*known).map(u16::from) == Some(map.id);
        Extension::ALL.iter().any(|known| known.uri() == map.uri && ours(known))
    };
    let reversed =
        |map: &ExtensionMap| ExtensionMap { direction: map.direction.reversed(), ..map.clone() };
    Media {
        port: PLACEHOLDER_PORT,
        formats: line.formats.iter().map(format).collect(),
        rtcp_mux: offered.rtcp_mux,
        rtcp_rsize: line.reduced_size,
        receiver_rtt: line.receiver_rtt,
        direction: line.direction.reversed(),
        bandwidth: Bandwidth { application: None, payload: None, ..line.bandwidth },
        extensions: offered.extensions.iter().filter(agreed).map(reversed).collect(),
        content: line.slides.then(|| "slides".to_owned()),
        ssrcs: Vec::from_iter(line.direction.receives().then(|| (line.ssrc, cname.to_owned()))),
        ..rejected_media(offered)
    }
}

fn rejected_media(offered: &Media) -> Media {
    Media {
        media: offered.media.clone(),
        protocol: offered.protocol.clone(),
        format_list: offered.format_list.clone(),
        mid: offered.mid.clone(),
        ..Media::default()
    }
}
