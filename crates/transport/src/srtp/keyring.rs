//! Checks and decrypts what an SDES peer sends, whose key may change with any offer.
//!
//! SDP does not carry the rollover counter, and devices differ on whether a new key resets it. So each
//! likely value is tried, and the tag says which is right.

use std::time::{Duration, Instant};

use trestle_wire::{Ssrc, rtp};

use super::decrypter::{Decrypter, SealedRtp};
use super::history::{Position, RtcpDigests, RtpHistory};
use super::{MAX_STREAMS, MasterKey, Windows, replay, rtcp_ssrc};
use crate::Refused;

/// A peer uses its old key until the answer reaches it, which may take a few SIP retransmissions.
const OLD_KEY_LIFE: Duration = Duration::from_secs(4);

/// A key that comes back finds its history again, if it is among this many.
const MAX_OLD_KEYS: usize = 4;

/// A peer may keep a counter that the bridge never saw or has lost, as when its m-line had port 0.
/// Each packet that does not open tries a few more of them, which is all that junk can cost.
/// 255 rollovers are 15 hours at 300 packets a second.
const SEARCHED_ROLLOVERS: u64 = 255;
const ROLLOVERS_PER_PACKET: u64 = 4;

const ROLLOVER: u64 = 1 << 16;

/// Which key opened a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum KeyAge {
    Current,
    Replaced,
}

/// What becomes of packets under the key that was last replaced.
#[derive(Debug, Clone, Copy)]
enum Grace {
    /// It begins with the next packet.
    Due,
    Until(Instant),
    Over,
}

/// One key, and what has come under it.
struct Context {
    key: MasterKey,
    decrypter: Decrypter,
    streams: Vec<(Ssrc, RtpHistory)>,
    rtcp_windows: Windows,
    rtcp_digests: RtcpDigests,
}

impl Context {
    fn new(key: MasterKey) -> Self {
        Self {
            decrypter: Decrypter::new(&key),
            key,
            streams: Vec::new(),
            rtcp_windows: Windows(Vec::new(), MAX_STREAMS),
            rtcp_digests: RtcpDigests::default(),
        }
    }

    /// Returns the packet's index: the one that goes on from the last under this key, or one of `others`.
    fn open_rtp(
        &mut self,
        packet: &SealedRtp<'_>,
        others: impl Iterator<Item = u64>,
        max_streams: usize,
        plain: &mut Vec<u8>,
    ) -> Result<u64, Refused> {
        let is_full = self.streams.len() >= max_streams;
        let history = self.streams.iter_mut().find(|(ssrc, _)| *ssrc == packet.ssrc);
        if history.is_none() && is_full {
            return Err(Refused::Unauthenticated);
        }
        let next = history.as_ref().map(|(_, history)| history.nearest(packet.sequence_number));
        let index = next
            .into_iter()
            .chain(others.filter(|index| Some(*index) != next))
            .find(|index| self.decrypter.open_rtp(packet, *index, plain).is_some())
            .ok_or(Refused::Unauthenticated)?;
        let position = Position { index, timestamp: packet.timestamp };
        match history {
            Some((_, history)) => history.admit(position).then_some(()).ok_or(Refused::Replayed)?,
            None => self.streams.push((packet.ssrc, RtpHistory::starting_at(position))),
        }
        Ok(index)
    }

    fn open_rtcp(&mut self, datagram: &[u8], plain: &mut Vec<u8>) -> Result<(), Refused> {
        let ssrc = rtcp_ssrc(datagram).ok_or(Refused::Malformed)?;
        let index =
            self.decrypter.open_rtcp(datagram, ssrc, plain).ok_or(Refused::Unauthenticated)?;
        let window = self.rtcp_windows.get(ssrc)?;
        let is_fresh = window.is_none_or(|window| window.is_fresh(index.into()));
        if !self.rtcp_digests.admit(index, plain, is_fresh) {
            return Err(Refused::Replayed);
        }
        if is_fresh {
            self.rtcp_windows.accept(ssrc, index.into());
        }
        Ok(())
    }
}

pub(crate) struct Keyring {
    current: Context,
    /// Oldest first.
    old: Vec<Context>,
    grace: Grace,
    /// The last index of each SSRC, under whatever key.
    latest: Vec<(Ssrc, u64)>,
    /// How many rollover counters have been tried in vain since a packet last opened.
    searched: u64,
    max_streams: usize,
}

