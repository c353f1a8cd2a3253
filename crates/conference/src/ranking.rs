//! Ranks the sources for the slots, and finds the dominant speaker, whom the video slots follow.
//!
//! Voices rank by who talks. Pictures rank screens first, then by who was last the dominant speaker, and then
//! by who has been sending longest. Every shard hears every voice, and ranks them for its own slots. Only a
//! source's owner makes it dominant, and tells the others when it did, so all agree on the order.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use trestle_wire::payload::Kind;

use crate::keys::SourceKey;
use crate::source::{Source, Sources};

/// In dB. A voice must be this much louder than one that is still talking to take its place.
const LOUDER: f32 = 6.0;

/// Each change of the dominant speaker costs a key frame, and a picture that is shown for less says nothing.
const LEAST_DOMINANT_TIME: Duration = Duration::from_secs(1);

/// Voices that talk at once are compared this often.
const RANKING_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Debug, Default)]
pub(crate) struct Ranking {
    /// The audio and the video sources that have sent anything, the most wanted first.
    voices: Vec<SourceKey>,
    pictures: Vec<SourceKey>,
    /// When the voices were last ranked.
    ranked: Option<Instant>,
    dominant: Option<SourceKey>,
}

/// The lower, the more a picture is wanted.
pub(crate) fn picture_rank(source: &Source) -> (bool, Reverse<Option<Instant>>) {
    (!source.terms().slides, Reverse(source.dominant_since()))
}

impl Ranking {
    /// A source has begun to send.
    pub(crate) fn add(&mut self, key: SourceKey, kind: Kind) {
        let all = if kind == Kind::Audio { &mut self.voices } else { &mut self.pictures };
        if !all.contains(&key) {
            all.push(key);
        }
    }

    pub(crate) fn remove(&mut self, key: SourceKey) {
        self.voices.retain(|other| *other != key);
        self.pictures.retain(|other| *other != key);
    }

    /// The sources of a kind that have sent anything, the most wanted first.
    pub(crate) fn of_kind(&self, kind: Kind) -> &[SourceKey] {
        if kind == Kind::Audio { &self.voices } else { &self.pictures }
    }

    /// The voice of the dominant speaker.
    pub(crate) fn dominant(&self) -> Option<SourceKey> {
        self.dominant
    }

    pub(crate) fn rank_pictures(&mut self, sources: &Sources) {
        self.pictures.sort_by_key(|key| (picture_rank(&sources[*key]), sources[*key].live_since()));
    }

    /// Ranks the voices if someone `began` to talk or it is time to. Those that talk go before those that do
    /// not, who stay in the order in which they last did. Returns whether the order changed.
    pub(crate) fn rank_voices(&mut self, began: bool, sources: &Sources, now: Instant) -> bool {
        if !began && self.ranked.is_some_and(|at| now < at + RANKING_INTERVAL) {
            return false;
        }
        self.ranked = Some(now);
        let mut changed = false;
        for from in 1..self.voices.len() {
            let new = sources[self.voices[from]].activity();
            let is_outranked = |old: &SourceKey| {
                let old = sources[*old].activity();
                !old.is_talking(now) || new.is_louder_than(old, LOUDER)
            };
            if new.is_talking(now)
                && let Some(to) = self.voices[..from].iter().position(is_outranked)
            {
                self.voices[to..=from].rotate_right(1);
                changed = true;
            }
        }
        changed
    }

    /// If a voice of this shard is to become the dominant speaker, the time to rank it by.
    pub(crate) fn takeover(
        &self,
        key: SourceKey,
        sources: &Sources,
        now: Instant,
    ) -> Option<Instant> {
        let voice = &sources[key];
        let speaks = !voice.is_mirror() && !voice.terms().slides && voice.activity().is_speech(now);
        if !speaks || self.dominant == Some(key) {
            return None;
        }
        let Some(holder) = self.dominant.and_then(|holder| sources.get(holder)) else {
            return Some(now);
        };
        let since = holder.dominant_since();
        let yields = holder.sender() != voice.sender()
            && since.is_none_or(|at| now >= at + LEAST_DOMINANT_TIME)
            && (voice.activity().is_louder_than(holder.activity(), LOUDER)
                || !holder.activity().is_talking(now));
        // The last speaker may be on a node whose clock is ahead.
        yields.then(|| since.map_or(now, |last| now.max(last + Duration::from_millis(1))))
    }

    /// Makes a source the dominant speaker's voice, if its leg became dominant later than the present one.
    pub(crate) fn consider_dominant(&mut self, key: SourceKey, sources: &Sources) {
        let holder = self.dominant.and_then(|holder| sources.get(holder)?.dominant_since());
        let source = &sources[key];
        if source.kind() == Kind::Audio
            && !source.terms().slides
            && source.dominant_since() > holder
        {
            self.dominant = Some(key);
        }
    }
}
