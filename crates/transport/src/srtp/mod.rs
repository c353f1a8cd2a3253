//! SRTP and SRTCP (RFC 3711), with AES in counter mode and HMAC-SHA1, or with AES-GCM (RFC 7714).
//!
//! ```text
//! SRTP, CM      | header | encrypted payload | MKI | tag |
//! SRTP, GCM     | header | encrypted payload | tag | MKI |
//! SRTCP, CM     | 8 bytes | encrypted rest | E + index | MKI | tag |
//! SRTCP, GCM    | 8 bytes | encrypted rest | tag | E + index | MKI |
//! ```
//!
//! The master key identifier (MKI) is there only if SDES has announced one.

mod cipher;
mod decrypter;
mod history;
mod key;
mod keyring;
mod replay;

use trestle_wire::{Ssrc, rtp};

use crate::Refused;
use cipher::{Cipher, Purpose};
use decrypter::{Decrypter, SealedRtp};
pub(crate) use key::Secret;
pub use key::{MasterKey, Profile};
pub(crate) use keyring::{KeyAge, Keyring};
use replay::Window;

/// The header and the sender's SSRC, which SRTCP leaves in the clear.
const RTCP_CLEAR: usize = 8;

const ENCRYPTED: u32 = 1 << 31;

/// A gallery of 64 has a stream and a resend stream on each m-line. An SSRC cannot be forgotten,
/// since its packets could then be replayed.
pub const MAX_STREAMS: usize = 512;

/// Protects what is sent.
pub struct Sealer {
    rtp: Cipher,
    rtcp: Cipher,
    mki: Box<[u8]>,
    encrypts_rtcp: bool,
    /// One count serves all SSRCs.
    rtcp_index: u32,
}

impl Sealer {
    /// A sealer that has sent nothing. Of several keys with MKIs it uses the first.
    pub fn new(key: &MasterKey) -> Self {
        let secret = &key.secrets()[0];
        Self {
            rtp: Cipher::derive(key.profile(), secret, Purpose::Rtp),
            rtcp: Cipher::derive(key.profile(), secret, Purpose::Rtcp),
            mki: secret.mki.as_slice().into(),
            encrypts_rtcp: key.encrypts_rtcp,
            rtcp_index: 0,
        }
    }

    /// Loads what sealing RTP will need into the CPU's cache, but for the key schedule.
    #[inline]
    pub fn prefetch(&self) {
        std::hint::black_box((self.rtp.bytes_after_mki(), self.mki.len()));
    }

    /// Goes on under `key`. The SRTCP index is never reset (RFC 3711 section 3.4), so no nonce is used
    /// twice whether or not the key is new.
    pub(crate) fn rekey(&mut self, key: &MasterKey) {
        *self = Self { rtcp_index: self.rtcp_index, ..Self::new(key) };
    }

    #[inline]
    fn add_mki(&self, cipher: &Cipher, buffer: &mut Vec<u8>) {
        if !self.mki.is_empty() {
            let at = buffer.len() - cipher.bytes_after_mki();
            buffer.splice(at..at, self.mki.iter().copied());
        }
    }

    /// Protects, in place, the RTP packet that `buffer` holds from `start` on.
    ///
    /// `index` is its sequence number with the wraps above it. The caller must never give one SSRC
    /// and index to two different packets.
    #[inline]
    pub fn seal_rtp(
        &self,
        buffer: &mut Vec<u8>,
        start: usize,
        header_len: usize,
        ssrc: Ssrc,
        index: u64,
    ) {
        self.rtp.seal_rtp(buffer, start, header_len, cipher::PacketId { ssrc, index });
        self.add_mki(&self.rtp, buffer);
    }

    /// Protects, in place, the RTCP datagram that `buffer` holds from `start` on. Once the key is used
    /// up, after 2^31 datagrams, it removes the datagram instead.
    pub fn seal_rtcp(&mut self, buffer: &mut Vec<u8>, start: usize) {
        match rtcp_ssrc(&buffer[start..]).filter(|_| self.rtcp_index < ENCRYPTED - 1) {
            Some(ssrc) => {
                self.rtcp_index += 1;
                let flag = if self.encrypts_rtcp { ENCRYPTED } else { 0 };
                self.rtcp.seal_rtcp(buffer, start, ssrc, flag | self.rtcp_index);
                self.add_mki(&self.rtcp, buffer);
            }
            None => buffer.truncate(start),
        }
    }
}

