//! A conference: the front over its parts. They say what happened, and it decides which others hear of it.
//!
//! This file has its timers and what it shows. `legs` has the calls that change a leg, `media` the way of
//! an RTP packet, `rtcp` the way of feedback, and `shards` what other shards tell it.

mod legs;
mod media;
mod rtcp;
mod shards;

use std::collections::BTreeMap;
use std::time::Instant;

use crate::bookmark::Bookmark;
use crate::call_record::CallRecord;
use crate::clock::WallClock;
use crate::diagnosis::Diagnosis;
use crate::event_queue::EventQueue;
use crate::events::{Advice, Event, Exit};
use crate::host::Io;
use crate::keys::{Address, LegKey, SlotKey, SourceKey};
use crate::leg::{Leg, LegTimer, Legs};
use crate::mixing::Mixing;
use crate::prefetch::PrefetchBudget;
use crate::ranking::Ranking;
use crate::rate::Pressure;
use crate::reseating::Reseating;
use crate::seating::Seating;
use crate::settings::Settings;
use crate::shards::Shards;
use crate::source::Sources;
use crate::timers::earliest;
use crate::view::{FeedbackView, LegView, SlotView, SourceView};
use crate::viewers::Viewers;

/// A request named something that is not there.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum NotFound {
    #[error("the leg has left")]
    Leg,
    #[error("the leg has no slot {0}")]
    Slot(usize),
    #[error("the leg has no source on m-line {0}")]
    OwnSource(usize),
    #[error("pin: {0:?} is not a source of another leg that this slot can carry")]
    Source(String),
}

/// A set of legs that hear and see each other.
pub struct Conference {
    settings: Settings,
    pressure: Pressure,
    clock: WallClock,
    rng: fastrand::Rng,
    legs: Legs,
    sources: Sources,
    ranking: Ranking,
    reseating: Reseating,
    mixing: Mixing,
    /// The legs that are taps of the whole meeting, and perhaps some that were.
    meeting_taps: Vec<LegKey>,
    shards: Shards,
    events: EventQueue,
}

impl Conference {
    /// An empty conference. Everything random in it follows from `seed`.
    pub fn new(settings: Settings, clock: WallClock, seed: u64) -> Self {
        Self {
            settings,
            pressure: Pressure::NONE,
            clock,
            rng: fastrand::Rng::with_seed(seed),
            legs: Legs::default(),
            sources: Sources::default(),
            ranking: Ranking::default(),
            reseating: Reseating::default(),
            mixing: Mixing::default(),
            meeting_taps: Vec::new(),
            shards: Shards::new(clock),
            events: EventQueue::default(),
        }
    }

    /// Says that the host runs a mixer for this conference, which it knows as `own`. Without one, every
    /// audio slot carries one source in its own codec.
    pub fn enable_mixing(&mut self, own: Address) {
        self.shards.set_address(own);
        self.mixing.enable();
    }

    /// Lets it keep the frames since the last key frame of each sender that makes none on request, so that
    /// a new viewer has a picture at once. It holds for the sources that come from now on.
    pub fn enable_prefetch(&mut self, budget: PrefetchBudget) {
        self.sources.set_prefetch_budget(budget);
    }

    /// Changes the settings.
    pub fn configure(&mut self, settings: Settings, io: &mut Io<'_>) {
        self.settings = settings;
        for leg in self.legs.keys_where(|_| true) {
            self.allocate(leg, io);
        }
    }

    /// Cuts down or restores what the legs of this shard receive. Senders are asked nothing for it.
    pub fn shed(&mut self, pressure: Pressure, io: &mut Io<'_>) {
        let before = std::mem::replace(&mut self.pressure, pressure);
        for leg in self.legs.keys_where(|leg| before.on(leg.handle()) != pressure.on(leg.handle()))
        {
            self.allocate(leg, io);
        }
    }

