//! SRTP keys in SDP (RFC 4568).

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use trestle_wire::sdp::{Crypto, Media};

use crate::srtp::{MasterKey, Profile};

const SUITES: [(&str, Profile); 3] = [
    ("AEAD_AES_128_GCM", Profile::Aes128Gcm),
    ("AEAD_AES_256_GCM", Profile::Aes256Gcm),
    ("AES_CM_128_HMAC_SHA1_80", Profile::Aes128CmSha1_80),
];

/// None of an m-line's keys can be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "has no a=crypto that the bridge can use: it takes AEAD_AES_128_GCM, AEAD_AES_256_GCM and \
     AES_CM_128_HMAC_SHA1_80, with one inline key and no MKI"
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

/// Takes the first usable key of `offered`, and puts the bridge's in `answer`. That stays the one in
/// the `previous` answer if the suite does, since a peer may miss a change.
pub fn answer(
    offered: &Media,
    previous: Option<&Media>,
    answer: &mut Media,
) -> Result<Keys, NoKey> {
    let (tag, remote) =
        offered.chosen_crypto().and_then(|line| Some((line.tag, read(line)?))).ok_or(NoKey)?;
    let kept = previous.and_then(|previous| read(previous.crypto.first()?));
    let kept = kept.filter(|key| key.profile() == remote.profile());
    let local = kept.unwrap_or_else(|| MasterKey::random(remote.profile()));
    answer.crypto = vec![write(tag, &local)];
    Ok(Keys { local, remote })
}

/// The key of one line, if the bridge can use it.
pub fn read(line: &Crypto) -> Option<MasterKey> {
    let (_, profile) = SUITES.into_iter().find(|(name, _)| *name == line.suite)?;
    MasterKey::new(profile, STANDARD_NO_PAD.decode(line.key()?).ok()?)
}

/// The line that announces `key`.
pub fn write(tag: u32, key: &MasterKey) -> Crypto {
    let suite = SUITES
        .into_iter()
        .filter(|(_, profile)| *profile == key.profile())
        .map(|(name, _)| name)
        .collect();
    Crypto { tag, suite, parameters: format!("inline:{}", STANDARD.encode(key.bytes())) }
}
