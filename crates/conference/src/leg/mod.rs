//! A leg: one participant's m-lines and RTP sessions, from its first offer to its end.

mod journal;
mod legs;
mod limits;
mod liveness;
mod memory;
mod offer;
mod rtcp_in;
mod rtcp_out;
mod sending;
mod session;
mod signalling;
mod tone;

use std::time::{Duration, Instant};

use trestle_congestion::Downlink;
use trestle_feedback::Rtt;
use trestle_mix::Notes;
use trestle_stream::ClockOffset;
use trestle_wire::payload::Kind;
use trestle_wire::rtp::{Extension, Packet};

use journal::Journal;
pub(crate) use legs::{LegTimer, Legs};
use liveness::Liveness;
use memory::LineMemory;
pub(crate) use session::Listening;
use session::Session;
use signalling::Signalling;
use tone::Tone;

use crate::call_record::{CallRecord, Tally};
use crate::ceiling::Ceiling;
use crate::events::{Exit, MissedSource, SourceState};
use crate::keys::{LegKey, SourceKey, StreamKey};
use crate::settings::{Caps, Settings, SlotPreferences};
use crate::slot::Slot;
use crate::source::{Source, Sources};
use crate::tap::{MixLag, Tap};
use crate::timers::earliest;
use crate::token_bucket::TokenBucket;
use crate::view::{FeedbackView, LegView, LinkView, milliseconds, rounded};

/// How often a leg's slots are checked for silence and for missing pictures.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Leg {
    key: LegKey,
    id: String,
    name: Option<String>,
    handle: usize,
    cname: String,
    /// Indexed as the m-lines are.
    lines: Vec<Option<Line>>,
    memories: Vec<LineMemory>,
    sessions: Vec<Session>,
    /// Its sources with their sessions, so that a packet finds its own without passing the slots.
    senders: Vec<(u8, SourceKey)>,
    needs_offer: bool,
    /// What the host was last told of its sources.
    announced: Vec<SourceState>,
    /// And of the video that it cannot be shown.
    missed: Vec<MissedSource>,
    caps: Caps,
    /// The session-level `b=` limit.
    offered_limit: Ceiling,
    declined_video: Option<String>,
    rtt: Rtt,
    downlink: Downlink,
    clock_offset: ClockOffset,
    /// What it may still send.
    rtp_budget: TokenBucket,
    rtcp_budget: TokenBucket,
    journal: Journal,
    liveness: Liveness,
    /// When to allocate its slots again; `None` while nothing limits them.
    next_allocation: Option<Instant>,
    /// When its slots were last checked.
    checked: Instant,
    /// The kinds of media that it may not unmute.
    locked_kinds: Vec<Kind>,
    tally: Box<Tally>,
    signalling: Option<Box<Signalling>>,
    tap: Option<Box<(Tap, MixLag)>>,
    tone: Option<Tone>,
}

/// One accepted m-line. It keeps its slot while the peer is not receiving, so that the numbers run
/// on after a hold.
pub(crate) struct Line {
    pub(crate) slot: Slot,
    pub(crate) source: Option<SourceKey>,
}

impl Leg {
    fn new(key: LegKey, id: String, name: Option<String>, handle: usize, now: Instant) -> Self {
        Self {
            key,
            id,
            name,
            handle,
            cname: String::new(),
            lines: Vec::new(),
            memories: Vec::new(),
            sessions: Vec::new(),
            senders: Vec::new(),
            needs_offer: false,
            announced: Vec::new(),
            missed: Vec::new(),
            caps: Caps::default(),
            offered_limit: Ceiling::default(),
            declined_video: None,
            rtt: Rtt::default(),
            downlink: Downlink::new(now),
            clock_offset: ClockOffset::default(),
            rtp_budget: TokenBucket::new(now),
            rtcp_budget: TokenBucket::new(now),
            journal: Journal::default(),
            liveness: Liveness::new(now),
            next_allocation: None,
            checked: now,
            locked_kinds: Vec::new(),
            tally: Tally::new(now).into(),
            signalling: None,
            tap: None,
            tone: None,
        }
    }

    pub(crate) fn key(&self) -> LegKey {
        self.key
    }

