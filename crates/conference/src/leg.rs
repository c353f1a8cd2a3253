//! A leg: one participant's m-lines and RTP sessions, from its offer to its end.

use std::time::{Duration, Instant};

use trestle_wire::Ssrc;
use trestle_wire::payload::Kind;
use trestle_wire::sdp::Bandwidth;

use crate::allowance::Allowance;
use crate::bitrate::Ceiling;
use crate::conference::{Conference, Exit, LegKey, SourceKey, Timer};
use crate::congestion::Downlink;
use crate::events::SourceState;
use crate::feedback::journal::Journal;
use crate::feedback::{Rtt, Session};
use crate::forward::Slot;
use crate::host::Io;
use crate::ingress::ClockOffset;
use crate::line_memory::LineMemory;
use crate::settings::{Caps, Settings};
use crate::terms::{LegTerms, LineTerms};
use crate::timers::{Alarm, earliest};

/// A sender that restarts says BYE for its old SSRC first. It has this long to be heard again.
const BYE_LINGER: Duration = Duration::from_secs(2);

/// The limits of a receiver end with it: after five reports at their longest spacing are missed
/// (RFC 5104 section 4.2.1.2).
const LIMITS_TIMEOUT: Duration = Duration::from_secs(5 * 6);

/// An outdated timer stays queued until its time, so none is set far ahead.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);

/// How often a leg's slots are looked over for silence and for missing pictures.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A phone that resumes restarts its decoder once the answer has reached it. Linphone takes up to 130 ms
/// for that, and may then wait 4 s before it asks for the key frame that it missed.
const RESUME_TIME: Duration = Duration::from_millis(300);

pub(crate) struct Leg {
    pub(crate) id: String,
    pub(crate) name: Option<String>,
    /// The host's own number for it.
    pub(crate) host_link: usize,
    pub(crate) cname: String,
    /// Indexed as the m-lines are.
    pub(crate) lines: Vec<Option<Line>>,
    pub(crate) memories: Vec<LineMemory>,
    pub(crate) sessions: Vec<Session>,
    /// Its sources with their sessions, so that a packet finds its own without passing the slots.
    pub(crate) senders: Vec<(u8, SourceKey)>,
    pub(crate) supervised: bool,
    pub(crate) needs_offer: bool,
    /// What the host was last told of its sources.
    pub(crate) announced: Vec<SourceState>,
    pub(crate) caps: Caps,
    /// The session-level `b=` limit.
    pub(crate) offered_limit: Ceiling,
    /// Why the leg's video was declined, if it asked for some and has none.
    pub(crate) declined_video: Option<String>,
    pub(crate) rtt: Rtt,
    pub(crate) link: Downlink,
    pub(crate) clock_offset: ClockOffset,
    /// What it may still send of RTCP, and of RTP.
    pub(crate) allowance: Allowance,
    pub(crate) media_allowance: Allowance,
    pub(crate) journal: Journal,
    /// When to fit the slots to their limits again; `None` while nothing limits them.
    pub(crate) next_plan: Option<Instant>,
    pub(crate) alarm: Alarm,
    /// Its last offer, from which the timeouts count afresh.
    offered: Instant,
    /// That offer put it on hold.
    on_hold: bool,
    /// When its slots were last looked over.
    checked: Instant,
    /// It has had a slot that could be reached.
    served: bool,
    heard: Option<Instant>,
    /// The last RTCP, while the limits that RTCP set still hold.
    reported: Option<Instant>,
    ever_reported: bool,
}

/// One accepted m-line. It keeps its slot while the peer is not receiving, so that the numbers run
/// on after a hold.
pub(crate) struct Line {
    pub(crate) slot: Slot,
    pub(crate) source: Option<SourceKey>,
}

impl Leg {
    pub(crate) fn new(id: String, name: Option<String>, link: usize, now: Instant) -> Self {
        Self {
            id,
            name,
            host_link: link,
            cname: String::new(),
            lines: Vec::new(),
            memories: Vec::new(),
            sessions: Vec::new(),
            senders: Vec::new(),
            supervised: false,
            needs_offer: false,
            announced: Vec::new(),
            caps: Caps::default(),
            offered_limit: Ceiling::default(),
            declined_video: None,
            rtt: Rtt::default(),
            link: Downlink::new(now),
            clock_offset: ClockOffset::default(),
            allowance: Allowance::new(now),
            media_allowance: Allowance::new(now),
            journal: Journal::default(),
            next_plan: None,
            alarm: Alarm::default(),
            offered: now,
            on_hold: false,
            checked: now,
            served: false,
            heard: None,
            reported: None,
            ever_reported: false,
        }
    }

