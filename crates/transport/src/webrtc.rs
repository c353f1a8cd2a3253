//! A WebRTC leg's one transport: ICE, then DTLS, then SRTP, all on the same pair of addresses.

use std::time::{Duration, Instant};

use trestle_wire::sdp::{Description, Fingerprint, IceCredentials, Setup};

use crate::Refused;
use crate::dtls::{self, Connection, Failure, Identity};
use crate::ice::{self, Agent, Pair};
use crate::srtp::{Opener, Sealer};

/// Consent to send lasts this long after the peer was last heard (RFC 7675 section 5.1).
pub const CONSENT: Duration = Duration::from_secs(30);

/// Why an offer's transport cannot be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum OfferError {
    #[error(
        "the offer uses DTLS but has no a=ice-ufrag and a=ice-pwd; without ICE, offer RTP/SAVP with a=crypto"
    )]
    NoIce,
    #[error("the offer is ICE-lite, and so is the bridge; one side must be a full ICE agent")]
    BothLite,
    #[error("the offer has no a=fingerprint of sha-256, sha-384 or sha-512")]
    NoFingerprint,
    #[error("the offer has no a=rtcp-mux, which WebRTC needs")]
    NoMux,
}

/// What an offer says of its transport.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offered {
    /// The peer's credentials. New ones mean an ICE restart.
    pub ice: IceCredentials,
    /// Of the peer's certificate.
    pub fingerprint: Fingerprint,
    /// The bridge starts the handshake, because the peer will not.
    pub bridge_is_active: bool,
}

impl Offered {
    /// Reads the m-line that the bundle names first, or else the first that has credentials.
    pub fn new(offer: &Description) -> Result<Self, OfferError> {
        let mut with_ice = offer.media.iter().filter(|media| {
            !media.is_rejected() && !media.ice.ufrag.is_empty() && !media.ice.password.is_empty()
        });
        let tagged = with_ice.clone().find(|media| media.mid.as_ref() == offer.bundle.first());
        let media = tagged.or_else(|| with_ice.next()).ok_or(OfferError::NoIce)?;
        let fingerprint =
            media.fingerprints.iter().find(|fingerprint| dtls::is_usable(fingerprint));
        if offer.ice_lite {
            return Err(OfferError::BothLite);
        }
        if !offer.media.iter().any(|media| media.rtcp_mux) {
            return Err(OfferError::NoMux);
        }
        Ok(Self {
            ice: media.ice.clone(),
            fingerprint: fingerprint.ok_or(OfferError::NoFingerprint)?.clone(),
            bridge_is_active: media.setup == Some(Setup::Passive),
        })
    }
}

/// Something that the host must do.
#[derive(Debug)]
pub enum Action {
    /// Send this STUN or DTLS datagram.
    Send(Pair, Vec<u8>),
    /// Hand this transport what comes over the pair.
    Claim(Pair),
    /// No longer.
    Release(Pair),
    /// Media can flow.
    Connected,
    /// End the leg.
    End(End),
}

/// Why a transport is over.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum End {
    NeverConnected,
    ConsentExpired,
    Dtls(Failure),
}

/// The bridge's end.
pub struct Transport {
    ice: Agent,
    dtls: Connection,
    srtp: Option<(Sealer, Opener)>,
    /// Until when the peer may take to connect, and then how long it may be silent.
    connect_by: Instant,
    patience: Duration,
    heard: Instant,
    max_streams: usize,
}

impl Transport {
    /// A transport that waits for the peer's first check. Neither timeout is longer than [`CONSENT`].
    pub fn with_timeouts(
        identity: &Identity,
        credentials: IceCredentials,
        offered: &Offered,
        connect_timeout: Duration,
        silence_timeout: Duration,
        now: Instant,
    ) -> Self {
        Self {
            ice: Agent::new(credentials),
            dtls: Connection::for_any_certificate(
                identity,
                offered.fingerprint.clone(),
                offered.bridge_is_active,
                now,
            ),
            srtp: None,
            connect_by: now + connect_timeout.min(CONSENT),
            patience: silence_timeout.min(CONSENT),
            heard: now,
            max_streams: crate::srtp::MAX_STREAMS,
        }
    }

    #[doc(hidden)]
    #[deprecated = "use `with_timeouts`"]
    pub fn new(
        identity: &Identity,
        credentials: IceCredentials,
        offered: &Offered,
        timeouts: (Duration, Duration),
        now: Instant,
    ) -> Self {
        Self::with_timeouts(identity, credentials, offered, timeouts.0, timeouts.1, now)
    }