    pub(crate) fn id(&self) -> &str {
        &self.id
    }

    /// The host's own number for it.
    pub(crate) fn handle(&self) -> usize {
        self.handle
    }

    pub(crate) fn rtt(&self) -> Duration {
        self.rtt.get()
    }

    pub(crate) fn downlink(&self) -> &Downlink {
        &self.downlink
    }

    pub(crate) fn liveness(&self) -> &Liveness {
        &self.liveness
    }

    /// `None` unless the host carries its signalling.
    #[inline]
    pub(crate) fn signalling_mut(&mut self) -> Option<&mut Signalling> {
        self.signalling.as_deref_mut()
    }

    /// What it receives, if it is a tap.
    pub(crate) fn tap(&self) -> Option<&Tap> {
        self.tap.as_deref().map(|(tap, _)| tap)
    }

    /// Takes the lag of a `voice` in a tap's mix, if it goes with the picture.
    pub(crate) fn observe_lag(&mut self, voice: &Source, lag: f64, sources: &Sources) {
        let shown = self.video_slots().find_map(|(_, slot)| sources.get(slot.showing()?));
        let goes_with = |picture: &Source| {
            picture.sender() == voice.sender() && picture.terms().slides == voice.terms().slides
        };
        if let Some((_, own)) = self.tap.as_deref_mut().filter(|_| shown.is_some_and(goes_with)) {
            own.observe(lag);
        }
    }

    /// Makes it a tap, or changes what it receives as one.
    pub(crate) fn set_tap(&mut self, tap: Tap) {
        for (line, pin) in tap.pins().into_iter().enumerate() {
            if let Some(slot) = self.slot_mut(line) {
                slot.set_preferences(SlotPreferences { pin, ..<_>::default() });
                slot.output_mut().forbid_replay();
            }
        }
        self.tap = Some((tap, MixLag::default()).into());
    }

    /// What it is to hear over its mix.
    pub(crate) fn tone(&self) -> Option<Notes> {
        self.tone.map(Tone::notes)
    }

    pub(crate) fn set_tone(&mut self, notes: Notes) {
        self.tone = Some(Tone::new(notes));
    }

    /// Call it when its feeds may have changed.
    pub(crate) fn time_tone(&mut self, now: Instant) {
        let is_heard = |line: &Line| line.slot.feed().is_some_and(|feed| feed.tone.is_some());
        if let Some(tone) = &mut self.tone {
            tone.set_playing(self.lines.iter().flatten().any(is_heard), now);
        }
    }

    /// Returns whether its tone has just ended.
    pub(crate) fn end_tone(&mut self, now: Instant) -> bool {
        self.tone.take_if(|tone| tone.end().is_some_and(|at| at <= now)).is_some()
    }

    /// Why its video was declined, if it asked for some and has none.
    pub(crate) fn declined_video(&self) -> Option<&str> {
        self.declined_video.as_deref()
    }

    /// Its m-lines, rejected ones included.
    pub(crate) fn line_count(&self) -> usize {
        self.lines.len()
    }

    pub(crate) fn line(&self, index: usize) -> Option<&Line> {
        self.lines.get(index)?.as_ref()
    }

    /// The slot of an accepted m-line, whether or not the peer receives on it.
    pub(crate) fn slot_mut(&mut self, line: usize) -> Option<&mut Slot> {
        Some(&mut self.lines.get_mut(line)?.as_mut()?.slot)
    }

    /// The slots of the m-lines on which the peer receives.
    pub(crate) fn slots(&self) -> impl Iterator<Item = (usize, &Slot)> + Clone {
        let lines = self.lines.iter().enumerate();
        lines.filter_map(|(i, line)| Some((i, &line.as_ref()?.slot))).filter(|(_, s)| s.is_open())
    }

    pub(crate) fn slots_of_kind(&self, kind: Kind) -> impl Iterator<Item = (usize, &Slot)> + Clone {
        self.slots().filter(move |(_, slot)| slot.kind() == kind)
    }

    pub(crate) fn video_slots(&self) -> impl Iterator<Item = (usize, &Slot)> + Clone {
        self.slots_of_kind(Kind::Video)
    }

