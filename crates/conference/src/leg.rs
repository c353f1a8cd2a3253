//! A leg: one participant's m-lines and RTP sessions, from its offer to its end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use trestle_wire::Bitrate;

use crate::allowance::Allowance;
use crate::conference::{Conference, Exit, LegKey, SlotKey, SourceKey, Timer};
use crate::congestion::Downlink;
use crate::events::SourceState;
use crate::feedback::journal::Journal;
use crate::feedback::{Rtt, Session};
use crate::forward::Slot;
use crate::host::{Io, Path};
use crate::ingress::{ClockOffset, Source};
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

pub(crate) struct Leg {
    pub(crate) id: String,
    pub(crate) name: Option<String>,
    /// The host's own number for it.
    pub(crate) host_link: usize,
    pub(crate) cname: String,
    /// Indexed as the m-lines are.
    pub(crate) lines: Vec<Option<Line>>,
    pub(crate) sessions: Vec<Session>,
    /// Its sources with their sessions, so that a packet finds its own without passing the slots.
    pub(crate) senders: Vec<(u8, SourceKey)>,
    pub(crate) supervised: bool,
    pub(crate) needs_offer: bool,
    /// What the host was last told of its sources.
    pub(crate) announced: Vec<SourceState>,
    pub(crate) caps: Caps,
    /// The session-level `b=` limit.
    pub(crate) offered_limit: Option<Bitrate>,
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
            sessions: Vec::new(),
            senders: Vec::new(),
            supervised: false,
            needs_offer: false,
            announced: Vec::new(),
            caps: Caps::default(),
            offered_limit: None,
            rtt: Rtt::default(),
            link: Downlink::new(now),
            clock_offset: ClockOffset::default(),
            allowance: Allowance::new(now),
            media_allowance: Allowance::new(now),
            journal: Journal::default(),
            next_plan: None,
            alarm: Alarm::default(),
            offered: now,
            served: false,
            heard: None,
            reported: None,
            ever_reported: false,
        }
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
        match self.heard {
            _ if self.supervised => None,
            Some(heard) if Session::all_departed(&self.sessions) => {
                Some((heard + BYE_LINGER, Exit::Bye))
            }
            _ if may_be_silent => None,
            Some(heard) => Some((heard.max(self.offered) + settings.leg_timeout, Exit::Timeout)),
            None => Some((self.offered + settings.connect_timeout, Exit::NeverConnected)),
        }
    }

    fn limits_end(&self) -> Option<Instant> {
        Some(self.reported?.max(self.heard?) + LIMITS_TIMEOUT)
    }
}

impl Conference {
    /// Puts new terms in force. An m-line that keeps its SSRC keeps its slot and its source.
    pub fn renegotiate(&mut self, key: LegKey, terms: LegTerms, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        let had_sources = leg.sources().next().is_some();
        let mut old = std::mem::take(&mut leg.lines).into_iter();
        let lines = terms.lines.iter().enumerate().map(|(index, terms)| {
            self.renew_line(key, index, old.next().flatten(), terms.as_ref(), io)
        });
        let lines = lines.collect();
        for (index, line) in (terms.lines.len()..).zip(old) {
            line.into_iter()
                .for_each(|line| self.close_line(SlotKey { leg: key, line: index }, line, io));
        }

        let leg = &mut self.legs[key];
        (leg.lines, leg.offered) = (lines, io.now);
        leg.sessions = Session::renew(std::mem::take(&mut leg.sessions), &terms, io.now);
        (leg.cname, leg.offered_limit) = (terms.cname, terms.max_bitrate);
        (leg.supervised, leg.needs_offer) = (terms.supervised, terms.needs_offer);
        let sender = |line: &Line| Some((line.slot.terms().session, line.source?));
        leg.senders = leg.lines.iter().flatten().filter_map(sender).collect();
        let counted = leg
            .video_slots()
            .chain(leg.slots())
            .find(|(_, slot)| slot.format().feedback.transport_cc);
        leg.link.count_session(counted.map(|(_, slot)| slot.terms().session));
        self.stirred_legs.push(key);
        if had_sources || leg.sources().next().is_some() {
            self.seat_everyone(io);
        }
        self.seat(key, io.now);
        self.plan(key, io);
    }

    fn renew_line(
        &mut self,
        key: LegKey,
        index: usize,
        mut old: Option<Line>,
        terms: Option<&Arc<LineTerms>>,
        io: &mut Io<'_>,
    ) -> Option<Line> {
        let replaced = |line: &mut Line| Some(line.slot.terms().ssrc) != terms.map(|t| t.ssrc);
        if let Some(line) = old.take_if(replaced) {
            self.close_line(SlotKey { leg: key, line: index }, line, io);
        }
        let terms = terms?;
        let path = Path { link: self.legs[key].host_link, session: terms.session };
        let mut line = old.unwrap_or_else(|| Line {
            slot: Slot::new(terms.clone(), path, self.settings.mtu, &mut self.rng),
            source: None,
        });
        line.slot.renew(terms.clone(), &self.sources);
        let over = |source: &mut SourceKey| {
            !terms.direction.sends() || !self.sources[*source].goes_on_under(terms)
        };
        if let Some(source) = line.source.take_if(over) {
            self.remove_source(source, io);
        }
        if let Some(source) = line.source {
            self.sources[source].renew(terms.clone());
        } else if terms.direction.sends() {
            let id = format!("{}-{index}", self.legs[key].id);
            let source = Source::new(id, key, terms.clone(), io.now);
            let took_floor =
                self.legs[key].sources().find_map(|other| self.sources.get(other)?.took_floor);
            let followers = self.new_followers();
            let source = self.sources.insert(Source { followers, took_floor, ..source });
            self.plan_crossings(source, io.now);
            line.source = Some(source);
        }
        if let Some(source) = line.source {
            self.describe(source, io);
        }
        Some(line)
    }

    fn close_line(&mut self, key: SlotKey, line: Line, io: &mut Io<'_>) {
        if line.slot.feed.is_some() {
            self.refeed(key, None, io.now);
        }
        if let Some(watched) = line.slot.source {
            self.review_for_viewer(watched, line.slot.has_demands(), io.now);
        }
        if let Some(source) = line.source {
            self.remove_source(source, io);
        }
    }

    pub(crate) fn remove_source(&mut self, key: SourceKey, io: &mut Io<'_>) {
        self.withdraw(key, io);
        self.sources.remove(key);
        self.voices.retain(|other| *other != key);
        self.pictures.retain(|other| *other != key);
        self.held.retain(|(_, held, _)| *held != key);
    }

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
        let due = earliest([end, leg.limits_end(), leg.next_plan, leg.rtcp_due(&self.sources)]);
        if let Some(at) = due {
            self.timers.arm(&mut leg.alarm, Timer::Leg(key), at.min(now + LONGEST_SLEEP));
        }
    }
}
