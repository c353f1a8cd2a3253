//! Offers from the bridge.
//!
//! The bridge's offer is its answer to a peer that could do everything, and the real peer's answer is then
//! read as that peer's next offer. So both directions share one set of rules.

use std::net::IpAddr;

use trestle_wire::payload::{Codec, Kind, Profile};
use trestle_wire::sdp::{Crypto, Description, Direction, FeedbackSet, Format, Host, Media};

use super::formats::TELEPHONE_EVENT;
use super::line::is_slides;
use crate::codecs::VideoCodecs;

/// Nothing is sent to this port.
const DISCARD_PORT: u16 = 9;

/// Constrained Baseline, which every decoder takes, at up to 1080p30.
const H264: &str = "profile-level-id=42e01f;max-fs=8192;max-mbps=245760;max-br=8000";

/// The last exchange on a leg.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Exchange<'a> {
    own: &'a Description,
    peer: &'a Description,
}

impl<'a> Exchange<'a> {
    /// The bridge's description and the peer's, whichever was the offer.
    pub fn new(own: &'a Description, peer: &'a Description) -> Self {
        Self { own, peer }
    }
}

/// What the bridge is about to offer.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Offering {
    /// A host on the way to the peer, for the m-lines that have no address yet.
    pub host: IpAddr,
    /// The conference's.
    pub codecs: VideoCodecs,
    /// Any key of the SDES suite that new m-lines are to have. `None` is plain RTP.
    pub crypto: Option<Crypto>,
    /// Slides and an m-line for BFCP are offered too.
    pub content: bool,
    /// Media that the peer has declined is offered again, as for an INVITE without an offer (RFC 3261
    /// section 14.2).
    pub afresh: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Audio,
    Camera,
    Slides,
}

impl Offering {
    /// Audio and video, over plain RTP.
    pub fn new(host: IpAddr, codecs: VideoCodecs) -> Self {
        Self { host, codecs, crypto: None, content: false, afresh: true }
    }

    /// The description of the peer to which the bridge's answer is this offer. It keeps the m-lines and the
    /// payload types of the `last` exchange (RFC 3264 section 8).
    pub fn ideal_peer(&self, last: Option<Exchange<'_>>) -> Description {
        let Some(Exchange { own, peer }) = last else {
            let mut media = vec![self.line(Role::Audio, &[])];
            media.extend(self.has(Role::Camera).then(|| self.line(Role::Camera, &[])));
            if self.has(Role::Slides) {
                media.extend([floor_line(), self.line(Role::Slides, &[])]);
            }
            return Description { media, ..Description::default() };
        };
        let pairs = Vec::from_iter(own.media.iter().zip(&peer.media));
        let is_live = |(own, peer): &(&Media, &Media)| own.port != 0 && !peer.is_rejected();
        let mut taken =
            Vec::from_iter(pairs.iter().filter(|it| is_live(it)).filter_map(|it| role(it.0)));
        let mut media = Vec::new();
        for pair @ &(own, peer) in &pairs {
            let roles: &[Role] = match own.kind().filter(|_| self.afresh) {
                Some(Kind::Audio) => &[Role::Audio],
                Some(Kind::Video) => &[Role::Camera, Role::Slides],
                None => &[],
            };
            let vacant = roles.iter().copied().find(|it| self.has(*it) && !taken.contains(it));
            media.push(match (role(own), vacant) {
                (Some(role), _) if is_live(pair) => self.continued(role, own, peer),
                (_, Some(role)) => {
                    taken.push(role);
                    self.line(role, &[own, peer])
                }
                _ => Media { port: 0, bundle_only: false, ..peer.clone() },
            });
        }
        let missing = [Role::Audio, Role::Camera].into_iter().filter(|it| !taken.contains(it));
        media
            .extend(missing.filter(|it| self.afresh && self.has(*it)).map(|it| self.line(it, &[])));
        Description { media, bandwidth: peer.bandwidth, ..Description::default() }
    }

    fn has(&self, role: Role) -> bool {
        role == Role::Audio
            || (self.codecs.iter().count() > 0 && (role == Role::Camera || self.content))
    }

    /// A new m-line, with payload types that none of the `earlier` ones in its place had.
    fn line(&self, role: Role, earlier: &[&Media]) -> Media {
        let (kind, content, label) = match role {
            Role::Audio => (Kind::Audio, None, None),
            Role::Camera => (Kind::Video, Some("main"), Some("11")),
            Role::Slides => (Kind::Video, Some("slides"), Some("12")),
        };
        let mut line = Media {
            media: kind.name().into(),
            port: DISCARD_PORT,
            // Room systems and softphones refuse RTP/AVPF, and take its feedback under RTP/AVP.
            protocol: if self.crypto.is_some() { "RTP/SAVP" } else { "RTP/AVP" }.into(),
            address: Some(Host::Ip(self.host)),
            rtcp_mux: true,
            content: content.map(str::to_owned),
            label: label.map(str::to_owned),
            crypto: Vec::from_iter(self.crypto.clone()),
            ..Media::default()
        };
        self.add_formats(&mut line, role, earlier);
        line
    }

