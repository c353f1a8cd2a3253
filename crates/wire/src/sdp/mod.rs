//! Session descriptions (RFC 8866), reduced to what a bridge acts on.
//!
//! One [`Description`] type is read from offers and written as answers. Attributes that may stand
//! at session level are copied down into each [`Media`].

mod attributes;
mod feedback;
mod floor;
mod fmtp;
mod formats;
mod lines;
mod m_line;
mod parse;
mod security;
mod values;
mod write;

use std::net::IpAddr;
use std::time::Duration;

pub use feedback::FeedbackSet;
pub use floor::{Connection, Floor, FloorControl, FloorRole};
pub use parse::{Error, MAX_MEDIA};
pub use security::{
    Candidate, Crypto, Fingerprint, IceCredentials, InlineKey, KeyParameters, Setup,
};

use crate::bfcp::Transport;
use crate::codec::{Codec, Kind};
use crate::{Bitrate, Ssrc};

/// An offer or an answer.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Description {
    /// The session id of the `o=` line, where it is a number.
    pub session_id: u64,
    /// The version of the `o=` line.
    pub version: u64,
    /// The session-level `b=` lines.
    pub bandwidth: Bandwidth,
    /// The mids of the first `a=group:BUNDLE` (RFC 9143).
    pub bundle: Vec<String>,

    /// `a=ice-lite`.
    pub ice_lite: bool,
    /// The m-lines, in order.
    pub media: Vec<Media>,
}

/// One m-line and its attributes.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Media {
    /// `audio`, `video`, `application` and so on.
    pub media: String,
    /// The RTP port; 0 rejects the m-line.
    pub port: u16,
    /// `RTP/AVPF` and so on.
    pub protocol: String,
    /// The payload formats, in order of preference.
    pub formats: Vec<Format>,
    /// The format list as text, written where there are no `formats`.
    pub format_list: String,
    /// The `c=` address.
    pub address: Option<Host>,
    /// `a=rtcp` (RFC 3605).
    pub rtcp: Option<(u16, Option<Host>)>,
    /// `a=rtcp-mux` (RFC 5761).
    pub rtcp_mux: bool,
    /// `a=rtcp-rsize` (RFC 5506).
    pub rtcp_rsize: bool,
    /// `a=rtcp-xr:rcvr-rtt` (RFC 3611).
    pub receiver_rtt: bool,
    /// Which way media flows, as the author sees it.
    pub direction: Direction,
    /// `a=mid` (RFC 5888).
    pub mid: Option<String>,
    /// The media-level `b=` lines.
    pub bandwidth: Bandwidth,
    /// `a=extmap` (RFC 8285).
    pub extensions: Vec<ExtensionMap>,
    /// `a=content` (RFC 4796): tokens in lower case, with commas between them.
    pub content: Option<String>,
    /// `a=label` (RFC 4574).
    pub label: Option<String>,
    /// `a=x-fallback-for`: the mid of an m-line whose video this one carries in another codec, on demand.
    /// `a=group:FID` may not be used for codecs that are sent at once (RFC 5888 section 8.5.1).
    /// Read, but not written.
    pub fallback_for: Option<String>,
    /// The labels of the streams that a BFCP line's floors govern (RFC 8856). Read, but not written.
    pub floor_labels: Vec<String>,
    /// The attributes of a BFCP line. They are written on no other.
    pub floor_control: FloorControl,
    /// `a=ptime`: how much sound the author would like in each packet.
    pub ptime: Option<Duration>,
    /// `a=maxptime`: the most sound that the author takes in one packet.
    pub max_ptime: Option<Duration>,
    /// `a=ssrc` with its CNAME (RFC 5576).
    pub ssrcs: Vec<(Ssrc, String)>,
    /// `a=ssrc-group:FID`: a stream and that of its resends.
    pub resend_groups: Vec<(Ssrc, Ssrc)>,
    /// `a=ssrc-group:SIM`: the encodings of one source.
    pub simulcast_group: Vec<Ssrc>,
    /// The rids that the author sends as simulcast (RFC 8853).
    pub sent_rids: Vec<String>,
    /// The rids that the author receives as simulcast. Written, but not read.
    pub received_rids: Vec<String>,
    /// `a=msid` (RFC 8830).
    pub msid: Option<String>,
    /// `a=bundle-only`: port 0 is then no rejection.
    pub bundle_only: bool,
    /// The ICE credentials; empty without ICE.
    pub ice: IceCredentials,
    /// The host candidates.
    pub candidates: Vec<Candidate>,
    /// The fingerprints of the DTLS certificate.
    pub fingerprints: Vec<Fingerprint>,
    /// The DTLS role, or who opens a TCP connection.
    pub setup: Option<Setup>,
    /// The SDES keys, best first.
    pub crypto: Vec<Crypto>,
}

impl Media {
    /// Whether the author has given the m-line up.
    pub fn is_rejected(&self) -> bool {
        self.port == 0 && !self.bundle_only
    }