fn rtcp_ssrc(datagram: &[u8]) -> Option<Ssrc> {
    Some(Ssrc(u32::from_be_bytes(datagram.get(4..RTCP_CLEAR)?.try_into().ok()?)))
}

/// Checks and decrypts what is received, under a key that never changes.
pub struct Opener {
    decrypter: Decrypter,
    rtp_windows: Windows,
    rtcp_windows: Windows,
}

/// The replay window of each SSRC that has sent an authentic packet, watched or not.
struct Windows(Vec<(Ssrc, Window)>, usize);

impl Windows {
    fn get(&self, ssrc: Ssrc) -> Result<Option<&Window>, Refused> {
        match self.0.iter().find(|(known, _)| *known == ssrc) {
            None if self.0.len() >= self.1 => Err(Refused::Unauthenticated),
            found => Ok(found.map(|(_, window)| window)),
        }
    }

    fn accept(&mut self, ssrc: Ssrc, index: u64) {
        match self.0.iter_mut().find(|(known, _)| *known == ssrc) {
            Some((_, window)) => window.accept(index),
            None => self.0.push((ssrc, Window::starting_at(index))),
        }
    }
}

impl Opener {
    /// An opener that has received nothing.
    pub fn new(key: &MasterKey) -> Self {
        let windows = || Windows(Vec::new(), MAX_STREAMS);
        Self { decrypter: Decrypter::new(key), rtp_windows: windows(), rtcp_windows: windows() }
    }

    /// Takes this many SSRCs, in place of [`MAX_STREAMS`].
    pub fn limit_streams(&mut self, most: usize) {
        (self.rtp_windows.1, self.rtcp_windows.1) = (most, most);
    }

    /// Replaces `plain` with the RTP or RTCP that `datagram` holds.
    #[inline]
    pub fn open(&mut self, datagram: &[u8], plain: &mut Vec<u8>) -> Result<(), Refused> {
        if rtp::is_rtcp(datagram) {
            self.open_rtcp(datagram, plain)
        } else {
            self.open_rtp(datagram, plain)
        }
    }

    fn open_rtp(&mut self, datagram: &[u8], plain: &mut Vec<u8>) -> Result<(), Refused> {
        let packet = SealedRtp::parse(datagram).ok_or(Refused::Malformed)?;
        let SealedRtp { ssrc, sequence_number, .. } = packet;
        let window = self.rtp_windows.get(ssrc)?;
        let likely =
            window.map_or(sequence_number.into(), |window| window.nearest(sequence_number));
        let is_fresh = |index: &u64| window.is_none_or(|window| window.is_fresh(*index));
        // The counter may have wrapped unseen, among the first packets or in a long outage.
        let mut candidates = [likely, likely + (1 << 16)].into_iter().filter(is_fresh);
        let opens = |index: &u64| self.decrypter.open_rtp(&packet, *index, plain).is_some();
        let failure = if is_fresh(&likely) { Refused::Unauthenticated } else { Refused::Replayed };
        let index = candidates.find(opens).ok_or(failure)?;
        self.rtp_windows.accept(ssrc, index);
        Ok(())
    }

    fn open_rtcp(&mut self, datagram: &[u8], plain: &mut Vec<u8>) -> Result<(), Refused> {
        let ssrc = rtcp_ssrc(datagram).ok_or(Refused::Malformed)?;
        let index =
            self.decrypter.open_rtcp(datagram, ssrc, plain).ok_or(Refused::Unauthenticated)?.into();
        if self.rtcp_windows.get(ssrc)?.is_some_and(|window| !window.is_fresh(index)) {
            return Err(Refused::Replayed);
        }
        self.rtcp_windows.accept(ssrc, index);
        Ok(())
    }
}
