//! The calls that change a leg, and the seating and allocation that follow from them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use trestle_mix::Notes;
use trestle_wire::payload::{Codec, Kind};

use super::{Conference, NotFound};
use crate::allocation::Plan;
use crate::events::{Advice, EncoderTarget, Exit};
use crate::host::Io;
use crate::keys::{LegKey, SlotKey, SourceKey};
use crate::leg::Line;
use crate::settings::{Caps, SlotPreferences};
use crate::slot::Decision;
use crate::source::{Sender, Source};
use crate::tap::Tap;
use crate::terms::{LegTerms, LineTerms};

impl Conference {
    /// Adds a leg, which the host knows by `handle`. [`Self::renegotiate`] gives it its m-lines, and
    /// nothing is sent to it before [`Self::path_up`].
    pub fn join(
        &mut self,
        id: String,
        name: Option<String>,
        handle: usize,
        now: Instant,
    ) -> LegKey {
        self.legs.add(id, name, handle, now)
    }

    /// Makes a leg that has just joined a tap, or changes what a tap receives.
    pub fn tap(&mut self, key: LegKey, tap: Tap, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get(key) else { return };
        let is_new = leg.tap().is_none();
        if is_new {
            self.renegotiate(key, Tap::terms(), io);
        }
        self.meeting_taps.retain(|other| *other != key && self.legs.get(*other).is_some());
        self.meeting_taps.extend((tap == Tap::Meeting).then_some(key));
        self.legs[key].set_tap(tap);
        self.seat(key, io.now);
        for session in (0..Tap::LINES.len() as u8).filter(|_| is_new) {
            self.path_up(key, session, io);
        }
        self.allocate(key, io);
    }

    /// The codec that a tap's video is most likely to begin in. `None` if there is no source for it.
    pub fn video_codec_for(&self, tap: &Tap) -> Option<Codec> {
        let all = self.sources.iter().map(|(_, source)| source);
        let mut videos = all.filter(|source| source.kind() == Kind::Video && !source.is_fallback());
        let source = match tap {
            Tap::Sources { video, .. } => videos.find(|it| Some(it.id()) == video.as_deref()),
            Tap::Meeting => {
                let ranked =
                    self.ranking.of_kind(Kind::Video).iter().map(|key| &self.sources[*key]);
                ranked.filter(|source| source.is_live()).chain(videos).next()
            }
        };
        Some(source?.format().codec)
    }

    /// Has a leg hear some notes over the others' voices, as soon as it can. It takes a mixer.
    pub fn play_tone(&mut self, key: LegKey, notes: Notes, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        leg.set_tone(notes);
        self.seat(key, io.now);
        self.allocate(key, io);
    }

    /// Removes a leg, and sends it an RTCP BYE.
    pub fn leave(&mut self, key: LegKey, exit: Exit, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get(key) else { return };
        self.events.push_left(leg.handle(), exit, leg.call_record(&self.sources, io.now));
        leg.send_bye(io);
        self.renegotiate(key, LegTerms::default(), io);
        self.legs.remove(key);
    }

    /// Puts new terms in force. An m-line that keeps its SSRC keeps its slot and its source. Mutes, pins,
    /// caps and what a sender has been asked outlast a hold and port 0.
    pub fn renegotiate(&mut self, key: LegKey, terms: LegTerms, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        let had_sources = leg.sources().next().is_some();
        leg.begin_offer(&terms, io.now);
        for line in 0..leg.line_count() {
            let (slot, terms) =
                (SlotKey { leg: key, line }, terms.lines.get(line).and_then(Option::as_ref));
            if let Some(closed) = self.legs[key].close_line(line, terms.map(Arc::as_ref)) {
                self.on_line_closed(slot, &closed, io);
            }
            terms.into_iter().for_each(|terms| self.renew_line(slot, terms, io));
        }
        self.legs[key].end_offer(terms, io.now);
        self.events.check_sources(key);
        if had_sources || self.legs[key].sources().next().is_some() {
            self.seat_everyone(None, io);
        }
        self.seat(key, io.now);
        self.allocate(key, io);
    }

