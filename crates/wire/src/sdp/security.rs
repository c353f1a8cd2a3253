//! The attributes of ICE (RFC 8839), DTLS (RFC 8842) and SDES (RFC 4568).

use std::fmt::{self, Display, Formatter};
use std::net::SocketAddr;

/// `a=ice-ufrag` and `a=ice-pwd`.
#[derive(Clone, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct IceCredentials {
    pub ufrag: String,
    pub password: String,
}

impl fmt::Debug for IceCredentials {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.debug_struct("IceCredentials").field("ufrag", &self.ufrag).finish_non_exhaustive()
    }
}

/// `a=candidate`, of type host.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Candidate {
    /// Where.
    pub address: SocketAddr,
    /// Passive TCP (RFC 6544) rather than UDP.
    pub tcp: bool,
    /// Higher is better.
    pub priority: u32,
}

impl Candidate {
    /// `None` for any other kind of candidate, which an ICE-lite agent has no use for.
    pub(super) fn parse(value: &str) -> Option<Self> {
        let words: Vec<_> = value.split_whitespace().collect();
        let [_, "1", protocol, priority, ip, port, "typ", "host", ..] = words[..] else {
            return None;
        };
        Some(Self {
            address: SocketAddr::new(ip.parse().ok()?, port.parse().ok()?),
            tcp: protocol.eq_ignore_ascii_case("tcp"),
            priority: priority.parse().ok()?,
        })
    }
}

impl Display for Candidate {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { address, priority, .. } = self;
        let (protocol, kind) = if self.tcp { ("tcp", " tcptype passive") } else { ("udp", "") };
        // No two of one agent's candidates share a priority, so it serves as the foundation.
        write!(
            f,
            "{priority} 1 {protocol} {priority} {} {} typ host{kind}",
            address.ip(),
            address.port()
        )
    }
}

/// `a=fingerprint`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fingerprint {
    /// The hash function, in lower case.
    pub algorithm: String,
    /// The hash of the certificate.
    pub digest: Vec<u8>,
}

impl Fingerprint {
    pub(super) fn parse(algorithm: &str, digest: &str) -> Option<Self> {
        let digest = digest
            .split(':')
            .map(|byte| u8::from_str_radix(byte, 16).ok())
            .collect::<Option<_>>()?;
        Some(Self { algorithm: algorithm.to_ascii_lowercase(), digest })
    }
}

impl Display for Fingerprint {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let bytes: Vec<_> = self.digest.iter().map(|byte| format!("{byte:02X}")).collect();
        write!(f, "{} {}", self.algorithm, bytes.join(":"))
    }
}

/// `a=setup`: who starts the handshake.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Setup {
    Active,
    Passive,
    Either,
}

impl Setup {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Passive => "passive",
            Self::Either => "actpass",
        }
    }

    pub(super) fn from_name(name: &str) -> Option<Self> {
        [Self::Active, Self::Passive, Self::Either]
            .into_iter()
            .find(|s| s.name().eq_ignore_ascii_case(name))
    }
}

/// The suites that the bridge takes, with the bytes of master key and salt in each.
const KEY_LENGTHS: [(&str, usize); 3] =
    [("AEAD_AES_128_GCM", 28), ("AEAD_AES_256_GCM", 44), ("AES_CM_128_HMAC_SHA1_80", 30)];

/// `a=crypto`.
#[derive(Clone, PartialEq, Eq)]
pub struct Crypto {
    /// Ties an answer's line to the offer's.
    pub tag: u32,
    /// The name of the cipher suite.
    pub suite: String,
    /// The key, and whatever parameters follow it.
    pub parameters: String,
}

impl Crypto {
    /// The key in base64 without padding, if the bridge can use this line. A lifetime and a window
    /// size hint are passed over. Any other parameter changes how packets are protected, and so rules
    /// the line out.
    pub fn key(&self) -> Option<&str> {
        let (_, bytes) = KEY_LENGTHS.into_iter().find(|(name, _)| *name == self.suite)?;
        let mut words = self.parameters.split_whitespace();
        let inline =
            words.next()?.strip_prefix("inline:").filter(|keys| !keys.contains([':', ';']))?;
        // Devices differ on whether they pad.
        let key = inline.split('|').next()?.trim_end_matches('=');
        let is_base64 =
            key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/".contains(&byte));
        let harmless =
            |word: &str| word.starts_with("WSH=") || word.starts_with('-') || word == "KDR=0";
        (is_base64 && key.len() == (bytes * 4).div_ceil(3) && words.all(harmless)).then_some(key)
    }
}

impl super::Media {
    /// Whether it asks for SRTP. `a=crypto` under RTP/AVP is ignored, as RFC 4568 has it.
    pub fn is_secure(&self) -> bool {
        self.protocol.to_ascii_uppercase().contains("SAVP")
    }

    /// The `a=crypto` that an answer takes: the first that the bridge can use.
    pub fn chosen_crypto(&self) -> Option<&Crypto> {
        self.crypto.iter().find(|line| line.key().is_some())
    }
}

impl fmt::Debug for Crypto {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.debug_struct("Crypto")
            .field("tag", &self.tag)
            .field("suite", &self.suite)
            .finish_non_exhaustive()
    }
}
