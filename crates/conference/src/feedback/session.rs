//! One RTP session of a leg: an m-line with ports of its own, or a bundle of all.

use std::time::Instant;

use trestle_wire::{Bitrate, Ssrc};

use super::arrivals::Arrivals;
use super::timing::Timing;
use crate::terms::LegTerms;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Presence {
    Unheard,
    Present,
    /// It said BYE, and nothing since.
    Departed,
}

#[derive(Debug)]
pub(crate) struct Session {
    /// As in [`crate::LineTerms::session`].
    pub(crate) id: u8,
    /// The host has somewhere to send its packets.
    pub(crate) reachable: bool,
    /// The receiver's estimate for all slots of the session.
    pub(crate) remb: Option<Bitrate>,
    pub(crate) arrivals: Arrivals,
    pub(super) timing: Timing,
    /// The SSRC that the peer last reported under.
    pub(super) reporter: Option<Ssrc>,
    /// The peer's reference time that awaits an answer: whose, which, and when it came.
    pub(super) reference: Option<(Ssrc, u32, Instant)>,
    /// A compound packet has gone out, which must precede any reduced one (RFC 5506 section 4.2).
    pub(super) introduced: bool,
    presence: Presence,
}

impl Session {
    /// The sessions that `terms` call for. Those among `old` keep what they have heard.
    pub(crate) fn renew(mut old: Vec<Self>, terms: &LegTerms, now: Instant) -> Vec<Self> {
        let mut ids: Vec<u8> = terms.accepted().map(|(_, line)| line.session).collect();
        ids.dedup();
        let renew = |id: u8| {
            let lines = terms.accepted().map(|(_, line)| &**line);
            let lines: Vec<_> = lines.filter(|line| line.session == id).collect();
            let timing = Timing::new(&lines, now);
            match old.iter().position(|session| session.id == id) {
                Some(at) => Self { timing, presence: Presence::Unheard, ..old.swap_remove(at) },
                None => Self {
                    id,
                    reachable: false,
                    remb: None,
                    arrivals: Arrivals::new(now),
                    timing,
                    reporter: None,
                    reference: None,
                    introduced: false,
                    presence: Presence::Unheard,
                },
            }
        };
        ids.into_iter().map(renew).collect()
    }

    pub(crate) fn hear(&mut self) {
        self.presence = Presence::Present;
    }

    pub(super) fn depart(&mut self) {
        self.presence = Presence::Departed;
    }

    /// Whether the peer has said BYE in every session in which it ever said anything.
    pub(crate) fn all_departed(sessions: &[Self]) -> bool {
        let any = |presence| sessions.iter().any(|session| session.presence == presence);
        any(Presence::Departed) && !any(Presence::Present)
    }
}