    fn on_line_closed(&mut self, key: SlotKey, line: &Line, io: &mut Io<'_>) {
        if line.slot.feed().is_some() {
            self.mixing.set_feed(key, None, io.now);
        }
        if let Some(watched) = line.slot.seated() {
            self.sources.review_for_viewer(watched, line.slot.has_demands(), io.now);
        }
        line.source.into_iter().for_each(|source| self.retire_source(key, source, io));
    }

    fn renew_line(&mut self, key: SlotKey, terms: &Arc<LineTerms>, io: &mut Io<'_>) {
        let (leg, mtu) = (&mut self.legs[key.leg], self.settings.mtu);
        let line = leg.renew_line(key.line, terms, mtu, &self.sources, &mut self.rng, io.now);
        if let Some(watched) = line.slot.seated() {
            self.sources.review_for_viewer(watched, line.slot.has_demands(), io.now);
        }
        let (mut source, sends, terms) = (line.source, terms.direction.sends(), terms.of_source());
        if let Some(ended) =
            source.take_if(|source| !sends || !self.sources[*source].goes_on_under(terms))
        {
            self.retire_source(key, ended, io);
        }
        match source {
            Some(source) => self.sources[source].renew(terms.clone(), io.now),
            None => source = sends.then(|| self.add_source(key, terms, io.now)),
        }
        self.legs[key.leg].set_source(key.line, source);
        source.into_iter().for_each(|source| self.describe(source, io));
    }

    fn add_source(&mut self, line: SlotKey, terms: &Arc<LineTerms>, now: Instant) -> SourceKey {
        let leg = &mut self.legs[line.leg];
        let id = format!("{}-{}", leg.id(), terms.fallback_for.unwrap_or(line.line));
        let mut source = Source::new(id, Sender::Local(line.leg), terms.clone(), now);
        source.set_dominant_since(
            leg.sources().find_map(|other| self.sources.get(other)?.dominant_since()),
        );
        source.recall(leg.take_source_memory(line.line));
        if leg.is_mute_locked(terms.kind) {
            source.set_muted(true);
        }
        if let Some(main) = terms.fallback_for {
            let main = leg.line(main).and_then(|line| self.sources.get(line.source?));
            source = source.into_fallback(line.line);
            source.set_muted(main.is_none_or(Source::is_muted));
        }
        let key = self.sources.insert(source);
        self.shards.export(key, &self.sources[key], now);
        key
    }

    fn retire_source(&mut self, line: SlotKey, source: SourceKey, io: &mut Io<'_>) {
        let stop = self.sources[source].stop_fallback();
        self.tell_encoder(line.leg, stop);
        self.legs[line.leg].tally_source(&self.sources[source]);
        self.legs[line.leg].keep_source_memory(line.line, self.sources[source].take_memory());
        self.remove_source(source, io);
    }

    pub(super) fn tell_encoder(&mut self, leg: LegKey, target: Option<EncoderTarget>) {
        if let Some(target) = target {
            self.events.advise(leg, Advice::Encode { link: self.legs[leg].handle(), target });
        }
    }

    pub(super) fn remove_source(&mut self, key: SourceKey, io: &mut Io<'_>) {
        self.shards.remove_source(key, io);
        self.ranking.remove(key);
        self.sources.remove(key);
    }

    /// Says what an m-line that is on hold or has port 0 is to have when it returns, for a leg that
    /// goes on from an earlier run.
    pub fn remember(
        &mut self,
        key: LegKey,
        line: usize,
        muted: bool,
        preferences: SlotPreferences,
    ) {
        if let Some(leg) = self.legs.get_mut(key) {
            leg.remember(line, muted, preferences);
        }
    }

    /// The host can now reach one RTP session of the leg, or reaches it somewhere new.
    pub fn path_up(&mut self, key: LegKey, session: u8, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        let moved = leg.session_mut(session).is_some_and(|session| session.set_reachable(true));
        // Requests may have gone nowhere.
        leg.sources_of(session).for_each(|source| self.sources[source].retry_now(io.now));
        // A fallback is sent only for viewers that can be reached.
        for watched in leg.video_slots().filter_map(|(_, slot)| slot.seated()) {
            if self.sources.get(watched).is_some_and(Source::is_fallback) {
                self.sources.review_soon(watched, io.now);
            }
        }
        if moved {
            self.start_receiver(key, session, io.now);
            self.replay_to(key, session, Duration::ZERO, io);
        }
        self.allocate(key, io);
    }

