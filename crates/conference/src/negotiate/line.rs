//! The terms of one m-line, and its part of the answer.

use std::net::{IpAddr, SocketAddr};

use trestle_wire::Ssrc;
use trestle_wire::payload::Kind;
use trestle_wire::rtp::Extension;
use trestle_wire::sdp::{Bandwidth, Direction, ExtensionMap, Host, Media};

use super::{LegKind, Rights, formats};
use crate::codecs::VideoCodecs;
use crate::terms::{EncodingTerms, LineTerms};

/// The port of an accepted m-line until the transport fills in its own.
const PLACEHOLDER_PORT: u16 = 9;

/// Browsers send at most three, and every encoding costs a cache.
const MAX_ENCODINGS: usize = 4;

/// The longest value of a one-byte header extension.
const MAX_MID_LEN: usize = 16;

/// The longest of the SRTP authentication tags.
const SRTP_TAG: u16 = 16;

/// What an m-line is given before it is looked at.
#[derive(Debug, Clone, Copy)]
pub(super) struct LineRules {
    pub(super) index: usize,
    pub(super) kind: LegKind,
    pub(super) rights: Rights,
    pub(super) codecs: VideoCodecs,
}

/// The terms still lack the bridge's SSRCs.
pub(super) fn accept(offered: &Media, kind: Kind, rules: LineRules) -> Result<LineTerms, String> {
    let (protocol, webrtc) = (offered.protocol.to_ascii_uppercase(), rules.kind == LegKind::WebRtc);
    if LegKind::of_line(offered) != rules.kind {
        return Err(format!(
            "uses {protocol:.30}, unlike the first; WebRTC and plain RTP cannot share a leg"
        ));
    }
    if !webrtc && !matches!(protocol.as_str(), "RTP/AVP" | "RTP/AVPF" | "RTP/SAVP" | "RTP/SAVPF") {
        return Err(format!(
            "uses {protocol:.30}; this bridge speaks RTP/AVP(F), RTP/SAVP(F) and WebRTC"
        ));
    }
    if !webrtc && offered.is_secure() && offered.chosen_crypto().is_none() {
        return Err("has no a=crypto that the bridge can use: it takes AEAD_AES_128_GCM, AEAD_AES_256_GCM, \
                    AES_CM_128_HMAC_SHA1_80 and _32, and AES_256_CM_HMAC_SHA1_80 and _32, with inline keys".into());
    }
    let (way, rights) = (offered.direction, rules.rights);
    let direction =
        Direction::new(way.sends() && rights.publish, way.receives() && rights.subscribe);
    let mut formats = formats::common(offered, kind, rules)?;
    let mut extensions = Extension::ALL.map(|extension| extension_id(offered, kind, extension));
    // Each of these two is of no use without the other.
    let counted = &mut extensions[Extension::TransportNumber as usize];
    *counted = counted.filter(|_| formats.iter().any(|format| format.feedback.transport_cc));
    formats.iter_mut().for_each(|format| format.feedback.transport_cc &= counted.is_some());
    // A receiver that reports arrivals has no use for send times.
    if counted.is_some() || !formats.iter().any(|format| format.feedback.remb) {
        extensions[Extension::SendTime as usize] = None;
    }
    let any_feedback = formats.iter().any(|format| format.feedback != <_>::default());
    let ipv6 = matches!(offered.address, Some(Host::Ip(IpAddr::V6(_))));
    let address = match offered.address {
        Some(Host::Ip(ip)) if !webrtc && !ip.is_unspecified() => {
            Some(SocketAddr::new(ip, offered.port))
        }
        _ => None,
    };
    let event_types = if webrtc { Vec::new() } else { formats::event_types(offered, &formats) };
    Ok(LineTerms {
        kind,
        mid: offered.mid.clone(),
        session: if webrtc { 0 } else { rules.index as u8 },
        direction,
        formats,
        contexts: formats::contexts(offered),
        fec: formats::fec(offered, kind),
        extensions,
        ssrc: Ssrc::default(),
        resend_ssrc: Ssrc::default(),
        encodings: encodings(offered, kind == Kind::Video && direction.sends()),
        slides: is_slides(offered),
        // Room systems and softphones offer feedback under RTP/AVP, and expect it to be timely.
        early_feedback: protocol.ends_with('F') || any_feedback,
        reduced_size: offered.rtcp_rsize,
        receiver_rtt: offered.receiver_rtt,
        bandwidth: offered.bandwidth,
        overhead: 8
            + if ipv6 { 40 } else { 20 }
            + if protocol.contains("SAVP") { SRTP_TAG } else { 0 },
        webrtc,
        address,
        max_packet_time: offered
            .max_ptime
            .filter(|longest| kind == Kind::Audio && !longest.is_zero()),
        event_types,
        fallback_for: None,
        inbound: None,
    })
}