    /// Takes the m-lines of a new offer, and the rest of its terms.
    pub(crate) fn take_terms(&mut self, lines: Vec<Option<Line>>, terms: LegTerms, now: Instant) {
        (self.lines, self.offered) = (lines, now);
        let (application, payload) = (terms.max_bitrate, terms.max_payload_bitrate);
        self.offered_limit = Ceiling::offered(Bandwidth { application, payload, ..<_>::default() });
        (self.cname, self.declined_video) = (terms.cname, terms.declined_video);
        (self.supervised, self.needs_offer) = (terms.supervised, terms.needs_offer);
        let sender = |line: &Line| Some((line.slot.terms().session, line.source?));
        self.senders = self.lines.iter().flatten().filter_map(sender).collect();

        let verdicts = self.memories.iter().enumerate().filter_map(|(index, memory)| {
            memory.is_held_by(self.line(index).map(|line| line.slot.terms()))
        });
        let on_hold = verdicts.reduce(|all, one| all && one).unwrap_or(false);
        if std::mem::replace(&mut self.on_hold, on_hold) && !on_hold && !self.supervised {
            let lines = self.lines.iter_mut().flatten();
            for line in lines.filter(|line| line.slot.terms().kind == Kind::Video) {
                line.slot.requests.ready_by = Some(now + RESUME_TIME);
            }
        }

        let counted = self
            .video_slots()
            .chain(self.slots())
            .find(|(_, slot)| slot.format().feedback.transport_cc);
        self.link.count_session(counted.map(|(_, slot)| slot.terms().session));
        let lines = self.lines.iter().flatten();
        let declared = lines.flat_map(|line| line.slot.terms().declared_ssrcs());
        for ssrc in Vec::from_iter(self.sessions.iter().flat_map(Session::members).chain(declared))
        {
            self.avoid_csrc(ssrc);
        }
    }

    /// Ends what a slot's receiver has asked, as far as new `terms` show that it can no longer take it
    /// back: it has `moved`, has another SSRC, or has dropped that kind of feedback.
    pub(crate) fn renew_receiver(
        &mut self,
        slot: &mut Slot,
        terms: &LineTerms,
        moved: bool,
        now: Instant,
    ) {
        let (old, new) = (
            slot.format().feedback,
            terms.successor(slot.format()).unwrap_or(&terms.formats[0]).feedback,
        );
        let declares = |ssrc| terms.declared_ssrcs().any(|declared| declared == ssrc);
        let renamed = !terms.webrtc
            && terms.declared_ssrcs().next().is_some()
            && !slot.terms().declared_ssrcs().any(declares)
            && !self.session(terms.session).is_some_and(|session| session.members().any(declares));
        let replaced = (moved || renamed) && !slot.requests.limit.owner().is_some_and(declares);
        if replaced {
            slot.requests.forget_receiver();
            self.link.forget(now);
        }
        if replaced || (old.tmmbr && !new.tmmbr) {
            slot.requests.limit.lift(new.tmmbr, now);
        }
        if let Some(session) = self.session_mut(terms.session) {
            session.remb.take_if(|_| replaced || (old.remb && !new.remb));
        }
    }

    /// The peer would take this SSRC in a CSRC list for a collision (RFC 3550 section 8.2).
    fn avoid_csrc(&mut self, ssrc: Ssrc) {
        self.lines.iter_mut().flatten().for_each(|line| line.slot.outlet.avoid_csrc(ssrc));
    }

    /// Notes an SSRC under which a plain peer sends or reports. Returns whether it is new.
    pub(crate) fn note_member(&mut self, session: u8, ssrc: Ssrc, now: Instant) -> bool {
        let supervised = self.supervised;
        let Some(own) = self.session_mut(session).filter(|_| !supervised) else { return false };
        let had_others = own.members().next().is_some();
        let is_new = own.add_member(ssrc);
        for line in
            self.lines.iter_mut().flatten().filter(|line| line.slot.terms().session == session)
        {
            line.slot.requests.limit.hear(ssrc, is_new && had_others, now);
        }
        if is_new {
            self.avoid_csrc(ssrc);
        }
        is_new
    }

    pub(crate) fn line(&self, index: usize) -> Option<&Line> {
        self.lines.get(index)?.as_ref()
    }

    pub(crate) fn slot_mut(&mut self, line: usize) -> Option<&mut Slot> {
        Some(&mut self.lines.get_mut(line)?.as_mut()?.slot)
    }

    /// The slots of the m-lines on which the peer receives.
    pub(crate) fn slots(&self) -> impl Iterator<Item = (usize, &Slot)> {
        let lines = self.lines.iter().enumerate();
        lines.filter_map(|(i, line)| Some((i, &line.as_ref()?.slot))).filter(|(_, s)| s.is_open())
    }

    pub(crate) fn sources(&self) -> impl Iterator<Item = SourceKey> {
        self.senders.iter().map(|(_, source)| *source)
    }

    pub(crate) fn sources_of(&self, session: u8) -> impl Iterator<Item = SourceKey> + Clone {
        self.senders.iter().filter(move |(own, _)| *own == session).map(|(_, source)| *source)
    }

    pub(crate) fn lines_of(&self, session: u8) -> impl Iterator<Item = &Line> {
        self.lines.iter().flatten().filter(move |line| line.slot.terms().session == session)
    }

