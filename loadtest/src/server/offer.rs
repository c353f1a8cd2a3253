//! A participant's offer, written as a browser's is.

use std::net::UdpSocket;

use anyhow::{Context, Result, ensure};
use trestle_transport::srtp::{MasterKey, Profile};
use trestle_transport::{ice, sdes};
use trestle_wire::Ssrc;
use trestle_wire::payload::Kind;
use trestle_wire::rtp::Extension;
use trestle_wire::sdp::{Description, Direction, IceCredentials};

use super::negotiate::{Network, agreed_terms, media_address};
use crate::media::camera::{RIDS, ssrcs};
use crate::media::{OPUS, RTX, VP8};
use crate::peer::security::Keys;
use crate::peer::{Peer, video_ssrc};
use crate::scenario::{Group, LegKind, Video};

const VIDEO_FEEDBACK: [&str; 6] =
    ["nack", "nack pli", "ccm fir", "ccm lrr", "ccm tstr", "ccm tmmbr"];

struct Line {
    kind: Kind,
    direction: Direction,
}

pub(crate) struct Offer<'a> {
    group: &'a Group,
    network: &'a Network,
    lines: Vec<Line>,
    /// One for WebRTC, and otherwise one for each line.
    sockets: Vec<(UdpSocket, MasterKey)>,
    ssrc: Ssrc,
    ice: IceCredentials,
}

impl<'a> Offer<'a> {
    pub(crate) fn new(group: &'a Group, network: &'a Network) -> Result<Self> {
        let of_kind = |kind, sends: bool, slots: usize| {
            let direction = move |n| Direction::new(sends && n == 0, n < slots);
            (0..slots.max(sends.into())).map(move |n| Line { kind, direction: direction(n) })
        };
        let lines: Vec<_> = of_kind(Kind::Audio, group.audio, group.audio_slots)
            .chain(of_kind(Kind::Video, group.video.is_some(), group.video_slots))
            .collect();
        let count = if group.leg == LegKind::Webrtc { 1 } else { lines.len() };
        let socket = |_| Ok((network.bind()?, MasterKey::random(Profile::Aes128Gcm)));
        let sockets = (0..count).map(socket).collect::<Result<_>>()?;
        let (ssrc, ice) = (Ssrc(fastrand::u32(..)), ice::new_credentials(""));
        Ok(Self { group, network, lines, sockets, ssrc, ice })
    }

    /// The indices of the m-lines that receive video.
    pub(crate) fn video_slots(&self) -> Vec<usize> {
        let watches = |line: &Line| line.kind == Kind::Video && line.direction.receives();
        (0..self.lines.len()).filter(|index| watches(&self.lines[*index])).collect()
    }

    pub(crate) fn sdp(&self) -> Result<String> {
        let ip = self.network.local;
        let address = format!("IN IP{} {ip}", if ip.is_ipv4() { 4 } else { 6 });
        let mut sdp = format!("v=0\r\no=- 1 1 {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\n");
        if self.group.leg == LegKind::Webrtc {
            let mids: Vec<_> = (0..self.lines.len()).map(|mid| mid.to_string()).collect();
            sdp += &format!("a=group:BUNDLE {}\r\n", mids.join(" "));
        }
        for (index, line) in self.lines.iter().enumerate() {
            let (place, mut attributes) = self.transport(index)?;
            let formats = match line.kind {
                Kind::Audio => OPUS.to_string(),
                Kind::Video => format!("{VP8} {RTX}"),
            };
            sdp += &format!("m={} {place} {formats}\r\n", line.kind.name());
            attributes.extend([format!("mid:{index}"), "rtcp-mux".into(), "rtcp-rsize".into()]);
            attributes.extend(self.media(line));
            sdp.extend(attributes.iter().map(|attribute| format!("a={attribute}\r\n")));
        }
        Ok(sdp)
    }

