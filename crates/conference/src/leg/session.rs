//! One RTP session of a leg: an m-line with ports of its own, or a bundle of all.

use std::time::Instant;

use arrayvec::ArrayVec;
use trestle_feedback::{ArrivalLog, Remb, Timing};
use trestle_wire::rtcp::{Packet, TransportFeedback};
use trestle_wire::{Net, NtpTime, Ssrc};

use crate::terms::{LegTerms, LineTerms};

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

/// A receiver reference time (RFC 3611 section 4.4) that awaits its answer.
#[derive(Debug, Clone, Copy)]
struct ReferenceTime {
    ssrc: Ssrc,
    time: u32,
    came: Instant,
}

#[derive(Debug)]
pub(crate) struct Session {
    id: u8,
    reachable: bool,
    listening: Listening,
    /// The SSRCs of a plain peer, oldest first, and whether each has reported.
    members: ArrayVec<(Ssrc, bool), MAX_MEMBERS>,
    remb: Option<Remb>,
    arrivals: ArrivalLog,
    timing: Timing,
    /// The SSRC that the peer last reported under.
    reporter: Option<Ssrc>,
    reference: Option<ReferenceTime>,
    introduced: bool,
    presence: Presence,
}

/// For the session of `lines`, the first of which owns it.
fn timing(lines: &[&LineTerms], now: Instant) -> Timing {
    let bandwidth = lines.iter().map(|line| Timing::session_bandwidth(line.kind, line.bandwidth));
    let owner = lines[0];
    let trr_int =
        owner.early_feedback.then(|| owner.formats[0].feedback.trr_int.unwrap_or_default());
    Timing::new(bandwidth.sum(), owner.bandwidth, trr_int, owner.overhead, now)
}

impl Session {
    /// The sessions that `terms` call for. Those among `old` keep what they have heard.
    pub(crate) fn renew(mut old: Vec<Self>, terms: &LegTerms, now: Instant) -> Vec<Self> {
        let mut ids: Vec<u8> = terms.accepted().map(|(_, line)| line.session).collect();
        ids.dedup();
        let renew = |id: u8| {
            let lines = terms.accepted().map(|(_, line)| &**line);
            let lines: Vec<_> = lines.filter(|line| line.session == id).collect();
            let timing = timing(&lines, now);
            match old.iter().position(|session| session.id == id) {
                Some(at) => Self { timing, presence: Presence::Unheard, ..old.swap_remove(at) },
                None => Self {
                    id,
                    reachable: false,
                    listening: Listening::Presumed,
                    members: ArrayVec::new(),
                    remb: None,
                    arrivals: ArrivalLog::new(now),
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

    /// As in [`LineTerms::session`].
    pub(super) fn id(&self) -> u8 {
        self.id
    }

    /// Whether the host has somewhere to send its packets.
    pub(crate) fn is_reachable(&self) -> bool {
        self.reachable
    }

    /// Returns whether it was before.
    pub(crate) fn set_reachable(&mut self, reachable: bool) -> bool {
        std::mem::replace(&mut self.reachable, reachable)
    }

    pub(crate) fn listening(&self) -> Listening {
        self.listening
    }

    /// Returns whether a receiver has just begun to listen.
    pub(crate) fn set_listening(&mut self, listening: bool, now: Instant) -> bool {
        let begins = listening && self.listening == Listening::Refused;
        self.listening = match listening {
            false => Listening::Refused,
            true if begins => Listening::Since(now),
            true => self.listening,
        };
        begins
    }

    pub(super) fn members(&self) -> impl Iterator<Item = Ssrc> {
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

    /// Takes a BYE, after which an SSRC that comes back is a new receiver. Returns whether it names the one
    /// that the peer reports under.
    pub(super) fn on_bye(&mut self, ssrcs: &[Ssrc]) -> bool {
        self.members.iter_mut().for_each(|(ssrc, reported)| *reported &= !ssrcs.contains(ssrc));
        self.reporter.map_or(!ssrcs.is_empty(), |ssrc| ssrcs.contains(&ssrc))
    }

    pub(super) fn depart(&mut self) {
        self.presence = Presence::Departed;
    }

    /// Whether the peer has said BYE in every session in which it ever said anything.
    pub(crate) fn all_departed(sessions: &[Self]) -> bool {
        let any = |presence| sessions.iter().any(|session| session.presence == presence);
        any(Presence::Departed) && !any(Presence::Present)
    }

    /// The receiver's estimate for all slots of the session.
    pub(super) fn remb(&self) -> Option<Remb> {
        self.remb
    }

    /// Takes a REMB while the session is being `sent` so much. Returns whether it differs from the last.
    pub(super) fn on_remb(&mut self, rate: Net, sent: Net, now: Instant) -> bool {
        self.remb.replace(Remb::new(rate, self.remb, sent, now)).map(Remb::stated) != Some(rate)
    }

    /// Tells its REMB the `least` that the slots can go down to.
    pub(super) fn settle_remb(&mut self, least: impl FnOnce() -> Net, now: Instant) {
        if let Some(remb) = &mut self.remb {
            remb.settle(least(), now);
        }
    }

    pub(super) fn forget_remb(&mut self) {
        self.remb = None;
    }

    /// Notes a transport-wide sequence number. Returns whether that made feedback due.
    #[inline]
    pub(super) fn note_arrival(&mut self, number: u16, ssrc: Ssrc, now: Instant) -> bool {
        self.arrivals.note(number, ssrc, now)
    }

    pub(super) fn arrivals_due(&self) -> Option<Instant> {
        self.arrivals.due()
    }

    pub(super) fn poll_arrivals(&mut self, now: Instant) -> Option<TransportFeedback> {
        self.arrivals.poll(now)
    }

    pub(crate) fn on_reference_time(&mut self, ssrc: Ssrc, time: NtpTime, now: Instant) {
        self.reference = Some(ReferenceTime { ssrc, time: time.compact(), came: now });
    }

    /// The DLRR block that answers that, under the bridge's `ssrc`.
    pub(super) fn poll_reference_delay(&mut self, ssrc: Ssrc, now: Instant) -> Option<Packet> {
        let reference = self.reference.take()?;
        let delay = ((now - reference.came).as_secs_f64() * 65536.0) as u32;
        Some(Packet::ReferenceDelay { ssrc, receiver: reference.ssrc, last: reference.time, delay })
    }

    pub(super) fn timing(&self) -> &Timing {
        &self.timing
    }

    /// Whether a compound packet has gone out, which must precede any reduced one (RFC 5506 section 4.2).
    pub(super) fn is_introduced(&self) -> bool {
        self.introduced
    }

    /// Notes that an RTCP packet goes out now. Returns whether it must be a compound one. `epoch` is as in
    /// [`Timing::sent`].
    pub(super) fn begin_packet(
        &mut self,
        epoch: Instant,
        now: Instant,
        rng: &mut fastrand::Rng,
    ) -> bool {
        let is_regular = self.timing.sent(epoch, now, rng);
        !std::mem::replace(&mut self.introduced, true) || is_regular
    }

    pub(super) fn end_packet(&mut self, len: usize) {
        self.timing.count(len);
    }
}
