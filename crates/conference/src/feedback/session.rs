//! One RTP session of a leg: an m-line with ports of its own, or a bundle of all.

use std::time::Instant;

use arrayvec::ArrayVec;
use trestle_wire::Ssrc;

use super::arrivals::Arrivals;
use super::remb::Remb;
use super::timing::Timing;
use crate::terms::LegTerms;

/// A plain peer has one SSRC in a session, or a few with simulcast and RTX. Past this the oldest goes.
const MAX_MEMBERS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Presence {
    Unheard,
    Present,
    /// It said BYE, and nothing since.
    Departed,
}

/// Whether anything takes the packets where they are sent, as ICMP tells.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Listening {
    Presumed,
    Refused,
    /// The refusals ended at this time.
    Since(Instant),
}

#[derive(Debug)]
pub(crate) struct Session {
    /// As in [`crate::LineTerms::session`].
    pub(crate) id: u8,
    /// The host has somewhere to send its packets.
    pub(crate) reachable: bool,
    pub(crate) listening: Listening,
    /// The SSRCs of a plain peer, oldest first, and whether each has reported.
    members: ArrayVec<(Ssrc, bool), MAX_MEMBERS>,
    /// The receiver's estimate for all slots of the session.
    pub(crate) remb: Option<Remb>,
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
                    listening: Listening::Presumed,
                    members: ArrayVec::new(),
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

    pub(crate) fn members(&self) -> impl Iterator<Item = Ssrc> {
        self.members.iter().map(|(ssrc, _)| *ssrc)
    }

    /// Returns whether it is new.
    pub(crate) fn add_member(&mut self, ssrc: Ssrc) -> bool {
        let is_new = self.members().all(|known| known != ssrc);
        if is_new {
            if self.members.is_full() {
                self.members.remove(0);
            }
            self.members.push((ssrc, false));
        }
        is_new
    }

    /// Notes a member's report. Returns whether it is its first.
    pub(super) fn note_report(&mut self, ssrc: Ssrc) -> bool {
        self.reporter = Some(ssrc);
        let member = self.members.iter_mut().find(|(known, _)| *known == ssrc);
        member.is_some_and(|(_, reported)| !std::mem::replace(reported, true))
    }

    pub(crate) fn hear(&mut self) {
        self.presence = Presence::Present;
    }

    /// These have said BYE. One that comes back is a new receiver.
    pub(super) fn forget_reports(&mut self, ssrcs: &[Ssrc]) {
        self.members.iter_mut().for_each(|(ssrc, reported)| *reported &= !ssrcs.contains(ssrc));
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