    fn all_slots_mut(&mut self) -> impl Iterator<Item = &mut Slot> {
        self.lines.iter_mut().flatten().map(|line| &mut line.slot)
    }

    fn lines_of(&self, session: u8) -> impl Iterator<Item = &Line> {
        self.lines.iter().flatten().filter(move |line| line.slot.terms().session == session)
    }

    pub(crate) fn sources(&self) -> impl Iterator<Item = SourceKey> {
        self.senders.iter().map(|(_, source)| *source)
    }

    pub(crate) fn sources_of(&self, session: u8) -> impl Iterator<Item = SourceKey> + Clone {
        self.senders.iter().filter(move |(own, _)| *own == session).map(|(_, source)| *source)
    }

    /// The streams that flow undisturbed in the slots of a session.
    pub(crate) fn settled_streams(&self, session: u8) -> Vec<StreamKey> {
        let slots = self.slots().filter(|(_, slot)| slot.terms().session == session);
        slots.filter_map(|(_, slot)| slot.output().settled_at()).collect()
    }

    pub(crate) fn session(&self, id: u8) -> Option<&Session> {
        self.sessions.iter().find(|session| session.id() == id)
    }

    pub(crate) fn session_mut(&mut self, id: u8) -> Option<&mut Session> {
        self.sessions.iter_mut().find(|session| session.id() == id)
    }

    /// Returns whether a receiver has just begun to listen in the session.
    pub(crate) fn set_listening(&mut self, session: u8, listening: bool, now: Instant) -> bool {
        let slots = self.all_slots_mut().filter(|slot| slot.terms().session == session);
        slots.for_each(|slot| slot.output_mut().set_refused(!listening));
        self.session_mut(session).is_some_and(|own| own.set_listening(listening, now))
    }

    /// Whether the host has somewhere to send a slot's packets.
    pub(crate) fn reaches(&self, slot: &Slot) -> bool {
        self.session(slot.terms().session).is_some_and(Session::is_reachable)
    }

    /// Whether one more RTP packet is within what it may send.
    #[inline]
    pub(crate) fn admit_rtp(&mut self, settings: &Settings, now: Instant) -> bool {
        self.rtp_budget.spend(1, settings.max_packet_rate, now)
    }

    /// Notes that a packet has come from it in the RTP session with this id.
    #[inline]
    pub(crate) fn hear(&mut self, session: u8, now: Instant) {
        self.liveness.hear(now);
        self.session_mut(session).into_iter().for_each(Session::hear);
    }

    /// Notes a packet for transport-wide feedback. Probes and packets of no `source` count too, or the sender
    /// would take them for lost. If that made a report due, returns when.
    #[inline]
    pub(crate) fn note_arrival(
        &mut self,
        session: u8,
        packet: &Packet<'_>,
        source: Option<SourceKey>,
        sources: &Sources,
        now: Instant,
    ) -> Option<Instant> {
        let id = (source.into_iter().chain(self.sources_of(session)))
            .find_map(|source| sources[source].terms().extension(Extension::TransportNumber))?;
        let number = u16::from_be_bytes(*packet.extensions.get(id)?.first_chunk()?);
        let session = self.session_mut(session)?;
        session.note_arrival(number, packet.header.ssrc, now).then(|| session.arrivals_due())?
    }

    /// When and why it ends if nothing more is heard from it.
    fn end(&self, settings: &Settings) -> Option<(Instant, Exit)> {
        let receives = || self.slots().any(|(_, slot)| slot.terms().address.is_some());
        self.liveness.end(settings, receives, || Session::all_departed(&self.sessions))
    }

    /// Why it has ended, if it has.
    pub(crate) fn exit(&self, settings: &Settings, now: Instant) -> Option<Exit> {
        self.end(settings).filter(|(at, _)| *at <= now).map(|(_, exit)| exit)
    }

    /// If its slots are due to be checked, notes what limits them, and returns the time since they last were.
    pub(crate) fn take_check(&mut self, now: Instant) -> Option<Duration> {
        let span = Some(now - self.checked).filter(|span| *span >= CHECK_INTERVAL)?;
        let slots = self.lines.iter().flatten().map(|line| &line.slot);
        self.tally.add_limits(slots.filter(|it| it.is_open()).filter_map(Slot::limited_by), span);
        self.checked = now;
        Some(span)
    }

