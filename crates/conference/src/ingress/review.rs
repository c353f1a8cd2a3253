//! The slow beat of a source: is it still sending, what does it offer, and what do its viewers need?

use std::time::{Duration, Instant};

use super::source::Place;
use crate::conference::{Conference, SlotKey, SourceKey, Timer};
use crate::feedback::key_frames::Cause;
use crate::host::Io;

/// As often as the meters move on.
const REVIEW_INTERVAL: Duration = Duration::from_millis(250);

/// A review visits every viewer, so a storm of changes is taken in batches.
const LEAST_REVIEW_GAP: Duration = Duration::from_millis(10);

impl Conference {
    /// Has a source reviewed as soon as may be, because a viewer's needs changed.
    pub(crate) fn review_soon(&mut self, key: SourceKey, now: Instant) {
        if let Some(source) = self.sources.get_mut(key) {
            let at = source.reviewed.map_or(now, |last| now.max(last + LEAST_REVIEW_GAP));
            self.timers.arm(&mut source.alarm, Timer::Source(key), at);
        }
    }

    /// An encoding began, restarted or changed size. Its viewers decide before its packets go out.
    pub(super) fn reshape(&mut self, key: SourceKey, index: usize, io: &mut Io<'_>) {
        self.name_in_csrc_list(key, index);
        self.sources[key].rate_request.repeat(io.now);
        self.set_live(key, !self.sources[key].muted);
        // Its codec may have changed too, and with it the slots that can carry it.
        self.reseat_for(key, io);
    }

    pub(crate) fn reseat_for(&mut self, key: SourceKey, io: &mut Io<'_>) {
        self.sources[key].measure(io.now);
        self.seat_everyone(io);
        self.plan_viewers(key, io);
        self.review_soon(key, io.now);
    }

    pub(crate) fn set_live(&mut self, key: SourceKey, live: bool) {
        let source = &mut self.sources[key];
        if std::mem::replace(&mut source.live, live) != live {
            self.stirred_legs.push(source.leg);
            self.live.retain(|other| *other != key);
            self.live.extend(live.then_some(key));
        }
    }

    fn name_in_csrc_list(&mut self, key: SourceKey, index: usize) {
        let source = &self.sources[key];
        let Some(ssrc) = source.encodings[index].stream.as_ref().map(|stream| stream.ssrc) else {
            return;
        };
        let taken = self.sources.iter().any(|(other, s)| other != key && s.csrc == Some(ssrc));
        // Among several encodings the first names the source, and goes on doing so.
        let csrc = match source.csrc {
            Some(csrc) if taken || source.encodings.len() > 1 => csrc,
            None if taken => trestle_wire::Ssrc(self.rng.u32(2..)),
            _ => ssrc,
        };
        self.sources[key].csrc = Some(csrc);
    }

    fn plan_viewers(&mut self, key: SourceKey, io: &mut Io<'_>) {
        for SlotKey { leg, .. } in self.sources[key].viewers.clone() {
            self.plan(leg, io);
        }
    }

    pub(crate) fn review(&mut self, key: SourceKey, io: &mut Io<'_>) {
        let source = &mut self.sources[key];
        source.reviewed = Some(io.now);
        source.viewers.retain(|viewer| {
            let line = self.legs.get(viewer.leg).and_then(|leg| leg.line(viewer.line));
            line.is_some_and(|line| line.slot.source == Some(key))
        });
        if source.streams().next().is_some() {
            self.timers.arm(&mut source.alarm, Timer::Source(key), io.now + REVIEW_INTERVAL);
        }
        let reshaped = source.measure(io.now);
        if source.live && source.is_silent(io.now) {
            self.set_live(key, false);
            self.seat_everyone(io);
        }
        if reshaped {
            self.plan_viewers(key, io);
        }
        for place in self.sources[key].places(key).collect::<Vec<_>>() {
            self.fan_out(key, place.encoding, |slot, sources| slot.pump(sources, io));
            self.give_up_on_lost(place, io.now);
            self.merge_picture_needs(place, io.now);
        }
        self.merge_rate_needs(key, io.now);
        self.schedule(self.sources[key].leg, io.now);
    }

    /// Nobody can decode past a lost base-layer packet, and some receivers have no way to say so.
    fn give_up_on_lost(&mut self, place: Place, now: Instant) {
        let encoding = &mut self.sources[place.source].encodings[place.encoding];
        let Some(stream) = &mut encoding.stream else { return };
        let mut harmed = false;
        while let Some(number) = stream.missing.give_up(stream.format.feedback.nack, now) {
            harmed = harmed || stream.harm_of(number) == Some(0);
        }
        if harmed && !encoding.subscribers.is_empty() {
            encoding.key_frames.answer_may_be_lost();
            self.ask_key_frame(place, Cause::Loss, now);
        }
    }
}
