//! SRTP and SRTCP (RFC 3711), with AES in counter mode and HMAC-SHA1, or with AES-GCM (RFC 7714).
//!
//! ```text
//! SRTP          | header | encrypted payload | tag |
//! SRTCP, CM     | 8 bytes | encrypted rest | E + index | tag |
//! SRTCP, GCM    | 8 bytes | encrypted rest | tag | E + index |
//! ```

mod cipher;
mod replay;

use trestle_wire::{Ssrc, rtp};

use crate::Refused;
use cipher::{Cipher, Purpose};
use replay::Window;

/// The header and the sender's SSRC, which SRTCP leaves in the clear.
const RTCP_CLEAR: usize = 8;

const ENCRYPTED: u32 = 1 << 31;

/// A gallery of 64 has a stream and a resend stream on each m-line. An SSRC cannot be forgotten,
/// since its packets could then be replayed.
pub const MAX_STREAMS: usize = 512;

/// A cipher suite.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Profile {
    Aes128CmSha1_80,
    Aes128Gcm,
    Aes256Gcm,
}

impl Profile {
    /// The lengths of the master key and the master salt.
    pub fn lengths(self) -> (usize, usize) {
        match self {
            Self::Aes128CmSha1_80 => (16, 14),
            Self::Aes128Gcm => (16, 12),
            Self::Aes256Gcm => (32, 12),
        }
    }
}

/// The secret of one direction. It has no `Debug`, so that it cannot reach a log.
#[derive(Clone, PartialEq, Eq)]
pub struct MasterKey {
    profile: Profile,
    /// The key, then the salt.
    bytes: Vec<u8>,
}

impl MasterKey {
    /// From the key followed by the salt. `None` if that is not of the profile's length.
    pub fn new(profile: Profile, bytes: Vec<u8>) -> Option<Self> {
        let (key_len, salt_len) = profile.lengths();
        (bytes.len() == key_len + salt_len).then_some(Self { profile, bytes })
    }

    /// A new key.
    pub fn random(profile: Profile) -> Self {
        let (key_len, salt_len) = profile.lengths();
        Self { profile, bytes: crate::random::<44>()[..key_len + salt_len].to_vec() }
    }

    /// The cipher suite.
    pub fn profile(&self) -> Profile {
        self.profile
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// Protects what is sent.
pub struct Sealer {
    rtp: Cipher,
    rtcp: Cipher,
    /// One count serves all SSRCs.
    rtcp_index: u32,
}

impl Sealer {
    /// A sealer that has sent nothing.
    pub fn new(key: &MasterKey) -> Self {
        Self {
            rtp: Cipher::derive(key, Purpose::Rtp),
            rtcp: Cipher::derive(key, Purpose::Rtcp),
            rtcp_index: 0,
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
        self.rtp.seal_rtp(buffer, start, header_len, (ssrc, index));
    }

    /// Protects, in place, the RTCP datagram that `buffer` holds from `start` on. Once the key is used
    /// up, after 2^31 datagrams, it removes the datagram instead.
    pub fn seal_rtcp(&mut self, buffer: &mut Vec<u8>, start: usize) {
        match rtcp_ssrc(&buffer[start..]).filter(|_| self.rtcp_index < ENCRYPTED - 1) {
            Some(ssrc) => {
                self.rtcp_index += 1;
                self.rtcp.seal_rtcp(buffer, start, ssrc, self.rtcp_index);
            }
            None => buffer.truncate(start),
        }
    }
}

fn rtcp_ssrc(datagram: &[u8]) -> Option<Ssrc> {
    Some(Ssrc(u32::from_be_bytes(datagram.get(4..RTCP_CLEAR)?.try_into().ok()?)))
}

/// Checks and decrypts what is received.
pub struct Opener {
    rtp: Cipher,
    rtcp: Cipher,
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
        let (rtp, rtcp) = (Cipher::derive(key, Purpose::Rtp), Cipher::derive(key, Purpose::Rtcp));
        let windows = || Windows(Vec::new(), MAX_STREAMS);
        Self { rtp, rtcp, rtp_windows: windows(), rtcp_windows: windows() }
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
        let header_len = rtp::header_len(datagram).ok_or(Refused::Malformed)?;
        let sequence_number = u16::from_be_bytes([datagram[2], datagram[3]]);
        let ssrc = Ssrc(u32::from_be_bytes([datagram[8], datagram[9], datagram[10], datagram[11]]));
        let window = self.rtp_windows.get(ssrc)?;
        let likely =
            window.map_or(sequence_number.into(), |window| window.nearest(sequence_number));
        let is_fresh = |index: &u64| window.is_none_or(|window| window.is_fresh(*index));
        // The counter may have wrapped unseen, among the first packets or in a long outage.
        let mut candidates = [likely, likely + (1 << 16)].into_iter().filter(is_fresh);
        let opens =
            |index: &u64| self.rtp.open_rtp(datagram, header_len, (ssrc, *index), plain).is_some();
        let failure = if is_fresh(&likely) { Refused::Unauthenticated } else { Refused::Replayed };
        let index = candidates.find(opens).ok_or(failure)?;
        self.rtp_windows.accept(ssrc, index);
        Ok(())
    }

    fn open_rtcp(&mut self, datagram: &[u8], plain: &mut Vec<u8>) -> Result<(), Refused> {
        let ssrc = rtcp_ssrc(datagram).ok_or(Refused::Malformed)?;
        let index =
            self.rtcp.open_rtcp(datagram, ssrc, plain).ok_or(Refused::Unauthenticated)?.into();
        if self.rtcp_windows.get(ssrc)?.is_some_and(|window| !window.is_fresh(index)) {
            return Err(Refused::Replayed);
        }
        self.rtcp_windows.accept(ssrc, index);
        Ok(())
    }
}