    /// The port and protocol of an m-line, and the attributes that secure it.
    fn transport(&self, index: usize) -> Result<(String, Vec<String>)> {
        let port = || self.sockets[index].0.local_addr().map(|address| address.port());
        Ok(match self.group.leg {
            LegKind::Plain => (format!("{} RTP/AVPF", port()?), Vec::new()),
            LegKind::Sdes => {
                let key = sdes::write(1, &self.sockets[index].1);
                let crypto = format!("crypto:{} {} {}", key.tag, key.suite, key.parameters);
                (format!("{} RTP/SAVPF", port()?), vec![crypto])
            }
            LegKind::Webrtc => {
                let attributes = vec![
                    format!("ice-ufrag:{}", self.ice.ufrag),
                    format!("ice-pwd:{}", self.ice.password),
                    format!("fingerprint:{}", self.network.identity.fingerprint()),
                    "setup:actpass".into(),
                ];
                ("9 UDP/TLS/RTP/SAVPF".into(), attributes)
            }
        })
    }

    fn media(&self, &Line { kind, direction }: &Line) -> Vec<String> {
        let webrtc = self.group.leg == LegKind::Webrtc;
        let transport_cc = webrtc && !self.group.no_transport_cc;
        let mut attributes = vec![match direction {
            Direction::SendOnly => "sendonly".to_owned(),
            Direction::RecvOnly => "recvonly".to_owned(),
            _ => "sendrecv".to_owned(),
        }];
        let offered =
            Extension::ALL.into_iter().zip(1..).filter(|(extension, _)| match extension {
                Extension::AudioLevel => kind == Kind::Audio,
                Extension::Rid | Extension::RepairedRid => kind == Kind::Video,
                Extension::Mid => webrtc,
                Extension::TransportNumber => transport_cc,
                Extension::SendTime => false,
            });
        attributes
            .extend(offered.map(|(extension, id)| format!("extmap:{id} {}", extension.uri())));
        let format = if kind == Kind::Audio { OPUS } else { VP8 };
        if kind == Kind::Audio {
            attributes.push(format!("rtpmap:{OPUS} opus/48000/2"));
        } else {
            attributes.push(format!("rtpmap:{VP8} VP8/90000"));
            attributes.extend(VIDEO_FEEDBACK.map(|name| format!("rtcp-fb:{VP8} {name}")));
            attributes.extend([format!("rtpmap:{RTX} rtx/90000"), format!("fmtp:{RTX} apt={VP8}")]);
        }
        attributes.extend(transport_cc.then(|| format!("rtcp-fb:{format} transport-cc")));
        let declare = |ssrc| format!("ssrc:{ssrc} cname:load-{}", self.ssrc);
        match (kind, self.group.video) {
            _ if !direction.sends() => {}
            (Kind::Audio, _) => attributes.push(declare(self.ssrc)),
            (Kind::Video, Some(Video::Simulcast)) => {
                attributes.extend(RIDS.map(|rid| format!("rid:{rid} send")));
                attributes.push(format!("simulcast:send {}", RIDS.join(";")));
            }
            (Kind::Video, _) => {
                let (own, resends) = ssrcs(video_ssrc(self.ssrc), 0);
                attributes.push(format!("ssrc-group:FID {own} {resends}"));
                attributes.extend([declare(own), declare(resends)]);
            }
        }
        attributes
    }

    /// Connects the sockets to where the answer says.
    pub(crate) fn accept(self, answer: &Description) -> Result<Vec<Peer>> {
        let whole = answer.media.len() == self.lines.len();
        ensure!(whole && answer.media.iter().all(|m| m.port != 0), "the answer rejects an m-line");
        let span = self.lines.len() / self.sockets.len();
        let peer = |(first, (socket, key)): (usize, (UdpSocket, MasterKey))| {
            let media = &answer.media[first..first + span];
            let sent_on = |kind| {
                let sends = |line: &Line| line.kind == kind && line.direction.sends();
                (first..first + span).find(|at| sends(&self.lines[*at])).map(|at| at.to_string())
            };
            let mut terms = agreed_terms(media, self.ssrc);
            terms.audio = sent_on(Kind::Audio);
            terms.video = sent_on(Kind::Video).zip(self.group.video);
            match self.group.leg {
                LegKind::Plain => {}
                LegKind::Sdes => {
                    let remote = media[0].crypto.first().and_then(sdes::read);
                    terms.keys = Some(Keys::new(&key, &remote.context("the answer has no key")?));
                }
                LegKind::Webrtc => {
                    terms.handshake = Some(self.network.handshake(&self.ice, &media[0])?)
                }
            }
            self.network.connect(&socket, media_address(&media[0], self.network.local)?)?;
            Ok(Peer::new(socket, terms))
        };
        (0..).step_by(span).zip(self.sockets).map(peer).collect()
    }
}
