//! ICE-lite (RFC 8445 section 2.5): the bridge answers checks and makes none.
//!
//! It sends where the peer nominates, and follows the peer's media to any other address that has
//! passed a check. That is how a leg survives a change of network without a restart.

mod check;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use is::stun::{StunMessage, TransId};
use trestle_wire::sdp::IceCredentials;

use crate::Refused;
use check::Check;

/// A laptop with a few interfaces, each over UDP and TCP. Past this, the longest unused goes.
const MAX_PAIRS: usize = 16;

/// A connected browser checks every few seconds, so this is minutes of checks.
const REMEMBERED_CHECKS: usize = 64;

/// Audio alone sends more often than this, and so does the RTCP of a receiver of video.
const SILENT_PAIR: Duration = Duration::from_millis(1500);

/// The two ends of one way between a peer and the bridge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Pair {
    /// The peer's address, as the bridge sees it.
    pub remote: SocketAddr,
    /// The bridge's address, where its socket is bound to more than one.
    pub local: Option<IpAddr>,
    /// The host's number for the TCP connection, if this is one.
    pub connection: Option<usize>,
}

/// Credentials whose ufrag starts with `prefix`. They hold only letters, digits, `+` and `/`.
pub fn new_credentials(prefix: &str) -> IceCredentials {
    IceCredentials {
        ufrag: prefix.to_owned() + &STANDARD_NO_PAD.encode(crate::random::<9>()),
        password: STANDARD_NO_PAD.encode(crate::random::<18>()),
    }
}

/// Whether a datagram is STUN rather than DTLS or SRTP (RFC 7983).
pub fn is_stun(datagram: &[u8]) -> bool {
    matches!(datagram, [0..=3, ..])
}

/// The bridge's ufrag that a check is addressed to.
pub fn addressee(datagram: &[u8]) -> Option<&str> {
    Check::parse(datagram).map(|check| check.addressee)
}

/// The HMAC of STUN's MESSAGE-INTEGRITY.
pub fn hmac_sha1(key: &[u8], parts: &[&[u8]]) -> [u8; 20] {
    let mut context =
        hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key));
    parts.iter().for_each(|part| context.update(part));
    let mut tag = [0; 20];
    tag.copy_from_slice(context.sign().as_ref());
    tag
}

#[derive(Debug, Clone, Copy)]
struct Checked {
    pair: Pair,
    /// The priority under which it was nominated.
    nominated: Option<u32>,
    heard: Instant,
}

/// What came of a check.
pub(crate) struct Answered {
    pub(crate) reply: Vec<u8>,
    /// It was no retransmission, so it shows that the peer is still there.
    pub(crate) fresh: bool,
    /// The pair had not passed one before.
    pub(crate) new: bool,
    /// The pair that had to make room for it.
    pub(crate) evicted: Option<Pair>,
}

#[derive(Debug)]
pub(crate) struct Agent {
    pub(crate) credentials: IceCredentials,
    pairs: Vec<Checked>,
    selected: Option<Pair>,
    /// The latest checks, oldest first. A check's integrity does not cover the address that it is
    /// from, so whoever sees one can send it again from anywhere.
    recent: VecDeque<(TransId, Pair)>,
}

impl Agent {
    pub(crate) fn new(credentials: IceCredentials) -> Self {
        Self { credentials, pairs: Vec::new(), selected: None, recent: VecDeque::new() }
    }

    /// Media goes on over the selected pair until the peer nominates another.
    pub(crate) fn restart(&mut self, credentials: IceCredentials) {
        self.credentials = credentials;
        self.pairs.iter_mut().for_each(|checked| checked.nominated = None);
    }

    #[inline]
    pub(crate) fn selected(&self) -> Option<&Pair> {
        self.selected.as_ref()
    }

    pub(crate) fn pairs(&self) -> impl Iterator<Item = Pair> {
        self.pairs.iter().map(|checked| checked.pair)
    }

    pub(crate) fn has_checked(&self, pair: Pair) -> bool {
        self.selected == Some(pair) || self.pairs().any(|checked| checked == pair)
    }

    pub(crate) fn answer(
        &mut self,
        from: Pair,
        datagram: &[u8],
        now: Instant,
    ) -> Result<Answered, Refused> {
        let check = Check::parse(datagram).ok_or(Refused::Malformed)?;
        let password = self.credentials.password.as_bytes();
        if check.addressee != self.credentials.ufrag || !check.is_signed_with(password) {
            return Err(Refused::Unauthenticated);
        }
        let mut reply = vec![0; 128];
        let written = StunMessage::binding_reply(check.id, from.remote).to_bytes(
            Some(password),
            &mut reply,
            hmac_sha1,
        );
        reply.truncate(written.map_err(|_| Refused::Malformed)?);

        match self.recent.iter().find(|(id, _)| *id == check.id) {
            Some((_, pair)) if *pair != from => return Err(Refused::Replayed),
            Some(_) => return Ok(Answered { reply, fresh: false, new: false, evicted: None }),
            None => self.remember(check.id, from),
        }

        let nominated = check.use_candidate.then_some(check.priority);
        // Some agents nominate every pair that they try, and then use the best. Between equals,
        // the peer's media decides.
        let current = self.pairs.iter().find(|checked| Some(checked.pair) == self.selected);
        let outranks =
            |current: &Checked| nominated > current.nominated || now >= current.heard + SILENT_PAIR;
        if current.is_none_or(|current| nominated.is_some() && outranks(current)) {
            self.selected = Some(from);
        }
        let old = self
            .pairs
            .iter()
            .position(|checked| checked.pair == from)
            .map(|at| self.pairs.remove(at));
        let nominated = nominated.or(old.and_then(|old| old.nominated));
        self.pairs.push(Checked { pair: from, nominated, heard: now });
        let idle = self.pairs.iter().position(|checked| Some(checked.pair) != self.selected);
        let evicted =
            idle.filter(|_| self.pairs.len() > MAX_PAIRS).map(|at| self.pairs.remove(at).pair);
        Ok(Answered { reply, fresh: true, new: old.is_none(), evicted })
    }

    fn remember(&mut self, id: TransId, from: Pair) {
        if self.recent.len() == REMEMBERED_CHECKS {
            self.recent.pop_front();
        }
        self.recent.push_back((id, from));
    }

    /// An authentic packet that is no replay came over `pair`, so that is the one the peer uses.
    #[inline]
    pub(crate) fn follow(&mut self, pair: Pair, now: Instant) {
        if let Some(checked) = self.pairs.iter_mut().find(|checked| checked.pair == pair) {
            checked.heard = now;
            self.selected = Some(pair);
        }
    }

    /// The pair no longer exists.
    pub(crate) fn forget(&mut self, pair: Pair) {
        self.pairs.retain(|checked| checked.pair != pair);
        if self.selected == Some(pair) {
            self.selected =
                self.pairs.iter().max_by_key(|checked| checked.heard).map(|checked| checked.pair);
        }
    }
}
