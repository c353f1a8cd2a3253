//! SRTP keys in SDP (RFC 4568).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use trestle_wire::sdp::{Crypto, Media};

use crate::srtp::{MasterKey, Profile, Secret};

/// Of two names for one profile, the registered one is first.
const SUITES: [(&str, Profile); 8] = [
    ("AEAD_AES_128_GCM", Profile::Aes128Gcm),
    ("AEAD_AES_256_GCM", Profile::Aes256Gcm),
    ("AES_CM_128_HMAC_SHA1_80", Profile::Aes128CmSha1_80),
    ("AES_CM_128_HMAC_SHA1_32", Profile::Aes128CmSha1_32),
    ("AES_256_CM_HMAC_SHA1_80", Profile::Aes256CmSha1_80),
    ("AES_256_CM_HMAC_SHA1_32", Profile::Aes256CmSha1_32),
    ("AES_CM_256_HMAC_SHA1_80", Profile::Aes256CmSha1_80),
    ("AES_CM_256_HMAC_SHA1_32", Profile::Aes256CmSha1_32),
];

/// None of an m-line's keys can be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "has no a=crypto that the bridge can use: it takes AEAD_AES_128_GCM, AEAD_AES_256_GCM, \
     AES_CM_128_HMAC_SHA1_80 or _32 and AES_256_CM_HMAC_SHA1_80 or _32, with inline keys of the \
     suite's length, and without UNENCRYPTED_SRTP, UNAUTHENTICATED_SRTP or a key derivation rate"
)]
pub struct NoKey;

/// The keys of one m-line.
#[derive(Clone)]
pub struct Keys {
    /// The bridge's.
    pub local: MasterKey,
    /// The peer's.
    pub remote: MasterKey,
}

/// Whether an m-line asks for SRTP. `a=crypto` under RTP/AVP is ignored, as RFC 4568 has it.
pub fn is_secure(media: &Media) -> bool {
    media.is_secure()
}

/// Takes the chosen key of `offered`, and puts the bridge's in `answer`. That stays the one in the
/// `previous` answer if the suite does, since a peer may miss a change. It needs no MKI, which each
/// side declares for its own packets.
pub fn answer(
    offered: &Media,
    previous: Option<&Media>,
    answer: &mut Media,
) -> Result<Keys, NoKey> {
    let line = offered.chosen_crypto().ok_or(NoKey)?;
    let remote = read(line).ok_or(NoKey)?;
    let kept = previous.and_then(|previous| read(previous.crypto.first()?));
    let kept = kept.filter(|key| key.profile() == remote.profile());
    let mut local = kept.unwrap_or_else(|| MasterKey::random(remote.profile()));
    local.encrypts_rtcp = remote.encrypts_rtcp;
    answer.crypto = vec![Crypto { suite: line.suite.clone(), ..write(line.tag, &local) }];
    Ok(Keys { local, remote })
}

/// The key of one line, if the bridge can use it.
pub fn read(line: &Crypto) -> Option<MasterKey> {
    let (_, profile) =
        SUITES.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(&line.suite))?;
    let parameters = line.key_parameters()?;
    let secrets = parameters.keys.into_iter().map(|key| Secret { bytes: key.bytes, mki: key.mki });
    let mut key = MasterKey::of_secrets(profile, secrets.collect())?;
    key.encrypts_rtcp = !parameters.unencrypted_rtcp;
    Some(key)
}

/// The line that announces `key`.
pub fn write(tag: u32, key: &MasterKey) -> Crypto {
    let suite = SUITES.into_iter().find(|(_, profile)| *profile == key.profile());
    let keys: Vec<_> = key.secrets().iter().map(inline).collect();
    let session = if key.encrypts_rtcp { "" } else { " UNENCRYPTED_SRTCP" };
    let parameters = keys.join(";") + session;
    Crypto { tag, suite: suite.map_or("", |(name, _)| name).into(), parameters }
}

fn inline(Secret { bytes, mki }: &Secret) -> String {
    let key = STANDARD.encode(bytes);
    let value = mki.iter().fold(0u128, |value, byte| value << 8 | u128::from(*byte));
    match mki.len() {
        0 => format!("inline:{key}"),
        len => format!("inline:{key}|{value}:{len}"),
    }
}
