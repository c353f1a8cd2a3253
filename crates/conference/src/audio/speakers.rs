//! Ranks the voices for the audio slots, and gives one of them the floor, which the video slots follow.
//!
//! Every shard hears every voice, and ranks them for its own slots. Only a source's owner gives it
//! the floor, and tells the others when it did, so all agree on the order of the speakers.

use std::time::{Duration, Instant};

use trestle_mix::Level;
use trestle_wire::payload::Kind;

use crate::conference::{Conference, SourceKey};
use crate::events::Event;
use crate::host::Io;

/// In dB. A voice must be this much louder than one that is still talking to take its place, or the floor.
const LOUDER: f32 = 6.0;

/// Each change costs a key frame, and a picture that is shown for less says nothing.
const LEAST_FLOOR_TIME: Duration = Duration::from_secs(1);

/// Voices that talk at once are compared this often.
const RANKING_INTERVAL: Duration = Duration::from_millis(200);

impl Conference {
    /// Takes the level of a source's audio that reached the bridge `lag` ago.
    pub(crate) fn hear_level(
        &mut self,
        key: SourceKey,
        (level, lag): (Level, Duration),
        io: &mut Io<'_>,
    ) {
        let Some(source) = self.sources.get_mut(key).filter(|source| source.is_live()) else {
            return;
        };
        let began = source.activity.observe(level, lag, io.now);
        let claims_floor =
            source.mirror.is_none() && !source.terms.slides && source.activity.is_speech(io.now);
        if began || self.ranked.is_none_or(|at| io.now >= at + RANKING_INTERVAL) {
            self.rank_voices(io);
        }
        if claims_floor && self.floor != Some(key) && self.yields_floor_to(key, io.now) {
            self.give_floor(key, io);
        }
    }

    /// Those that talk go before those that do not, who stay in the order in which they last did.
    fn rank_voices(&mut self, io: &mut Io<'_>) {
        self.ranked = Some(io.now);
        let activity = |key: SourceKey| &self.sources[key].activity;
        let outranks = |new: SourceKey, old: SourceKey| {
            let (new, old) = (activity(new), activity(old));
            new.is_talking(io.now)
                && (!old.is_talking(io.now) || new.loudness + LOUDER <= old.loudness)
        };
        let mut changed = false;
        for from in 1..self.voices.len() {
            let key = self.voices[from];
            if activity(key).is_talking(io.now)
                && let Some(to) = self.voices[..from].iter().position(|old| outranks(key, *old))
            {
                self.voices[to..=from].rotate_right(1);
                changed = true;
            }
        }
        if changed {
            self.seat_everyone_of(Some(Kind::Audio), io);
        }
    }

    fn yields_floor_to(&self, key: SourceKey, now: Instant) -> bool {
        let Some(holder) = self.floor.and_then(|holder| self.sources.get(holder)) else {
            return true;
        };
        let louder = self.sources[key].activity.loudness + LOUDER <= holder.activity.loudness;
        holder.sender() != self.sources[key].sender()
            && holder.took_floor.is_none_or(|at| now >= at + LEAST_FLOOR_TIME)
            && (louder || !holder.activity.is_talking(now))
    }

    fn give_floor(&mut self, voice: SourceKey, io: &mut Io<'_>) {
        // The last speaker may be on a node whose clock is ahead.
        let last = self.floor.and_then(|holder| self.sources.get(holder)?.took_floor);
        let at = last.map_or(io.now, |last| io.now.max(last + Duration::from_millis(1)));
        let leg = &self.legs[self.sources[voice].leg];
        self.events.push_back(Event::Speaker {
            link: leg.host_link,
            source: self.sources[voice].id.clone(),
            at: io.now,
        });
        for key in leg.sources().collect::<Vec<_>>() {
            self.note_floor(key, Some(at));
            self.describe(key, io);
        }
        self.seat_everyone_of(Some(Kind::Video), io);
    }

    /// Notes when a source's leg last took the floor. Returns whether that is news.
    pub(crate) fn note_floor(&mut self, key: SourceKey, at: Option<Instant>) -> bool {
        let news = std::mem::replace(&mut self.sources[key].took_floor, at) != at;
        let holder = self.floor.and_then(|holder| self.sources.get(holder)?.took_floor);
        let source = &self.sources[key];
        if source.terms.kind == Kind::Audio && !source.terms.slides && at > holder {
            self.floor = Some(key);
        }
        news
    }
}