    /// The host can no longer reach one RTP session of the leg.
    pub fn path_down(&mut self, key: LegKey, session: u8, io: &mut Io<'_>) {
        if let Some(session) = self.legs.get_mut(key).and_then(|leg| leg.session_mut(session)) {
            session.set_reachable(false);
        }
        self.allocate(key, io);
    }

    /// Says whether anything listens where one RTP session of a leg is sent, as ICMP tells. Media is sent
    /// either way, and a receiver that starts to listen gets a key frame.
    pub fn set_listening(&mut self, key: LegKey, session: u8, listening: bool, io: &mut Io<'_>) {
        if self.legs.get_mut(key).is_some_and(|leg| leg.set_listening(session, listening, io.now)) {
            self.start_receiver(key, session, io.now);
            self.replay_to(key, session, Duration::ZERO, io);
        }
    }

    /// Changes the caps on all that a leg receives.
    pub fn cap(&mut self, key: LegKey, change: impl FnOnce(&mut Caps), io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        leg.change_caps(change);
        self.allocate(key, io);
    }

    /// Changes the pin, height or caps of the slot on m-line `line`.
    pub fn set_preferences(
        &mut self,
        key: LegKey,
        line: usize,
        change: impl FnOnce(&mut SlotPreferences),
        io: &mut Io<'_>,
    ) -> Result<(), NotFound> {
        let leg = self.legs.get(key).ok_or(NotFound::Leg)?;
        let (_, slot) = leg.slots().find(|(own, _)| *own == line).ok_or(NotFound::Slot(line))?;
        let mut preferences = slot.preferences().clone();
        change(&mut preferences);
        if let Some(pin) =
            preferences.pin.as_ref().filter(|_| preferences.pin != slot.preferences().pin)
        {
            self.seating(leg).pinnable(slot, pin).ok_or_else(|| NotFound::Source(pin.clone()))?;
        }
        self.legs[key].slot_mut(line).ok_or(NotFound::Slot(line))?.set_preferences(preferences);
        self.seat(key, io.now);
        self.allocate(key, io);
        Ok(())
    }

    #[doc(hidden)]
    #[deprecated = "renamed to `set_preferences`"]
    pub fn wish(
        &mut self,
        key: LegKey,
        line: usize,
        change: impl FnOnce(&mut SlotPreferences),
        io: &mut Io<'_>,
    ) -> Result<(), NotFound> {
        self.set_preferences(key, line, change, io)
    }

    /// Mutes or unmutes the source on m-line `line`. A muted source is not forwarded, and gives up
    /// the slots that it is not pinned to. One whose mute is locked stays muted.
    pub fn mute(
        &mut self,
        key: LegKey,
        line: usize,
        muted: bool,
        io: &mut Io<'_>,
    ) -> Result<(), NotFound> {
        let leg = self.legs.get(key).ok_or(NotFound::Leg)?;
        let source = leg.line(line).and_then(|line| self.sources.main_of(line.source?));
        let source = source.ok_or(NotFound::OwnSource(line))?;
        let is_locked = leg.is_mute_locked(self.sources[source].kind());
        self.set_muted(key, source, muted || is_locked, io);
        Ok(())
    }

    /// Mutes all of a leg's sources of one kind, and those that later offers add, until this is called
    /// without `locked`. That unmutes none of them.
    pub fn lock_mute(&mut self, key: LegKey, kind: Kind, locked: bool, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        leg.set_mute_locked(kind, locked);
        self.events.check_sources(key);
        let muted = leg.sources().filter(|source| locked && self.sources[*source].kind() == kind);
        for source in Vec::from_iter(muted) {
            self.set_muted(key, source, true, io);
        }
    }

    fn set_muted(&mut self, leg: LegKey, source: SourceKey, muted: bool, io: &mut Io<'_>) {
        for part in [&[source], self.sources[source].fallbacks()].concat() {
            if self.sources[part].set_muted(muted) {
                self.set_live(part, None);
                self.events.check_sources(leg);
                self.on_source_changed(part, io);
            }
        }
    }

    /// Seats every leg afresh, after the sources of one `kind`, or of either, have changed.
    pub(super) fn seat_everyone(&mut self, kind: Option<Kind>, io: &mut Io<'_>) {
        self.ranking.rank_pictures(&self.sources);
        if self.reseating.begin(self.legs.keys_where(|_| true), kind) {
            self.seat_waiting_legs(io);
        }
    }