    pub(crate) fn session(&self, id: u8) -> Option<&Session> {
        self.sessions.iter().find(|session| session.id == id)
    }

    pub(crate) fn session_mut(&mut self, id: u8) -> Option<&mut Session> {
        self.sessions.iter_mut().find(|session| session.id == id)
    }

    /// Returns whether the session was reachable before.
    pub(crate) fn set_reachable(&mut self, session: u8, reachable: bool) -> bool {
        self.session_mut(session).is_some_and(|s| std::mem::replace(&mut s.reachable, reachable))
    }

    pub(crate) fn hear(&mut self, session: u8, now: Instant) {
        self.heard = Some(now);
        if let Some(session) = self.session_mut(session) {
            session.hear();
        }
    }

    pub(crate) fn offered(&self) -> Instant {
        self.offered
    }

    pub(crate) fn is_on_hold(&self) -> bool {
        self.on_hold
    }

    pub(crate) fn is_reporting(&self) -> bool {
        self.reported.is_some()
    }

    pub(crate) fn hear_rtcp(&mut self, session: u8, now: Instant) {
        self.hear(session, now);
        (self.reported, self.ever_reported) = (Some(now), true);
    }

    /// Forgets the TMMBR and REMB of the sessions that `gone` picks.
    pub(crate) fn lift_limits(&mut self, gone: impl Fn(u8) -> bool, now: Instant) {
        self.sessions.iter_mut().filter(|session| gone(session.id)).for_each(|s| s.remb = None);
        for line in self.lines.iter_mut().flatten() {
            if gone(line.slot.terms().session) {
                let notify = line.slot.format().feedback.tmmbr;
                line.slot.requests.limit.lift(notify, now);
            }
        }
    }

    /// When and why the leg ends if nothing more is heard from it.
    fn end(&self, settings: &Settings) -> Option<(Instant, Exit)> {
        // A plain receiver need never send a thing, so its silence says nothing.
        let may_be_silent = self.served && !self.ever_reported;
        let receives = || self.slots().any(|(_, slot)| slot.terms().address.is_some());
        match self.heard {
            _ if self.supervised => None,
            // A phone on hold may say BYE as it stops its stream, and then send nothing.
            _ if self.on_hold && !(may_be_silent && receives()) => {
                let since = self.heard.map_or(self.offered, |heard| heard.max(self.offered));
                Some((since + settings.hold_timeout, Exit::Timeout))
            }
            Some(heard) if !self.on_hold && Session::all_departed(&self.sessions) => {
                Some((heard + BYE_LINGER, Exit::Bye))
            }
            _ if may_be_silent => None,
            Some(heard) => Some((heard.max(self.offered) + settings.leg_timeout, Exit::Timeout)),
            None => Some((self.offered + settings.connect_timeout, Exit::NeverConnected)),
        }
    }

    /// A WebRTC leg is tended often enough for its reports.
    fn next_check(&self) -> Option<Instant> {
        (!self.supervised && (self.slots().next().is_some() || self.declined_video.is_some()))
            .then_some(self.checked + CHECK_INTERVAL)
    }

    fn limits_end(&self) -> Option<Instant> {
        Some(self.reported?.max(self.heard?) + LIMITS_TIMEOUT)
    }
}

impl Conference {
    /// Does what is due on a leg.
    pub(crate) fn tend(&mut self, key: LegKey, io: &mut Io<'_>) {
        let leg = &mut self.legs[key];
        if let Some((_, exit)) = leg.end(&self.settings).filter(|(at, _)| *at <= io.now) {
            return self.leave(key, exit, io);
        }
        if leg.limits_end().is_some_and(|at| at <= io.now) {
            leg.reported = None;
            leg.lift_limits(|_| true, io.now);
            leg.link.forget(io.now);
            leg.next_plan = Some(io.now);
        }
        if leg.next_plan.is_some_and(|at| at <= io.now) {
            self.plan(key, io);
        }
        let leg = &mut self.legs[key];
        if io.now >= leg.checked + CHECK_INTERVAL {
            let span = io.now - std::mem::replace(&mut leg.checked, io.now);
            self.count_missing_pictures(key, span, io);
            self.break_silence(key, io);
        }
        self.send_rtcp(key, io);
        self.schedule(key, io.now);
    }

    /// Makes sure that a leg is tended in time. Call it after anything that can make work due sooner.
    pub(crate) fn schedule(&mut self, key: LegKey, now: Instant) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        leg.link.schedule(key, &mut self.timers, now);
        let reachable = leg.sessions.iter().any(|session| session.reachable);
        leg.served = leg.served || (reachable && leg.slots().next().is_some());
        let end = leg.end(&self.settings).map(|(at, _)| at);
        let due = earliest([
            end,
            leg.limits_end(),
            leg.next_plan,
            leg.next_check(),
            leg.rtcp_due(&self.sources),
        ]);
        if let Some(at) = due {
            self.timers.arm(&mut leg.alarm, Timer::Leg(key), at.min(now + LONGEST_SLEEP));
        }
    }
}