pub(super) fn is_slides(offered: &Media) -> bool {
    offered.content.as_ref().is_some_and(|content| content.contains("slides"))
}

/// By rid, or else by SSRC group, or else the one stream.
fn encodings(offered: &Media, simulcast: bool) -> Vec<EncodingTerms> {
    let by_ssrc = |ssrc: Option<Ssrc>| {
        let group = offered.resend_groups.iter().find(|(stream, _)| Some(*stream) == ssrc);
        EncodingTerms { rid: None, ssrc, resend_ssrc: group.map(|(_, resends)| *resends) }
    };
    let by_rid =
        |rid: &String| EncodingTerms { rid: Some(rid.clone()), ..EncodingTerms::default() };
    let first = offered.resend_groups.first().map(|(stream, _)| *stream);
    match (&offered.sent_rids[..], &offered.simulcast_group[..]) {
        (rids @ [_, ..], _) if simulcast => rids.iter().take(MAX_ENCODINGS).map(by_rid).collect(),
        (_, ssrcs @ [_, ..]) if simulcast => {
            ssrcs.iter().take(MAX_ENCODINGS).map(|ssrc| by_ssrc(Some(*ssrc))).collect()
        }
        _ => vec![by_ssrc(first.or(offered.ssrcs.first().map(|(ssrc, _)| *ssrc)))],
    }
}

/// The bridge writes one-byte extensions, so it declines the ids that need two. It declines video
/// orientation too, since many receivers ignore it and would show phones sideways.
fn extension_id(offered: &Media, kind: Kind, extension: Extension) -> Option<u8> {
    let (applies, written) = match extension {
        Extension::AudioLevel => (kind == Kind::Audio, true),
        Extension::Mid => (offered.mid.as_ref().is_some_and(|mid| mid.len() <= MAX_MID_LEN), true),
        Extension::Rid | Extension::RepairedRid => (kind == Kind::Video, false),
        Extension::TransportNumber | Extension::SendTime => (true, true),
    };
    let map = offered.extensions.iter().find(|map| applies && map.uri == extension.uri())?;
    let covers_line = (map.direction.sends() || !offered.direction.sends())
        && (map.direction.receives() || !offered.direction.receives() || !written);
    u8::try_from(map.id).ok().filter(|id| covers_line && (1..=14).contains(id))
}

pub(super) fn answer(
    offered: &Media,
    line: &LineTerms,
    cname: &str,
    msid: Option<String>,
) -> Media {
    let agreed = |map: &&ExtensionMap| {
        let ours = |known: &Extension| line.extension(*known).map(u16::from) == Some(map.id);
        Extension::ALL.iter().any(|known| known.uri() == map.uri && ours(known))
    };
    let reversed =
        |map: &ExtensionMap| ExtensionMap { direction: map.direction.reversed(), ..map.clone() };
    let has_slot = line.direction.receives();
    let resends = has_slot && line.formats.iter().any(|format| format.resend_type.is_some());
    let ssrcs = [has_slot.then_some(line.ssrc), resends.then_some(line.resend_ssrc)];
    Media {
        port: PLACEHOLDER_PORT,
        formats: formats::answer(offered, line),
        rtcp_mux: offered.rtcp_mux,
        rtcp_rsize: line.reduced_size,
        receiver_rtt: line.receiver_rtt,
        direction: line.direction.reversed(),
        bandwidth: Bandwidth { application: None, payload: None, ..line.bandwidth },
        extensions: offered.extensions.iter().filter(agreed).map(reversed).collect(),
        content: offered.content.clone(),
        label: offered.label.clone(),
        ssrcs: ssrcs.into_iter().flatten().map(|ssrc| (ssrc, cname.to_owned())).collect(),
        resend_groups: Vec::from_iter(resends.then_some((line.ssrc, line.resend_ssrc))),
        received_rids: line.encodings.iter().filter_map(|encoding| encoding.rid.clone()).collect(),
        msid,
        ..reject(offered)
    }
}

pub(super) fn reject(offered: &Media) -> Media {
    Media {
        media: offered.media.clone(),
        protocol: offered.protocol.clone(),
        format_list: offered.format_list.clone(),
        mid: offered.mid.clone(),
        ..Media::default()
    }
}
