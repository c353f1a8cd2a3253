//! Session keys, and what each suite does to a packet. The ciphers themselves are aws-lc's.

use aws_lc_rs::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::cipher::{self, EncryptingKey, EncryptionContext, UnboundCipherKey};
use aws_lc_rs::{constant_time, hmac};
use trestle_wire::Ssrc;

use super::{ENCRYPTED, Profile, RTCP_CLEAR, Secret};

const HMAC_KEY_LEN: usize = 20;
const HMAC_TAG_LEN: usize = 10;
/// Of SRTP under the suites that end in _32. Their SRTCP keeps the long one (RFC 4568 section 6.2.2).
const SHORT_HMAC_TAG_LEN: usize = 4;
const GCM_TAG_LEN: usize = 16;

const KEY_LENGTHS: &str = "a MasterKey is of its profile's length";
const PACKET_LENGTHS: &str = "AES takes a message of any length that a datagram can have";

/// The first of the three labels under which its keys are derived (RFC 3711 section 4.3.2).
#[derive(Debug, Clone, Copy)]
pub(super) enum Purpose {
    Rtp = 0,
    Rtcp = 3,
}

/// What makes a packet's nonce its own.
#[derive(Debug, Clone, Copy)]
pub(super) struct PacketId {
    pub(super) ssrc: Ssrc,
    pub(super) index: u64,
}

pub(super) enum Cipher {
    Gcm { key: LessSafeKey, salt: u128 },
    Counter(Box<Counter>),
}

pub(super) struct Counter {
    key: EncryptingKey,
    authentication: hmac::Key,
    salt: u128,
    tag_len: usize,
    /// The MKI comes before the tag, which does not cover it.
    mki_len: usize,
}

fn counter_mode(key: &[u8]) -> EncryptingKey {
    let algorithm = if key.len() == 32 { &cipher::AES_256 } else { &cipher::AES_128 };
    UnboundCipherKey::new(algorithm, key).and_then(EncryptingKey::ctr).expect(KEY_LENGTHS)
}

fn apply_keystream(key: &EncryptingKey, iv: u128, bytes: &mut [u8]) {
    key.less_safe_encrypt(bytes, EncryptionContext::Iv128(iv.to_be_bytes().into()))
        .expect(PACKET_LENGTHS);
}

fn number(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |number, byte| number << 8 | u128::from(*byte))
}

/// RFC 3711 section 4.3.1, with a key derivation rate of zero. GCM's shorter salt is followed by two
/// zero bytes here (RFC 7714 erratum 4938).
fn derive(profile: Profile, master: &[u8], label: u8, len: usize) -> Vec<u8> {
    let (key, salt) = master.split_at(profile.lengths().0);
    let salt = number(salt) << (8 * (14 - salt.len()));
    let mut derived = vec![0; len];
    apply_keystream(&counter_mode(key), (salt ^ u128::from(label) << 48) << 16, &mut derived);
    derived
}

/// Both suites mix a packet's SSRC and index into the salt in this way.
#[inline]
fn salted(salt: u128, PacketId { ssrc, index }: PacketId) -> u128 {
    salt ^ u128::from(ssrc.0) << 48 ^ u128::from(index)
}

#[inline]
fn nonce(salt: u128, packet: PacketId) -> Nonce {
    let [_, _, _, _, nonce @ ..] = salted(salt, packet).to_be_bytes();
    Nonce::assume_unique_for_key(nonce)
}

fn rollover_counter(index: u64) -> [u8; 4] {
    ((index >> 16) as u32).to_be_bytes()
}

impl Counter {
    fn apply(&self, packet: PacketId, bytes: &mut [u8]) {
        apply_keystream(&self.key, salted(self.salt, packet) << 16, bytes);
    }

    fn tag(&self, message: &[u8], suffix: &[u8]) -> hmac::Tag {
        let mut context = hmac::Context::with_key(&self.authentication);
        context.update(message);
        context.update(suffix);
        context.sign()
    }

    /// The datagram without its tag, if the tag is right.
    fn verified<'a>(&self, datagram: &'a [u8], suffix: &[u8]) -> Option<&'a [u8]> {
        let (message, rest) =
            datagram.split_at(datagram.len().checked_sub(self.mki_len + self.tag_len)?);
        let tag = &rest[self.mki_len..];
        let right = self.tag(message, suffix);
        constant_time::verify_slices_are_equal(&right.as_ref()[..self.tag_len], tag)
            .ok()
            .map(|()| message)
    }
}

fn replace(plain: &mut Vec<u8>, bytes: &[u8]) {
    plain.clear();
    plain.extend_from_slice(bytes);
}

impl Cipher {
    pub(super) fn derive(profile: Profile, master: &Secret, purpose: Purpose) -> Self {
        let ((key_len, salt_len), label) = (profile.lengths(), purpose as u8);
        let [key, authentication, salt] = [(0, key_len), (1, HMAC_KEY_LEN), (2, salt_len)]
            .map(|(n, len)| derive(profile, &master.bytes, label + n, len));
        let mut cipher = Self::from_session_keys(profile, &key, &authentication, &salt);
        if let Self::Counter(counter) = &mut cipher {
            counter.mki_len = master.mki.len();
            if let (Profile::Aes128CmSha1_32 | Profile::Aes256CmSha1_32, Purpose::Rtp) =
                (profile, purpose)
            {
                counter.tag_len = SHORT_HMAC_TAG_LEN;
            }
        }
        cipher
    }

    pub(super) fn bytes_after_mki(&self) -> usize {
        match self {
            Self::Gcm { .. } => 0,
            Self::Counter(counter) => counter.tag_len,
        }
    }