    pub(super) fn seat_waiting_legs(&mut self, io: &mut Io<'_>) {
        let kind = self.reseating.kind();
        let kinds = kind.as_ref().map_or(&[Kind::Audio, Kind::Video][..], std::slice::from_ref);
        while let Some(key) = self.reseating.next(io.now) {
            let Some(seating) = self.legs.get(key).map(|leg| self.seating(leg)) else { continue };
            let is_settled = kinds.iter().all(|kind| seating.is_settled(*kind));
            self.reseating.spend(seating.effort(is_settled));
            if !is_settled && self.seat(key, io.now) {
                self.allocate(key, io);
            }
        }
    }

    /// Gives each of a leg's slots its source. Returns whether anything changed.
    pub(super) fn seat(&mut self, leg: LegKey, now: Instant) -> bool {
        let seating = self.seating(&self.legs[leg]);
        let (mixed, mut changed) = (seating.mixed_line(), false);
        for (line, chosen) in seating.choose(mixed).into_iter().enumerate() {
            let Some(slot) = self.legs[leg].slot_mut(line) else { continue };
            let before = slot.seated();
            let stays = before.map(|part| self.sources.main_of(part)) == chosen.map(Some);
            changed |= slot.set_mixed(mixed == Some(line)) || !stays;
            if !stays {
                self.put_in_slot(SlotKey { leg, line }, chosen, now);
            }
        }
        changed
    }

    fn put_in_slot(&mut self, key: SlotKey, source: Option<SourceKey>, now: Instant) {
        let Some(slot) = self.legs.slot_mut(key) else { return };
        let before = slot.seat(source);
        source.into_iter().for_each(|source| self.sources[source].add_viewer(key));
        for source in before.into_iter().chain(source) {
            self.sources.review_for_viewer(source, slot.has_demands(), now);
        }
    }

    /// Moves each of a leg's slots to the part of its source that it needs.
    fn choose_parts(&mut self, key: LegKey, now: Instant) {
        let (leg, settings) = (&self.legs[key], &self.settings);
        let better = |(line, slot)| Some((line, self.seating(leg).better_part(slot, settings)?));
        for (line, part) in Vec::from_iter(leg.video_slots().filter_map(better)) {
            self.put_in_slot(SlotKey { leg: key, line }, Some(part), now);
            self.await_fallbacks(key, now);
        }
    }

    /// Notes which fallbacks a leg is waiting for. Returns whether there is any.
    pub(super) fn await_fallbacks(&mut self, key: LegKey, now: Instant) -> bool {
        let leg = &self.legs[key];
        let reached = leg.video_slots().filter(|(_, slot)| leg.reaches(slot));
        let seated = reached.filter_map(|(_, slot)| slot.seated());
        seated.fold(false, |any, part| self.sources.await_fallback(part, now) | any)
    }

    /// Decides what each slot of a leg carries of its source, and sets that going.
    pub(super) fn allocate(&mut self, key: LegKey, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        leg.settle_limits(&self.sources, io.now);
        self.choose_parts(key, io.now);
        let leg = &mut self.legs[key];
        self.mixing.update_feeds(leg, &self.sources, io.now);
        let plan = Plan::new(leg, &self.sources, &self.settings, self.pressure, io.now);
        leg.allocated(plan.summary(), plan.lines(), io.now);
        for line in 0..leg.line_count() {
            self.apply(SlotKey { leg: key, line }, plan.decision(line), io);
        }
        self.schedule(key, io.now);
    }

    fn apply(&mut self, key: SlotKey, decision: Option<Decision>, io: &mut Io<'_>) {
        let Some((slot, mut egress)) = self.legs[key.leg].egress(key.line, io) else { return };
        let applied = slot.apply(decision, &self.sources, &mut egress);
        self.events.check_slot(key);
        if let Some(encoding) = applied.subscribes {
            self.sources.encoding_mut(encoding).subscribe(key);
        }
        self.request_starts(applied.needs_key_frame, io.now);
        if let Some(source) = applied.needs_review {
            self.sources.review_soon(source, io.now);
        }
    }
}