    /// Whether this is a BFCP line, over any transport.
    pub fn is_bfcp(&self) -> bool {
        self.protocol.rsplit('/').next().is_some_and(|last| last.eq_ignore_ascii_case("BFCP"))
    }

    /// What carries a BFCP line. It is `None` for BFCP over TLS or DTLS, and for any other line.
    pub fn bfcp_transport(&self) -> Option<Transport> {
        match self.protocol.to_ascii_uppercase().as_str() {
            "UDP/BFCP" => Some(Transport::Udp),
            "TCP/BFCP" => Some(Transport::Tcp),
            _ => None,
        }
    }

    /// Audio, video, or neither.
    pub fn kind(&self) -> Option<Kind> {
        [Kind::Audio, Kind::Video].into_iter().find(|k| k.name().eq_ignore_ascii_case(&self.media))
    }
}

/// The address in a `c=` line.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Host {
    /// An IP address.
    Ip(IpAddr),
    /// Anything else.
    Name(String),
}

/// One `a=extmap` line.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ExtensionMap {
    /// The id in packets.
    pub id: u16,
    /// Which way the extension flows, as the author sees it.
    pub direction: Direction,
    /// The extension's name.
    pub uri: String,
}

/// One payload type with its `a=rtpmap`, `a=fmtp` and `a=rtcp-fb` lines.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Format {
    /// The number in packets.
    pub payload_type: u8,
    /// The encoding name; empty for a dynamic type without `a=rtpmap`.
    pub name: String,
    /// Ticks in a second.
    pub clock_rate: u32,
    /// Audio channels, where stated.
    pub channels: Option<u8>,
    /// The parameters of `a=fmtp`, with semicolons between them.
    pub parameters: String,
    /// The feedback for this type, that under `*` included.
    pub feedback: FeedbackSet,
}

impl Format {
    /// `codec` under `payload_type`, with no parameters and no feedback.
    pub fn new(codec: Codec, payload_type: u8) -> Self {
        Self {
            payload_type,
            name: codec.name().to_owned(),
            clock_rate: codec.clock_rate(),
            // RFC 7587 has Opus always declare two channels.
            channels: (codec == Codec::Opus).then_some(2),
            ..Self::default()
        }
    }

    /// The codec, if the bridge carries it at this clock rate and channel count.
    pub fn codec(&self) -> Option<Codec> {
        Codec::from_name(&self.name).filter(|&codec| {
            codec.clock_rate() == self.clock_rate
                && (codec == Codec::Opus || self.channels.unwrap_or(1) == 1)
        })
    }

    /// The value of one `name=value` parameter.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        let mut pairs = self.parameters.split(';').filter_map(|pair| pair.split_once('='));
        pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }
}

/// The `b=` lines of one level.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Bandwidth {
    /// `b=AS`, which counts headers down to IP.
    pub application: Option<Bitrate>,
    /// `b=TIAS`, which counts payload only (RFC 3890).
    pub payload: Option<Bitrate>,
    /// `b=RS`, the RTCP bandwidth of senders (RFC 3556).
    pub rtcp_senders: Option<Bitrate>,
    /// `b=RR`, the RTCP bandwidth of receivers (RFC 3556).
    pub rtcp_receivers: Option<Bitrate>,
}

impl Bandwidth {
    /// The most that the author wants to receive. Zero is what some devices write for "not set".
    pub fn limit(&self) -> Option<Bitrate> {
        [self.application, self.payload].into_iter().flatten().filter(|rate| rate.0 > 0).min()
    }
}

/// Which way media flows.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[allow(missing_docs)]
pub enum Direction {
    #[default]
    SendRecv,
    SendOnly,
    RecvOnly,
    Inactive,
}

impl Direction {
    const ALL: [Self; 4] = [Self::SendRecv, Self::SendOnly, Self::RecvOnly, Self::Inactive];

    /// The direction of an author who does or does not send and receive.
    pub fn new(sends: bool, receives: bool) -> Self {
        match (sends, receives) {
            (true, true) => Self::SendRecv,
            (true, false) => Self::SendOnly,
            (false, true) => Self::RecvOnly,
            (false, false) => Self::Inactive,
        }
    }

    /// Whether the author sends.
    pub fn sends(self) -> bool {
        matches!(self, Self::SendRecv | Self::SendOnly)
    }

    /// Whether the author receives.
    pub fn receives(self) -> bool {
        matches!(self, Self::SendRecv | Self::RecvOnly)
    }

    /// The same flow as the other side sees it.
    #[must_use]
    pub fn reversed(self) -> Self {
        Self::new(self.receives(), self.sends())
    }

    fn name(self) -> &'static str {
        match self {
            Self::SendRecv => "sendrecv",
            Self::SendOnly => "sendonly",
            Self::RecvOnly => "recvonly",
            Self::Inactive => "inactive",
        }
    }

    fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|direction| direction.name().eq_ignore_ascii_case(name))
    }
}