    /// Removes every leg, without seating anyone anew as the others go.
    pub fn close(&mut self, io: &mut Io<'_>) {
        for leg in self.legs.drain() {
            let record = leg.call_record(&self.sources, io.now);
            self.events.push_left(leg.handle(), Exit::Deleted, record);
            leg.send_bye(io);
        }
        self.sources.clear();
        self.shards.clear_sources();
        self.ranking = Ranking::default();
    }

    /// The next event. What changed and changed back between two calls is none.
    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop(&mut self.legs, &self.sources)
    }

    /// The next advice for a participant. Take the events first, which name the sources.
    #[inline]
    pub fn next_advice(&mut self) -> Option<Advice> {
        self.events.pop_advice(&self.legs)
    }

    /// The record of the leg whose [`Event::Left`] has just come from [`Self::next_event`].
    pub fn take_call_record(&mut self) -> Option<CallRecord> {
        self.events.take_record()
    }

    /// The record of a leg's call so far.
    pub fn call_record(&self, key: LegKey, now: Instant) -> Option<CallRecord> {
        Some(self.legs.get(key)?.call_record(&self.sources, now))
    }

    /// The bytes of memory that the packets of each sender take, by the handle of its leg.
    pub fn packet_memory(&self) -> BTreeMap<usize, usize> {
        let mut by_leg = BTreeMap::new();
        for (_, source) in self.sources.iter() {
            if let Some(leg) = source.leg() {
                let bytes: usize = source.encodings().iter().map(|it| it.memory()).sum();
                *by_leg.entry(self.legs[leg].handle()).or_default() += bytes;
            }
        }
        by_leg
    }

    /// When [`Self::advance`] next has something to do.
    pub fn next_deadline(&self) -> Option<Instant> {
        let held = self.sources.first_held().map(|(until, _)| until);
        earliest([self.next_timer(), held, self.reseating.next_turn()])
    }

    fn next_timer(&self) -> Option<Instant> {
        earliest([self.sources.next_review(), self.legs.next_timer(), self.mixing.next_timer()])
    }

    /// Does all that is due.
    pub fn advance(&mut self, io: &mut Io<'_>) {
        while let Some((_, encoding)) =
            self.sources.first_held().filter(|(until, _)| *until <= io.now)
        {
            self.release(encoding, io);
        }
        if self.reseating.next_turn().is_some_and(|at| at <= io.now) {
            self.seat_waiting_legs(io);
        }
        while let due @ Some(_) = self.next_timer().filter(|at| *at <= io.now) {
            // Sources first, so that what a review finds goes out in the same instant's RTCP.
            if self.sources.next_review() == due {
                if let Some(source) = self.sources.pop_review(io.now) {
                    self.review(source, io);
                }
            } else if self.legs.next_timer() == due {
                match self.legs.pop_timer(io.now) {
                    Some(LegTimer::Upkeep(leg)) => self.on_leg_timer(leg, io),
                    Some(LegTimer::Pacer(leg)) => self.on_pacer_timer(leg, io),
                    None => {}
                }
            } else {
                self.mixing.on_timer(self.shards.address(), io);
            }
        }
    }

    fn on_leg_timer(&mut self, key: LegKey, io: &mut Io<'_>) {
        if let Some(exit) = self.legs[key].exit(&self.settings, io.now) {
            return self.leave(key, exit, io);
        }
        self.legs[key].expire_limits(io.now);
        if self.legs[key].end_tone(io.now) {
            self.seat(key, io.now);
            self.allocate(key, io);
        }
        if self.legs[key].is_allocation_due(io.now) {
            self.allocate(key, io);
        }
        if self.legs[key].tap().is_none()
            && let Some(span) = self.legs[key].take_check(io.now)
        {
            if self.await_fallbacks(key, io.now) {
                self.allocate(key, io);
            }
            let sources = self.diagnosis(&self.legs[key]).check(span, io);
            if self.legs[key].note_missed(&sources) {
                self.events
                    .advise(key, Advice::CannotSee { link: self.legs[key].handle(), sources });
            }
            self.legs[key].keep_alive(&self.sources, io);
        }
        let leg = &mut self.legs[key];
        leg.send_rtcp(&mut self.sources, self.clock, &mut self.rng, io);
        if leg.signalling_mut().is_some_and(|it| it.take_key_frame_request()) {
            self.events.advise(key, Advice::KeyFrame { link: leg.handle() });
        }
        self.schedule(key, io.now);
    }

    fn on_pacer_timer(&mut self, leg: LegKey, io: &mut Io<'_>) {
        for line in self.legs[leg].pace(&self.sources, io) {
            self.events.check_slot(SlotKey { leg, line });
        }
        self.legs[leg].probe(&self.sources, io);
        self.legs.schedule_pacer(leg, io.now);
    }

    fn schedule(&mut self, leg: LegKey, now: Instant) {
        self.legs.schedule(leg, &self.sources, &self.settings, now);
    }

    fn seating<'a>(&'a self, leg: &'a Leg) -> Seating<'a> {
        Seating::new(leg, &self.sources, &self.ranking, self.mixing.is_enabled())
    }

    fn diagnosis<'a>(&'a self, leg: &'a Leg) -> Diagnosis<'a> {
        Diagnosis::new(leg, &self.sources, self.seating(leg))
    }

    /// Describes a leg.
    pub fn view(&self, key: LegKey, now: Instant) -> Option<LegView> {
        let leg = self.legs.get(key)?;
        let diagnosis = self.diagnosis(leg);
        let slots = leg.slots().map(|(index, slot)| SlotView {
            no_picture: diagnosis.no_picture(slot, now),
            ..slot.view(index, &self.sources, &self.settings, now)
        });
        Some(LegView {
            sources: (0..leg.line_count())
                .filter_map(|index| self.source_view(leg, index, now))
                .collect(),
            slots: slots.collect(),
            dominant: leg.sources().any(|source| self.ranking.dominant() == Some(source)),
            cannot_see: diagnosis.cannot_see(),
            ..leg.view()
        })
    }

    fn source_view(&self, leg: &Leg, index: usize, now: Instant) -> Option<SourceView> {
        let key = leg.line(index)?.source.filter(|key| !self.sources[*key].is_fallback())?;
        let fallbacks = (index + 1..leg.line_count()).filter_map(|index| {
            let part = leg.line(index)?.source?;
            self.sources[key]
                .fallbacks()
                .contains(&part)
                .then(|| self.part_view(leg, part, index, now))
        });
        Some(SourceView { fallbacks: fallbacks.collect(), ..self.part_view(leg, key, index, now) })
    }

    fn part_view(&self, leg: &Leg, key: SourceKey, index: usize, now: Instant) -> SourceView {
        let elsewhere = self.shards.demands(key).flat_map(|demand| &demand.limits);
        let limits = (Viewers::of(key, &self.legs, &self.sources).limits())
            .chain(elsewhere.map(|(owner, tuple)| (owner.as_str(), *tuple)));
        let (source, settings) = (&self.sources[key], &self.settings);
        let mute_locked = leg.is_mute_locked(source.kind());
        SourceView { mute_locked, ..source.view(index, limits, settings, now) }
    }

    /// A leg's recent feedback, newest first.
    pub fn recent_feedback(&self, key: LegKey, now: Instant) -> Option<Vec<FeedbackView>> {
        Some(self.legs.get(key)?.recent_feedback(now))
    }

    /// One for each of a leg's slots.
    pub fn bookmarks(&self, key: LegKey, now: Instant) -> Vec<Bookmark> {
        let (slots, time) =
            (self.legs.get(key).into_iter().flat_map(Leg::slots), self.clock.at(now));
        slots.map(|(line, slot)| slot.output().bookmark(line, &self.sources, time, now)).collect()
    }

    /// Has a slot that has sent nothing yet start from a bookmark of `now`.
    pub fn resume(&mut self, key: LegKey, bookmark: Bookmark, now: Instant) {
        if let Some(slot) = self.legs.slot_mut(SlotKey { leg: key, line: bookmark.line }) {
            slot.output_mut().resume(bookmark, now);
        }
    }
}