    /// Takes this many SSRCs from the peer, once it has connected.
    pub fn limit_streams(&mut self, most: usize) {
        self.max_streams = most;
    }

    /// The ufrag that the peer's checks are addressed to.
    pub fn ufrag(&self) -> &str {
        &self.ice.credentials.ufrag
    }

    /// The pairs that have passed a check.
    pub fn pairs(&self) -> impl Iterator<Item = Pair> {
        self.ice.pairs()
    }

    /// Restarts ICE. DTLS and SRTP go on as they are.
    pub fn restart(&mut self, credentials: IceCredentials, now: Instant) {
        self.ice.restart(credentials);
        self.heard = now;
    }

    /// The pair's connection has closed, or another leg has claimed its addresses.
    pub fn forget(&mut self, pair: Pair) {
        self.ice.forget(pair);
    }

    /// Where media goes and what protects it, once it can flow.
    #[inline]
    pub fn sender(&mut self) -> Option<(&Pair, &mut Sealer)> {
        Some((self.ice.selected()?, &mut self.srtp.as_mut()?.0))
    }

    #[doc(hidden)]
    #[deprecated = "use `receive_from`"]
    pub fn receive(
        &mut self,
        arrival: (Pair, &[u8]),
        plain: &mut Vec<u8>,
        now: Instant,
        actions: &mut Vec<Action>,
    ) -> Result<bool, Refused> {
        self.receive_from(arrival.0, arrival.1, plain, now, actions)
    }

    /// Takes a datagram. Returns whether it was media, in which case `plain` now holds that.
    #[inline]
    pub fn receive_from(
        &mut self,
        from: Pair,
        datagram: &[u8],
        plain: &mut Vec<u8>,
        now: Instant,
        actions: &mut Vec<Action>,
    ) -> Result<bool, Refused> {
        if ice::is_stun(datagram) {
            let answered = self.ice.answer(from, datagram, now)?;
            if answered.fresh {
                self.heard = now;
            }
            actions.extend(answered.evicted.map(Action::Release));
            actions.extend(answered.new.then_some(Action::Claim(from)));
            actions.push(Action::Send(from, answered.reply));
            if self.dtls.deadline().is_none() {
                self.drive_dtls(None, now, actions);
            }
            return Ok(false);
        }
        if !self.ice.has_checked(from) {
            return Err(Refused::WrongAddress);
        }
        if dtls::is_dtls(datagram) {
            // Until there are keys, the peer listens for the handshake where it sends it from.
            if self.srtp.is_none() {
                self.ice.follow(from, now);
            }
            self.drive_dtls(Some(datagram), now, actions);
            return Ok(false);
        }
        let (_, opener) = self.srtp.as_mut().ok_or(Refused::Unauthenticated)?;
        opener.open(datagram, plain)?;
        self.ice.follow(from, now);
        self.heard = now;
        Ok(true)
    }

    fn drive_dtls(&mut self, datagram: Option<&[u8]>, now: Instant, actions: &mut Vec<Action>) {
        let to = self.ice.selected().copied();
        let mut send =
            |datagram: &[u8]| actions.extend(to.map(|to| Action::Send(to, datagram.to_vec())));
        match self.dtls.drive(datagram, now, &mut send) {
            Ok(Some((own, theirs))) if self.srtp.is_none() => {
                let (_, opener) = self.srtp.insert((Sealer::new(&own), Opener::new(&theirs)));
                opener.limit_streams(self.max_streams);
                actions.push(Action::Connected);
            }
            Ok(_) => {}
            Err(failure) => actions.push(Action::End(End::Dtls(failure))),
        }
    }

    fn end(&self) -> (Instant, End) {
        match self.srtp {
            Some(_) => (self.heard + self.patience, End::ConsentExpired),
            None => (self.connect_by, End::NeverConnected),
        }
    }

    /// When [`Self::advance`] is next due.
    pub fn next_deadline(&self) -> Instant {
        let (end, _) = self.end();
        self.dtls.deadline().map_or(end, |at| at.min(end))
    }

    /// Does what is due.
    pub fn advance(&mut self, now: Instant, actions: &mut Vec<Action>) {
        match self.end() {
            (at, end) if at <= now => actions.push(Action::End(end)),
            _ if self.dtls.deadline().is_some_and(|at| at <= now) => {
                self.drive_dtls(None, now, actions)
            }
            _ => {}
        }
    }

    /// Tells the peer that the leg has ended.
    pub fn close(&mut self, actions: &mut Vec<Action>) {
        if let Some(&to) = self.ice.selected() {
            self.dtls.close(&mut |datagram| actions.push(Action::Send(to, datagram.to_vec())));
        }
    }
}
