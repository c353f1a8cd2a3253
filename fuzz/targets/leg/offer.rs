//! The offers of a wild leg. A flag leaves something out, so that zeros make the richest offer.

use arbitrary::Arbitrary;
use trestle_fuzz::input::{Magnitude, Rare, pick};
use trestle_wire::Ssrc;
use trestle_wire::payload::{Codec, Kind};
use trestle_wire::rtp::Extension;

pub const MAX_LINES: usize = 4;

const FEEDBACK: [&str; 12] = [
    "nack",
    "nack pli",
    "nack sli",
    "ack rpsi",
    "nack rpsi",
    "ccm fir",
    "ccm lrr",
    "ccm tstr",
    "ccm tmmbr",
    "ccm vbcm 1 2 5",
    "goog-remb",
    "transport-cc",
];

#[derive(Debug, Arbitrary)]
pub struct Offer {
    webrtc: bool,
    /// Video, audio, and perhaps more of either.
    lines: [Line; 2],
    more: Option<[Line; 2]>,
}

#[derive(Debug, Arbitrary)]
struct Line {
    only_codec: Rare<u8>,
    direction: Rare<u8>,
    no_feedback: Rare<u16>,
    no_extensions: Rare<u8>,
    no_resends: bool,
    no_parity: bool,
    encodings: Encodings,
    oddities: [Rare<(Oddity, Magnitude)>; 2],
}

#[derive(Debug, Arbitrary)]
enum Encodings {
    Undeclared,
    Declared,
    Rids,
    Group,
}

#[derive(Debug, Arbitrary)]
enum Oddity {
    Rejected,
    OtherKind,
    Renumbered,
    Slides,
    SingleNalUnits,
    Bandwidth,
    RtcpBandwidth,
    ReportInterval,
    PacketRate,
    FrameRate,
    FrameSize,
}

/// The SSRCs of an encoding and of its resends.
pub fn ssrcs(line: usize, encoding: u8) -> [Ssrc; 2] {
    [100, 200].map(|base| Ssrc(base + 10 * line as u32 + u32::from(encoding)))
}

impl Offer {
    pub fn text(&self) -> String {
        let lines = self.lines.iter().chain(self.more.iter().flatten()).enumerate();
        let media = lines.flat_map(|(index, line)| line.text(index, self.webrtc));
        media.fold("a=group:BUNDLE 0 1 2 3\n".into(), |text, line| text + &line + "\n")
    }
}

impl Line {
    fn text(&self, index: usize, webrtc: bool) -> Vec<String> {
        let (mut port, mut video, mut first_type) = (5000, index.is_multiple_of(2), 96);
        let (mut lines, mut parameters) = (Vec::new(), String::from("packetization-mode=1"));
        for (oddity, number) in self.oddities.iter().filter_map(|oddity| oddity.0.as_ref()) {
            let number = number.get();
            match oddity {
                Oddity::Rejected => port = 0,
                Oddity::OtherKind => video = !video,
                Oddity::Renumbered => first_type = 97,
                Oddity::Slides => lines.push("a=content:slides".into()),
                Oddity::SingleNalUnits => parameters = "profile-level-id=42e00a".into(),
                Oddity::Bandwidth => lines.push(format!("b=TIAS:{number}")),
                Oddity::RtcpBandwidth => lines.push(format!("b=RS:{number}\nb=RR:{number}")),
                Oddity::ReportInterval => {
                    lines.push(format!("a=rtcp-fb:* trr-int {}", number as u32))
                }
                Oddity::PacketRate => lines.push(format!("a=rtcp-fb:* ccm tmmbr smaxpr={number}")),
                Oddity::FrameRate => parameters += &format!(";max-fr={}", number as u32),
                Oddity::FrameSize => parameters += &format!(";max-fs={}", number as u32),
            }
        }
        let kind = if video { Kind::Video } else { Kind::Audio };
        let formats = self.formats(kind, &parameters, first_type);
        let mut list = String::new();
        for (number, name, parameters) in formats {
            list += &format!(" {number}");
            lines.push(format!("a=rtpmap:{number} {name}\na=fmtp:{number} {parameters}"));
        }
        let protocol = if webrtc { "UDP/TLS/RTP/SAVPF" } else { "RTP/AVP" };
        lines.insert(0, format!("m={} {port} {protocol}{list}", kind.name()));
        lines.push(format!("a=mid:{index}"));
        lines.extend(self.attributes(index));
        lines
    }

    /// Each one's payload type, name and parameters.
    fn formats(&self, kind: Kind, parameters: &str, first_type: u8) -> Vec<(u8, String, String)> {
        let mut codecs: Vec<_> =
            Codec::ALL.into_iter().filter(|codec| codec.kind() == kind).collect();
        if let Some(choice) = self.only_codec.0 {
            codecs = Vec::from_iter(pick(&codecs, choice).copied());
        }
        let parity =
            ["red", "ulpfec"].into_iter().filter(|_| !self.no_parity).map(|name| (name, 90_000));
        let names = codecs.iter().map(|codec| (codec.name(), codec.clock_rate())).chain(parity);
        let mut formats = Vec::new();
        for ((name, rate), number) in names.zip((first_type..).step_by(2)) {
            formats.push((number, format!("{name}/{rate}"), parameters.into()));
            if !self.no_resends {
                formats.push((number + 1, format!("rtx/{rate}"), format!("apt={number}")));
            }
        }
        formats
    }

    fn attributes(&self, index: usize) -> Vec<String> {
        let direction =
            self.direction.0.and_then(|way| pick(&["sendonly", "recvonly", "inactive"], way));
        let mut lines = Vec::from_iter(direction.map(|name| format!("a={name}")));
        let feedback = FEEDBACK.map(|value| format!("a=rtcp-fb:* {value}")).into_iter();
        let feedback = feedback.chain(["a=rtcp-rsize", "a=rtcp-xr:rcvr-rtt=all"].map(String::from));
        lines.extend(without(feedback, self.no_feedback.0.unwrap_or(0)));
        let extensions =
            Extension::ALL.map(|own| format!("a=extmap:{} {}", own as u8 + 1, own.uri()));
        lines.extend(without(extensions.into_iter(), self.no_extensions.0.unwrap_or(0).into()));
        let [[low, resends], [middle, _], [high, _]] =
            [0, 1, 2].map(|encoding| ssrcs(index, encoding));
        lines.extend(match self.encodings {
            Encodings::Undeclared => None,
            Encodings::Declared => Some(format!("a=ssrc-group:FID {low} {resends}")),
            Encodings::Rids => Some("a=simulcast:send 0;1;2".into()),
            Encodings::Group => Some(format!("a=ssrc-group:SIM {low} {middle} {high}")),
        });
        lines
    }
}

fn without(lines: impl Iterator<Item = String>, mask: u16) -> impl Iterator<Item = String> {
    lines.zip(0..).filter(move |(_, bit)| mask >> bit & 1 == 0).map(|(line, _)| line)
}