    /// What this cipher is to open of a datagram, if that carries `mki`.
    #[inline]
    pub(super) fn marked_with<'a>(&self, mki: &[u8], datagram: &'a [u8]) -> Option<&'a [u8]> {
        match self {
            _ if mki.is_empty() => Some(datagram),
            Self::Gcm { .. } => datagram.strip_suffix(mki),
            Self::Counter(counter) => {
                let untagged = &datagram[..datagram.len().checked_sub(counter.tag_len)?];
                untagged.ends_with(mki).then_some(datagram)
            }
        }
    }

    fn from_session_keys(profile: Profile, key: &[u8], authentication: &[u8], salt: &[u8]) -> Self {
        let gcm = |algorithm| Self::Gcm {
            key: LessSafeKey::new(UnboundKey::new(algorithm, key).expect(KEY_LENGTHS)),
            salt: number(salt),
        };
        match profile {
            Profile::Aes128Gcm => gcm(&aead::AES_128_GCM),
            Profile::Aes256Gcm => gcm(&aead::AES_256_GCM),
            Profile::Aes128CmSha1_80
            | Profile::Aes128CmSha1_32
            | Profile::Aes256CmSha1_80
            | Profile::Aes256CmSha1_32 => Self::Counter(Box::new(Counter {
                key: counter_mode(key),
                authentication: hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, authentication),
                salt: number(salt),
                tag_len: HMAC_TAG_LEN,
                mki_len: 0,
            })),
        }
    }

    #[inline]
    pub(super) fn seal_rtp(
        &self,
        buffer: &mut Vec<u8>,
        start: usize,
        header_len: usize,
        packet: PacketId,
    ) {
        let (header, payload) = buffer[start..].split_at_mut(header_len);
        match self {
            Self::Gcm { key, salt } => {
                let tag = key.seal_in_place_separate_tag(
                    nonce(*salt, packet),
                    Aad::from(header),
                    payload,
                );
                buffer.extend_from_slice(tag.expect(PACKET_LENGTHS).as_ref());
            }
            Self::Counter(counter) => {
                counter.apply(packet, payload);
                let tag = counter.tag(&buffer[start..], &rollover_counter(packet.index));
                buffer.extend_from_slice(&tag.as_ref()[..counter.tag_len]);
            }
        }
    }

    pub(super) fn open_rtp(
        &self,
        datagram: &[u8],
        header_len: usize,
        packet: PacketId,
        plain: &mut Vec<u8>,
    ) -> Option<()> {
        match self {
            Self::Gcm { key, salt } => {
                replace(plain, datagram);
                let (header, sealed) = plain.split_at_mut_checked(header_len)?;
                key.open_in_place(nonce(*salt, packet), Aad::from(header), sealed).ok()?;
                plain.truncate(datagram.len() - GCM_TAG_LEN);
            }
            Self::Counter(counter) => {
                replace(plain, counter.verified(datagram, &rollover_counter(packet.index))?);
                counter.apply(packet, plain.get_mut(header_len..)?);
            }
        }
        Some(())
    }

    /// `word` is the E flag and the index. With the flag clear, the packet is only authenticated.
    pub(super) fn seal_rtcp(&self, buffer: &mut Vec<u8>, start: usize, ssrc: Ssrc, word: u32) {
        let (packet, trailer) =
            (PacketId { ssrc, index: (word & !ENCRYPTED).into() }, word.to_be_bytes());
        let clear_len = if word & ENCRYPTED != 0 { RTCP_CLEAR } else { buffer.len() - start };
        let (clear, rest) = buffer[start..].split_at_mut(clear_len);
        match self {
            Self::Gcm { key, salt } => {
                let associated = Aad::from([clear, &trailer[..]].concat());
                let tag = key.seal_in_place_separate_tag(nonce(*salt, packet), associated, rest);
                buffer.extend_from_slice(tag.expect(PACKET_LENGTHS).as_ref());
                buffer.extend_from_slice(&trailer);
            }
            Self::Counter(counter) => {
                counter.apply(packet, rest);
                buffer.extend_from_slice(&trailer);
                let tag = counter.tag(&buffer[start..], &[]);
                buffer.extend_from_slice(&tag.as_ref()[..counter.tag_len]);
            }
        }
    }

    /// Returns the packet's index. With the E flag clear it is authenticated but not encrypted.
    pub(super) fn open_rtcp(
        &self,
        datagram: &[u8],
        ssrc: Ssrc,
        plain: &mut Vec<u8>,
    ) -> Option<u32> {
        let (message, trailer) = match self {
            Self::Gcm { .. } => datagram.split_last_chunk()?,
            Self::Counter(counter) => counter.verified(datagram, &[])?.split_last_chunk()?,
        };
        let word = u32::from_be_bytes(*trailer);
        let (encrypted, index) = (word & ENCRYPTED != 0, word & !ENCRYPTED);
        let packet = PacketId { ssrc, index: index.into() };
        replace(plain, message);
        match self {
            Self::Gcm { key, salt } => {
                let len =
                    message.len().checked_sub(GCM_TAG_LEN).filter(|len| *len >= RTCP_CLEAR)?;
                let (clear, sealed) = plain.split_at_mut(if encrypted { RTCP_CLEAR } else { len });
                key.open_in_place(
                    nonce(*salt, packet),
                    Aad::from([clear, &trailer[..]].concat()),
                    sealed,
                )
                .ok()?;
                plain.truncate(len);
            }
            Self::Counter(counter) if encrypted => {
                counter.apply(packet, plain.get_mut(RTCP_CLEAR..)?)
            }
            Self::Counter(_) => {}
        }
        Some(index)
    }
}

/// The RFCs' vectors start from session keys, which nothing outside this file can give.
#[cfg(test)]
#[path = "vectors.rs"]
mod vectors;