    /// An m-line that is in use. Its formats keep the bridge's numbers, and have what the peer said of them.
    fn continued(&self, role: Role, own: &Media, peer: &Media) -> Media {
        let usual = self.formats(role);
        let restated = |format: &Format| {
            let stated = peer.formats.iter().chain(&usual).filter(|it| is_like(it, format));
            let stated = stated.min_by_key(|it| {
                !peer.formats.contains(it) as u8 * 2
                    + u8::from(it.payload_type != format.payload_type)
            });
            let stated = stated.filter(|_| format.codec().is_some()).unwrap_or(format);
            Format { payload_type: format.payload_type, ..stated.clone() }
        };
        let has_address = matches!(peer.address, Some(Host::Ip(ip)) if !ip.is_unspecified());
        let mut line = Media {
            direction: Direction::SendRecv,
            formats: own.formats.iter().map(restated).collect(),
            address: if has_address { peer.address.clone() } else { Some(Host::Ip(self.host)) },
            rtcp: None,
            label: own.label.clone(),
            ..peer.clone()
        };
        self.add_formats(&mut line, role, &[peer]);
        line
    }

    /// Adds the usual formats that `line` lacks.
    fn add_formats(&self, line: &mut Media, role: Role, earlier: &[&Media]) {
        for format in self.formats(role) {
            let others = || earlier.iter().flat_map(|media| &media.formats);
            let is_free = |number: &u8| {
                let unlike = others().filter(|other| !is_like(other, &format));
                line.formats.iter().chain(unlike).all(|other| other.payload_type != *number)
            };
            let number = [format.payload_type].into_iter().chain(96..128).find(is_free);
            if !line.formats.iter().any(|own| is_like(own, &format)) {
                line.formats.extend(number.map(|payload_type| Format { payload_type, ..format }));
            }
        }
    }

    /// An INVITE should stay small, so video has only the conference's first codec, VP8 and H.264.
    fn formats(&self, role: Role) -> Vec<Format> {
        if role == Role::Audio {
            let audio = [(Codec::Opus, 111), (Codec::G722, 9), (Codec::Pcmu, 0), (Codec::Pcma, 8)];
            let event = |(payload_type, clock_rate)| Format {
                payload_type,
                clock_rate,
                name: TELEPHONE_EVENT.into(),
                parameters: "0-15".into(),
                ..Format::default()
            };
            let audio = audio.map(|(codec, number)| Format::new(codec, number));
            return audio.into_iter().chain([(101, 8000), (110, 48_000)].map(event)).collect();
        }
        let feedback = FeedbackSet {
            nack: true,
            pli: true,
            fir: true,
            tmmbr: true,
            tstr: true,
            ..<_>::default()
        };
        let is_usual = |(rank, codec): &(usize, Codec)| {
            *rank == 0 || matches!(codec, Codec::Vp8 | Codec::H264)
        };
        let variants = |(_, codec)| match codec {
            Codec::H264 => {
                vec![(codec, 97, format!("{H264};packetization-mode=1")), (codec, 98, H264.into())]
            }
            Codec::Vp8 => vec![(codec, 96, String::new())],
            Codec::H263 => vec![(codec, 34, "CIF=1;QCIF=1".into())],
            Codec::H261 => vec![(codec, 31, "CIF=1;QCIF=1".into())],
            _ => vec![(codec, 99, String::new())],
        };
        let all = self.codecs.iter().enumerate().filter(is_usual).flat_map(variants);
        all.map(|(codec, number, parameters)| Format {
            parameters,
            feedback,
            ..Format::new(codec, number)
        })
        .collect()
    }
}

fn role(own: &Media) -> Option<Role> {
    Some(match own.kind()? {
        Kind::Audio => Role::Audio,
        Kind::Video if is_slides(own) => Role::Slides,
        Kind::Video => Role::Camera,
    })
}

/// It keeps a place that the host fills in.
fn floor_line() -> Media {
    let (media, protocol, format_list) = ("application".into(), "UDP/BFCP".into(), "*".into());
    Media { media, protocol, format_list, ..Media::default() }
}

fn is_like(a: &Format, b: &Format) -> bool {
    let fragments = |format| Profile::of(format).map(|profile| profile.fragments);
    a.name.eq_ignore_ascii_case(&b.name)
        && a.clock_rate == b.clock_rate
        && fragments(a) == fragments(b)
}

/// Makes a peer's `answer` one that can be read as its next offer. It gets the m-lines of the bridge's `offer`
/// that it has left out, and port 0 on those that break the offer's terms.
pub fn fit_answer(answer: &Description, offer: &Description) -> Description {
    let mut unused = Vec::from_iter(&answer.media);
    let mut fit = |offered: &Media| {
        let is_same = |line: &&Media| line.media.eq_ignore_ascii_case(&offered.media);
        let found = unused.iter().position(is_same).map(|at| unused.remove(at));
        // The bridge's key is only of use under the suite that it was offered for.
        let has_offered_suite = |line: &Media| {
            let suite = |media: &Media| Some(media.chosen_crypto()?.suite.clone());
            !offered.is_secure() || suite(line) == suite(offered)
        };
        let is_sound = |line: &&Media| {
            offered.port != 0 && line.is_secure() == offered.is_secure() && has_offered_suite(line)
        };
        let Some(line) = found.filter(is_sound).or(found.filter(|it| it.kind().is_none())) else {
            return Media { port: 0, ..offered.clone() };
        };
        let mut line = Media { content: offered.content.clone(), ..line.clone() };
        line.rtcp_mux &= offered.rtcp_mux;
        // An answer may leave out the `a=rtpmap` of a number that it takes from the offer.
        for format in line.formats.iter_mut().filter(|format| format.name.is_empty()) {
            if let Some(own) =
                offered.formats.iter().find(|it| it.payload_type == format.payload_type)
            {
                (format.name, format.clock_rate, format.channels) =
                    (own.name.clone(), own.clock_rate, own.channels);
            }
        }
        line
    };
    Description { media: offer.media.iter().map(&mut fit).collect(), ..answer.clone() }
}
