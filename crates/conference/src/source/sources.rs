//! All the sources of a conference, and their timers.
//!
//! A source that has a stream is *reviewed* four times a second, and sooner when a viewer's needs change:
//! its ladder is measured again, and what its viewers need is merged into requests to its sender.

use std::ops::{Index, IndexMut};
use std::time::{Duration, Instant};

use slotmap::SlotMap;
use trestle_feedback::Cause;
use trestle_stream::Stream;
use trestle_wire::Ssrc;
use trestle_wire::payload::Kind;

use super::{Encoding, Source};
use crate::keys::{EncodingKey, LegKey, SlotKey, SourceKey, StreamKey};
use crate::prefetch::{ConferenceBudget, PrefetchBudget};
use crate::timers::{Alarm, Timers};

/// How long packets wait for the end of their frame, so that the frame leaves in one send.
/// No picture is delayed by it: a receiver can do nothing with a frame before its end.
pub(crate) const HOLD: Duration = Duration::from_millis(2);

/// As often as the meters move on.
const REVIEW_INTERVAL: Duration = Duration::from_millis(250);

/// A review visits every viewer, so a storm of changes is taken in batches.
const LEAST_REVIEW_GAP: Duration = Duration::from_millis(10);

/// With more viewers than this, one more or less changes nothing that cannot wait for the next review.
/// That keeps the cost of a join from growing with the conference.
const CROWD: usize = 32;

struct Entry {
    source: Source,
    alarm: Alarm,
    reviewed: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct Sources {
    all: SlotMap<SourceKey, Entry>,
    reviews: Timers<SourceKey>,
    /// Encodings with packets that wait for the end of their frame, soonest deadline first.
    held: Vec<(Instant, EncodingKey)>,
    prefetch: Option<ConferenceBudget>,
}

impl Index<SourceKey> for Sources {
    type Output = Source;
    fn index(&self, key: SourceKey) -> &Source {
        &self.all[key].source
    }
}

impl IndexMut<SourceKey> for Sources {
    fn index_mut(&mut self, key: SourceKey) -> &mut Source {
        &mut self.all[key].source
    }
}

impl Sources {
    pub(crate) fn set_prefetch_budget(&mut self, budget: PrefetchBudget) {
        self.prefetch = Some(budget.for_conference());
    }

    pub(crate) fn insert(&mut self, mut source: Source) -> SourceKey {
        let is_video = source.kind() == Kind::Video;
        if let Some(budget) = self.prefetch.as_ref().filter(|_| is_video) {
            let count = source.encodings.len();
            source.encodings.iter_mut().for_each(|it| it.set_prefetch_share(budget.share(count)));
        }
        let parts = self.iter().take_while(|_| is_video).filter(|(_, it)| it.goes_with(&source));
        let parts = Vec::from_iter(parts.map(|(key, _)| key));
        let key = self.all.insert(Entry { source, alarm: Alarm::default(), reviewed: None });
        for other in parts {
            self[other].link(key);
            self[key].link(other);
        }
        key
    }

    pub(crate) fn remove(&mut self, key: SourceKey) {
        let Some(Entry { source, .. }) = self.all.remove(key) else { return };
        for other in source.fallbacks().iter().copied().chain(source.main()) {
            self.get_mut(other).into_iter().for_each(|other| other.unlink(key));
        }
        self.held.retain(|(_, held)| held.source != key);
    }

    pub(crate) fn clear(&mut self) {
        self.all.clear();
        self.held.clear();
    }

    pub(crate) fn get(&self, key: SourceKey) -> Option<&Source> {
        self.all.get(key).map(|entry| &entry.source)
    }

