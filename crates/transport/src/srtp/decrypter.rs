//! Authenticates and decrypts under the key that a packet's MKI names. It knows nothing of replays.

use trestle_wire::{Ssrc, rtp};

use super::cipher::{Cipher, PacketId, Purpose};
use super::{MasterKey, Secret};

/// An SRTP packet, and what it says in the clear.
pub(super) struct SealedRtp<'a> {
    datagram: &'a [u8],
    header_len: usize,
    pub(super) ssrc: Ssrc,
    pub(super) sequence_number: u16,
    pub(super) timestamp: u32,
}

impl<'a> SealedRtp<'a> {
    #[inline]
    pub(super) fn parse(datagram: &'a [u8]) -> Option<Self> {
        let header_len = rtp::header_len(datagram)?;
        let word = |at: usize| Some(u32::from_be_bytes(*datagram.get(at..)?.first_chunk()?));
        let (sequence_number, timestamp, ssrc) = (word(0)? as u16, word(4)?, Ssrc(word(8)?));
        Some(Self { datagram, header_len, ssrc, sequence_number, timestamp })
    }
}

struct SessionKeys {
    mki: Box<[u8]>,
    rtp: Cipher,
    rtcp: Cipher,
}

pub(super) struct Decrypter(Vec<SessionKeys>);

impl Decrypter {
    pub(super) fn new(key: &MasterKey) -> Self {
        let derive = |secret: &Secret| SessionKeys {
            mki: secret.mki.as_slice().into(),
            rtp: Cipher::derive(key.profile(), secret, Purpose::Rtp),
            rtcp: Cipher::derive(key.profile(), secret, Purpose::Rtcp),
        };
        Self(key.secrets().iter().map(derive).collect())
    }

    /// Replaces `plain` with the packet, if it was sealed with this index.
    #[inline]
    pub(super) fn open_rtp(
        &self,
        packet: &SealedRtp<'_>,
        index: u64,
        plain: &mut Vec<u8>,
    ) -> Option<()> {
        self.0.iter().find_map(|keys| {
            let datagram = keys.rtp.marked_with(&keys.mki, packet.datagram)?;
            keys.rtp.open_rtp(
                datagram,
                packet.header_len,
                PacketId { ssrc: packet.ssrc, index },
                plain,
            )
        })
    }

    /// Replaces `plain` with the packet, and returns its index.
    pub(super) fn open_rtcp(
        &self,
        datagram: &[u8],
        ssrc: Ssrc,
        plain: &mut Vec<u8>,
    ) -> Option<u32> {
        self.0.iter().find_map(|keys| {
            keys.rtcp.open_rtcp(keys.rtcp.marked_with(&keys.mki, datagram)?, ssrc, plain)
        })
    }
}