    pub(crate) fn is_mute_locked(&self, kind: Kind) -> bool {
        self.locked_kinds.contains(&kind)
    }

    pub(crate) fn set_mute_locked(&mut self, kind: Kind, locked: bool) {
        self.locked_kinds.retain(|other| *other != kind);
        self.locked_kinds.extend(locked.then_some(kind));
    }

    /// Keeps the totals of one of its sources, which is about to go.
    pub(crate) fn tally_source(&mut self, source: &Source) {
        self.tally.add_source(source);
    }

    pub(crate) fn call_record(&self, sources: &Sources, now: Instant) -> CallRecord {
        let mut tally = Tally::clone(&self.tally);
        self.lines.iter().flatten().for_each(|line| tally.add_slot(&line.slot));
        self.sources().for_each(|source| tally.add_source(&sources[source]));
        tally.close(now)
    }

    /// When it next has something to do, pacing aside.
    fn due(&mut self, sources: &Sources, settings: &Settings) -> Option<Instant> {
        // The transport of a WebRTC leg ends it, and its reports wake it often enough for the checks.
        let is_plain = !self.liveness.is_supervised();
        let has_slots = is_plain && self.slots().next().is_some();
        if has_slots && self.sessions.iter().any(Session::is_reachable) {
            self.liveness.note_served();
        }
        let needs_checks = has_slots || (is_plain && self.declined_video.is_some());
        earliest([
            self.end(settings).map(|(at, _)| at),
            self.liveness.limits_end(),
            self.next_allocation,
            self.tone.and_then(Tone::end),
            needs_checks.then_some(self.checked + CHECK_INTERVAL),
            self.rtcp_due(sources),
        ])
    }

    /// The state of its sources, if that has changed since the last call.
    pub(crate) fn announce(&mut self, sources: &Sources) -> Option<Vec<SourceState>> {
        let state = |source: &Source| source.state(self.is_mute_locked(source.kind()));
        let listed = self.sources().map(|key| &sources[key]).filter(|it| !it.is_fallback());
        let states: Vec<_> = listed.map(state).collect();
        (std::mem::replace(&mut self.announced, states.clone()) != states).then_some(states)
    }

    /// Returns whether that is a change.
    pub(crate) fn note_missed(&mut self, sources: &[MissedSource]) -> bool {
        std::mem::replace(&mut self.missed, sources.to_vec()) != sources
    }

    /// The worst that it reports of any stream that flows.
    fn jitter(&self) -> Option<Duration> {
        let flowing = self.slots().filter(|(_, slot)| slot.output().flowing().is_some());
        flowing.filter_map(|(_, slot)| slot.jitter()).max()
    }

    pub(crate) fn recent_feedback(&self, now: Instant) -> Vec<FeedbackView> {
        self.journal.view(now)
    }

    /// Its own part of its view, with no sources or slots yet.
    pub(crate) fn view(&self) -> LegView {
        let stats = self.downlink.stats();
        let carried = stats.method.map(|_| stats.sent);
        let link = LinkView {
            estimate: stats.limit.map(|(rate, _)| rate).or(carried).map(|rate| rate.0),
            method: stats.method,
            limited_by: stats.limit.map(|(_, limit)| limit),
            bitrate: stats.sent.0,
            loss_percent: stats.loss.map(|loss| rounded(loss * 100.0)),
            jitter_ms: self.jitter().map(milliseconds),
            queue_ms: stats.queue.map(milliseconds),
            repair_percent: rounded(stats.repair * 100.0),
            fec_percent: rounded(f64::from(self.downlink.protection().base) * 100.0),
        };
        LegView {
            id: self.id.clone(),
            node: None,
            token: None,
            role: None,
            name: self.name.clone(),
            sources: Vec::new(),
            slots: Vec::new(),
            max_temporal_layer: self.caps.max_temporal_layer,
            max_bitrate: self.caps.max_bitrate.map(|rate| rate.0),
            rtt_ms: self.rtt.measured().map(milliseconds),
            link,
            dominant: false,
            cannot_see: Vec::new(),
            needs_offer: self.needs_offer,
            reoffer: None,
            sip: None,
        }
    }
}
