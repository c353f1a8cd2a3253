//! Whether a leg is still there: its timeouts for connecting, for silence, for hold and after BYE.

use std::time::{Duration, Instant};

use crate::events::Exit;
use crate::settings::Settings;

/// A sender that restarts says BYE for its old SSRC first. It has this long to be heard again.
const BYE_LINGER: Duration = Duration::from_secs(2);

/// The limits of a receiver end with it: after five reports at their longest spacing are missed
/// (RFC 5104 section 4.2.1.2).
const LIMITS_TIMEOUT: Duration = Duration::from_secs(5 * 6);

#[derive(Debug)]
pub(crate) struct Liveness {
    supervised: bool,
    offered: Instant,
    on_hold: bool,
    /// It has had a slot that could be reached.
    served: bool,
    heard: Option<Instant>,
    /// The last RTCP, while the limits that RTCP set still hold.
    reported: Option<Instant>,
    ever_reported: bool,
}

impl Liveness {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            supervised: false,
            offered: now,
            on_hold: false,
            served: false,
            heard: None,
            reported: None,
            ever_reported: false,
        }
    }

    /// Whether its transport can tell when the peer has gone, as ICE does.
    pub(crate) fn is_supervised(&self) -> bool {
        self.supervised
    }

    /// Its last offer, from which the timeouts count afresh.
    pub(crate) fn offered(&self) -> Instant {
        self.offered
    }

    pub(crate) fn is_on_hold(&self) -> bool {
        self.on_hold
    }

    pub(crate) fn is_reporting(&self) -> bool {
        self.reported.is_some()
    }

    /// Takes an offer. Returns whether it ends a hold.
    pub(super) fn on_offer(&mut self, supervised: bool, on_hold: bool, now: Instant) -> bool {
        (self.supervised, self.offered) = (supervised, now);
        std::mem::replace(&mut self.on_hold, on_hold) && !on_hold
    }

    pub(super) fn note_served(&mut self) {
        self.served = true;
    }

    pub(super) fn hear(&mut self, now: Instant) {
        self.heard = Some(now);
    }

    pub(super) fn hear_rtcp(&mut self, now: Instant) {
        (self.reported, self.ever_reported) = (Some(now), true);
    }

    /// When its TMMBR, REMB and estimate end if nothing more is heard from it.
    pub(super) fn limits_end(&self) -> Option<Instant> {
        Some(self.reported?.max(self.heard?) + LIMITS_TIMEOUT)
    }

    /// Returns whether they have just ended.
    pub(super) fn expire_limits(&mut self, now: Instant) -> bool {
        let expired = self.limits_end().is_some_and(|at| at <= now);
        self.reported.take_if(|_| expired).is_some()
    }

    /// When and why the leg ends if nothing more is heard from it. It `receives` if it has named an address
    /// for some slot, and has `departed` if it has said BYE in every session.
    pub(super) fn end(
        &self,
        settings: &Settings,
        receives: impl Fn() -> bool,
        departed: impl Fn() -> bool,
    ) -> Option<(Instant, Exit)> {
        // A plain receiver need never send a thing, so its silence says nothing.
        let may_be_silent = self.served && !self.ever_reported;
        match self.heard {
            _ if self.supervised => None,
            // A phone on hold may say BYE as it stops its stream, and then send nothing.
            _ if self.on_hold && !(may_be_silent && receives()) => {
                let since = self.heard.map_or(self.offered, |heard| heard.max(self.offered));
                Some((since + settings.hold_timeout, Exit::Timeout))
            }
            Some(heard) if !self.on_hold && departed() => Some((heard + BYE_LINGER, Exit::Bye)),
            _ if may_be_silent => None,
            Some(heard) => Some((heard.max(self.offered) + settings.leg_timeout, Exit::Timeout)),
            None => Some((self.offered + settings.connect_timeout, Exit::NeverConnected)),
        }
    }
}