impl Keyring {
    pub(crate) fn new(key: MasterKey) -> Self {
        Self {
            current: Context::new(key),
            old: Vec::new(),
            grace: Grace::Over,
            latest: Vec::new(),
            searched: 0,
            max_streams: MAX_STREAMS,
        }
    }

    pub(crate) fn limit_streams(&mut self, most: usize) {
        self.max_streams = most;
    }

    /// Takes the key of a new offer. One that is known keeps its history.
    pub(crate) fn rekey(&mut self, key: MasterKey) {
        if !self.current.key.shares_a_secret_with(&key) {
            let known = self.old.iter().position(|old| old.key.shares_a_secret_with(&key));
            let next = known.map_or_else(|| Context::new(key.clone()), |at| self.old.remove(at));
            if self.old.len() == MAX_OLD_KEYS {
                self.old.remove(0);
            }
            self.old.push(std::mem::replace(&mut self.current, next));
            self.grace = Grace::Due;
        }
        (self.current.decrypter, self.current.key) = (Decrypter::new(&key), key);
        self.searched = 0;
    }

    /// Replaces `plain` with the RTP or RTCP that `datagram` holds. RTCP is not taken under a replaced
    /// key, where it may be the BYE of a stream that the peer has since rebuilt.
    pub(crate) fn open(
        &mut self,
        datagram: &[u8],
        plain: &mut Vec<u8>,
        now: Instant,
    ) -> Result<KeyAge, Refused> {
        self.grace = match self.grace {
            Grace::Due => Grace::Until(now + OLD_KEY_LIFE),
            Grace::Until(end) if now < end => Grace::Until(end),
            _ => Grace::Over,
        };
        if rtp::is_rtcp(datagram) {
            self.current.rtcp_windows.1 = self.max_streams;
            return self.current.open_rtcp(datagram, plain).map(|()| KeyAge::Current);
        }
        let packet = SealedRtp::parse(datagram).ok_or(Refused::Malformed)?;
        let (likely, most) = (self.likely_indices(&packet), self.max_streams);
        let searched = (self.searched..self.searched + ROLLOVERS_PER_PACKET)
            .map(|n| (2 + n % SEARCHED_ROLLOVERS) * ROLLOVER + u64::from(packet.sequence_number));
        let opened = self.current.open_rtp(&packet, likely.clone().chain(searched), most, plain);
        let (index, age) = match (opened, self.grace, self.old.last_mut()) {
            (Ok(index), ..) => (Ok(index), KeyAge::Current),
            (Err(Refused::Unauthenticated), Grace::Until(_), Some(old)) => {
                (old.open_rtp(&packet, likely, most, plain), KeyAge::Replaced)
            }
            (Err(why), ..) => (Err(why), KeyAge::Current),
        };
        self.searched = match index {
            Err(Refused::Unauthenticated) => self.searched + ROLLOVERS_PER_PACKET,
            _ => 0,
        };
        self.note(packet.ssrc, index?);
        Ok(age)
    }

    /// The counter has gone on, or has started again. Either way it may have wrapped unseen, among the
    /// first packets or in a long outage.
    fn likely_indices(&self, packet: &SealedRtp<'_>) -> impl Iterator<Item = u64> + Clone + use<> {
        let restarted = u64::from(packet.sequence_number);
        let latest = self.latest.iter().find(|(ssrc, _)| *ssrc == packet.ssrc);
        let kept =
            latest.map_or(restarted, |(_, index)| replay::nearest(*index, packet.sequence_number));
        let from_zero = [restarted, restarted + ROLLOVER];
        [kept, kept + ROLLOVER].into_iter().chain(from_zero.into_iter().filter(move |i| *i < kept))
    }

    fn note(&mut self, ssrc: Ssrc, index: u64) {
        if let Some((_, latest)) = self.latest.iter_mut().find(|(known, _)| *known == ssrc) {
            *latest = index;
            return;
        }
        if self.latest.len() >= self.max_streams.max(1) {
            self.latest.remove(0);
        }
        self.latest.push((ssrc, index));
    }
}