    pub(crate) fn get_mut(&mut self, key: SourceKey) -> Option<&mut Source> {
        self.all.get_mut(key).map(|entry| &mut entry.source)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (SourceKey, &Source)> {
        self.all.iter().map(|(key, entry)| (key, &entry.source))
    }

    /// The source itself, or the one that it is a fallback of.
    #[inline]
    pub(crate) fn main_of(&self, key: SourceKey) -> Option<SourceKey> {
        let source = self.get(key)?;
        if source.is_fallback() { source.main() } else { Some(key) }
    }

    /// Notes that a viewer waits, if this is a fallback that should be sending and is not. Returns whether.
    pub(crate) fn await_fallback(&mut self, key: SourceKey, now: Instant) -> bool {
        let main = self.get(key).filter(|it| !it.is_live()).and_then(Source::main);
        let waits = main.is_some_and(|main| self[main].is_live());
        if waits {
            self[key].note_waiting(now);
        }
        waits
    }

    /// A main source, and then its fallbacks.
    pub(crate) fn parts_of<'a>(&'a self, main: &'a Source) -> impl Iterator<Item = &'a Source> {
        std::iter::once(main).chain(main.fallbacks().iter().filter_map(|key| self.get(*key)))
    }

    pub(crate) fn count(&self) -> usize {
        self.all.len()
    }

    pub(crate) fn id_of(&self, key: SourceKey) -> Option<String> {
        self.get(key).map(|source| source.id().to_owned())
    }

    pub(crate) fn encoding(&self, key: EncodingKey) -> &Encoding {
        &self[key.source].encodings[key.index]
    }

    pub(crate) fn encoding_mut(&mut self, key: EncodingKey) -> &mut Encoding {
        &mut self[key.source].encodings[key.index]
    }

    /// `None` once the source has left or the stream has ended.
    #[inline]
    pub(crate) fn find(&self, key: StreamKey) -> Option<(&Source, &Encoding, &Stream)> {
        let source = self.get(key.source())?;
        let encoding = source.encodings.get(key.encoding.index)?;
        let stream = encoding.stream().filter(|stream| stream.epoch() == key.epoch)?;
        Some((source, encoding, stream))
    }

    /// The present streams of a source.
    pub(crate) fn streams_of(&self, source: SourceKey) -> impl Iterator<Item = StreamKey> {
        self[source].encodings.iter().enumerate().filter_map(move |(index, encoding)| {
            Some(StreamKey {
                encoding: EncodingKey { source, index },
                epoch: encoding.stream()?.epoch(),
            })
        })
    }

    /// Whether a packet from `leg` with this CSRC is the bridge's own output, come back. Nothing else names
    /// the source of another leg (RFC 3550 section 8.2).
    pub(crate) fn is_loop(&self, csrc: Ssrc, leg: LegKey) -> bool {
        self.iter().any(|(_, source)| source.csrc == Some(csrc) && source.leg() != Some(leg))
    }

    /// Gives a source the CSRC that names it, from the stream that one of its encodings has begun.
    pub(crate) fn assign_csrc(&mut self, key: EncodingKey, rng: &mut fastrand::Rng) {
        let Some(ssrc) = self.encoding(key).stream().map(Stream::ssrc) else { return };
        let taken =
            self.iter().any(|(other, source)| other != key.source && source.csrc == Some(ssrc));
        let source = &mut self[key.source];
        // Among several encodings the first names the source, and goes on doing so.
        source.csrc = Some(match source.csrc {
            Some(csrc) if taken || source.encodings.len() > 1 => csrc,
            None if taken => Ssrc(rng.u32(2..)),
            _ => ssrc,
        });
    }

    /// Asks for a key frame on a stream. Returns whether that is a new request, for which the leg of the
    /// source has to be woken. A mirror passes it to its owner with a review.
    pub(crate) fn request_key_frame(&mut self, key: StreamKey, cause: Cause, now: Instant) -> bool {
        let is_video = self.find(key).is_some_and(|(source, ..)| source.kind() == Kind::Video);
        let is_new = is_video && self.encoding_mut(key.encoding).request_key_frame(cause, now);
        if is_new && self[key.source()].is_mirror() {
            self.review_now(key.source(), now);
        }
        is_new
    }

    /// Has an encoding's newest packets wait for the end of their frame, for at most [`HOLD`].
    #[inline]
    pub(crate) fn hold(&mut self, key: EncodingKey, now: Instant) {
        if !self.held.iter().any(|(_, held)| *held == key) {
            self.held.push((now + HOLD, key));
        }
    }

    /// Opens those packets to the slots.
    #[inline]
    pub(crate) fn release(&mut self, key: EncodingKey) {
        self.held.retain(|(_, held)| *held != key);
        self.encoding_mut(key).release();
    }

    /// The encoding whose packets have waited longest, and until when they may.
    pub(crate) fn first_held(&self) -> Option<(Instant, EncodingKey)> {
        self.held.first().copied()
    }

    pub(crate) fn next_review(&self) -> Option<Instant> {
        self.reviews.next()
    }

    /// Takes the next timer that is due. `None` if that one has been outdated.
    pub(crate) fn pop_review(&mut self, now: Instant) -> Option<SourceKey> {
        let (at, key) = self.reviews.pop(now)?;
        self.all.get_mut(key)?.alarm.fires(at).then_some(key)
    }

    fn review_at(&mut self, key: SourceKey, at: Instant) {
        self.reviews.arm(&mut self.all[key].alarm, key, at);
    }

    /// Has a source reviewed at once, for a cause that cannot come in storms.
    pub(crate) fn review_now(&mut self, key: SourceKey, now: Instant) {
        self.review_at(key, now);
    }

    /// Has a source reviewed as soon as may be, because a viewer's needs changed.
    pub(crate) fn review_soon(&mut self, key: SourceKey, now: Instant) {
        if let Some(entry) = self.all.get(key) {
            self.review_at(
                key,
                entry.reviewed.map_or(now, |last| now.max(last + LEAST_REVIEW_GAP)),
            );
        }
    }

    /// Has a source reviewed in the usual time, even if it has no stream.
    pub(crate) fn review_again(&mut self, key: SourceKey, now: Instant) {
        self.review_at(key, now + REVIEW_INTERVAL);
    }

    pub(crate) fn review_all_soon(&mut self, now: Instant) {
        Vec::from_iter(self.all.keys()).into_iter().for_each(|key| self.review_soon(key, now));
    }

    /// Has a source reviewed because a viewer came or went, with or without demands of its own.
    pub(crate) fn review_for_viewer(&mut self, key: SourceKey, demanding: bool, now: Instant) {
        match self.get(key).is_some_and(|source| !demanding && source.viewers.len() > CROWD) {
            true => self.review_at(key, now + REVIEW_INTERVAL),
            false => self.review_soon(key, now),
        }
    }

    /// A source's own part of a review: it ends the streams that have left, keeps the viewers that are
    /// still `seated`, and measures its ladder. Returns whether that changed shape.
    pub(crate) fn begin_review(
        &mut self,
        key: SourceKey,
        seated: impl Fn(&SlotKey) -> bool,
        now: Instant,
    ) -> bool {
        let Entry { source, alarm, reviewed } = &mut self.all[key];
        *reviewed = Some(now);
        for encoding in &mut source.encodings {
            source.changed |= encoding.end_after_bye(now);
        }
        source.viewers.retain(seated);
        if source.streams().next().is_some() {
            self.reviews.arm(alarm, key, now + REVIEW_INTERVAL);
        }
        source.measure(now)
    }
}
