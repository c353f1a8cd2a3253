//! The attributes of ICE (RFC 8839), DTLS (RFC 8842) and SDES (RFC 4568).

use std::fmt::{self, Display, Formatter};
use std::net::SocketAddr;

use base64::engine::general_purpose::{GeneralPurpose, NO_PAD};
use base64::{Engine, alphabet};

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

/// The suites that the bridge takes, with the bytes of master key and salt in each. FreeSWITCH spells
/// those of RFC 6188 as AES_CM_256.
const KEY_LENGTHS: [(&str, usize); 8] = [
    ("AEAD_AES_128_GCM", 28),
    ("AEAD_AES_256_GCM", 44),
    ("AES_CM_128_HMAC_SHA1_80", 30),
    ("AES_CM_128_HMAC_SHA1_32", 30),
    ("AES_256_CM_HMAC_SHA1_80", 46),
    ("AES_256_CM_HMAC_SHA1_32", 46),
    ("AES_CM_256_HMAC_SHA1_80", 46),
    ("AES_CM_256_HMAC_SHA1_32", 46),
];

/// Each key of a line costs a key schedule. Devices list one or two.
const MAX_KEYS: usize = 16;

/// RFC 4568 section 6.1.
const MAX_MKI_BYTES: usize = 128;

/// Devices differ on what they leave in the bits that fill the last character.
const BASE64: GeneralPurpose =
    GeneralPurpose::new(&alphabet::STANDARD, NO_PAD.with_decode_allow_trailing_bits(true));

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

/// What a usable `a=crypto` says. It has no `Debug`, so that it cannot reach a log.
#[non_exhaustive]
pub struct KeyParameters<'a> {
    /// At least one. Several all have an MKI, of one length.
    pub keys: Vec<InlineKey<'a>>,
    /// `UNENCRYPTED_SRTCP`, which holds for both directions.
    pub unencrypted_rtcp: bool,
}

/// `inline:KEY|LIFETIME|MKI:LENGTH`. Keeping to the lifetime is the sender's business.
#[non_exhaustive]
pub struct InlineKey<'a> {
    /// The master key, then the salt.
    pub bytes: Vec<u8>,
    /// The master key identifier, as packets carry it. Empty if they carry none.
    pub mki: Vec<u8>,
    base64: &'a str,
}

impl<'a> InlineKey<'a> {
    fn parse(info: &'a str) -> Option<Self> {
        let mut fields = info.split('|');
        // Devices differ on whether they pad.
        let base64 = fields.next()?.trim_end_matches('=');
        let mki = fields.find_map(|field| field.split_once(':'));
        let mki = mki.map_or(Some(Vec::new()), |(value, len)| mki_bytes(value, len))?;
        Some(Self { bytes: BASE64.decode(base64).ok()?, mki, base64 })
    }
}

fn mki_bytes(value: &str, len: &str) -> Option<Vec<u8>> {
    let len = len.parse().ok().filter(|len| (1..=MAX_MKI_BYTES).contains(len))?;
    let mut bytes = vec![0; MAX_MKI_BYTES];
    bytes.extend(value.parse::<u128>().ok()?.to_be_bytes());
    let mki = bytes.split_off(bytes.len() - len);
    bytes.iter().all(|byte| *byte == 0).then_some(mki)
}

impl Crypto {
    /// The first key in base64 without padding, if the bridge can use this line.
    pub fn key(&self) -> Option<&str> {
        Some(self.key_parameters()?.keys.first()?.base64)
    }

    /// What the line says, if the bridge can use it. Hints, optional parameters and defaults that are
    /// spelt out are passed over. Any other parameter changes how packets are protected, and so rules
    /// the line out (RFC 4568 section 6.3.7).
    pub fn key_parameters(&self) -> Option<KeyParameters<'_>> {
        let (_, key_len) =
            KEY_LENGTHS.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(&self.suite))?;
        let (mut keys, mut unencrypted_rtcp) = (Vec::new(), false);
        for word in self.parameters.split([' ', '\t', ';']).filter(|word| !word.is_empty()) {
            match word.to_ascii_uppercase().as_str() {
                key if key.starts_with("INLINE:") && keys.len() < MAX_KEYS => {
                    keys.push(InlineKey::parse(word.split_once(':')?.1)?);
                }
                "UNENCRYPTED_SRTCP" => unencrypted_rtcp = true,
                "KDR=0" | "FEC_ORDER=FEC_SRTP" => {}
                hint if hint.starts_with("WSH=") || hint.starts_with('-') => {}
                _ => return None,
            }
        }
        let mki_len = keys.first()?.mki.len();
        let is_sound = |(index, key): (usize, &InlineKey<'_>)| {
            let is_distinct = keys[..index].iter().all(|earlier| earlier.mki != key.mki);
            key.bytes.len() == key_len && key.mki.len() == mki_len && is_distinct
        };
        keys.iter().enumerate().all(is_sound).then_some(KeyParameters { keys, unencrypted_rtcp })
    }
}

impl super::Media {
    /// Whether it asks for SRTP. `a=crypto` under RTP/AVP is ignored, as RFC 4568 has it.
    pub fn is_secure(&self) -> bool {
        self.protocol.to_ascii_uppercase().contains("SAVP")
    }

    /// The `a=crypto` that an answer takes: the first that the bridge can use. A line with a 32-bit
    /// tag, with RTCP in the clear or with an MKI is taken only for want of one without.
    pub fn chosen_crypto(&self) -> Option<&Crypto> {
        let usable = self.crypto.iter().filter_map(|line| Some((line, line.key_parameters()?)));
        let best = usable.min_by_key(|(line, parameters)| {
            let has_mki = parameters.keys.iter().any(|key| !key.mki.is_empty());
            (line.suite.ends_with("_32"), parameters.unencrypted_rtcp, has_mki)
        });
        best.map(|(line, _)| line)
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
