//! The slow beat of a source: is it still sending, what does it offer, and what do its viewers need?

use std::time::{Duration, Instant};

use trestle_wire::payload::Kind;

use super::source::Place;
use crate::conference::{Conference, SlotKey, SourceKey, Timer};
use crate::feedback::key_frames::Cause;
use crate::forward::Slot;
use crate::host::Io;

/// As often as the meters move on.
const REVIEW_INTERVAL: Duration = Duration::from_millis(250);

/// A review visits every viewer, so a storm of changes is taken in batches.
const LEAST_REVIEW_GAP: Duration = Duration::from_millis(10);

/// With more viewers than this, one more or less changes nothing that cannot wait for the beat.
/// That keeps the cost of a join from growing with the conference.
const CROWD: usize = 32;

impl Conference {
    /// Has a source reviewed because a viewer came or went, with or without demands of its own.
    pub(crate) fn review_for_viewer(&mut self, key: SourceKey, demanding: bool, now: Instant) {
        match self.sources.get_mut(key).filter(|source| !demanding && source.viewers.len() > CROWD)
        {
            Some(source) => {
                self.timers.arm(&mut source.alarm, Timer::Source(key), now + REVIEW_INTERVAL)
            }
            None => self.review_soon(key, now),
        }
    }

    /// Has a source reviewed at once, for a cause that cannot come in storms.
    pub(crate) fn review_now(&mut self, key: SourceKey, now: Instant) {
        self.timers.arm(&mut self.sources[key].alarm, Timer::Source(key), now);
    }

    /// Has a source reviewed as soon as may be, because a viewer's needs changed.
    pub(crate) fn review_soon(&mut self, key: SourceKey, now: Instant) {
        if let Some(source) = self.sources.get_mut(key) {
            let at = source.reviewed.map_or(now, |last| now.max(last + LEAST_REVIEW_GAP));
            self.timers.arm(&mut source.alarm, Timer::Source(key), at);
        }
    }

    /// An encoding began, `restarted` or changed size. Its viewers decide before its packets go out.
    pub(super) fn reshape(
        &mut self,
        key: SourceKey,
        index: usize,
        restarted: bool,
        io: &mut Io<'_>,
    ) {
        self.name_in_csrc_list(key, index);
        let source = &mut self.sources[key];
        source.rate_request.repeat(io.now);
        if let Some((_, ssrc)) = source.encodings[index].identity().filter(|_| restarted) {
            source.trade_off.repeat(io.now);
            let leg = source.leg;
            if self.legs[leg].note_member(source.terms.session, ssrc, io.now) {
                self.plan(leg, io);
            }
        }
        let source = &mut self.sources[key];
        source.followers.iter_mut().for_each(|follower| follower.linger(io.now));
        source.crossings.iter_mut().for_each(|crossing| crossing.linger(index, io.now));
        let since = source.live_since.or((!source.muted).then_some(io.now));
        self.set_live(key, since);
        // Its codec may have changed too, and with it the slots that can carry it.
        self.reseat_for(key, io);
    }

    pub(crate) fn reseat_for(&mut self, key: SourceKey, io: &mut Io<'_>) {
        self.describe(key, io);
        self.sources[key].measure(io.now);
        self.seat_everyone(io);
        self.plan_viewers(key, io);
        self.review_soon(key, io.now);
    }

    pub(crate) fn set_live(&mut self, key: SourceKey, since: Option<Instant>) {
        let source = &mut self.sources[key];
        if std::mem::replace(&mut source.live_since, since) != since {
            source.described = false;
            self.stirred_legs.push(source.leg);
            let all = if source.terms.kind == Kind::Audio {
                &mut self.voices
            } else {
                &mut self.pictures
            };
            if since.is_some() && !all.contains(&key) {
                all.push(key);
            }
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
        for encoding in &mut source.encodings {
            source.described &= !encoding.end_after_bye(io.now);
        }
        source.viewers.retain(|viewer| {
            let line = self.legs.get(viewer.leg).and_then(|leg| leg.line(viewer.line));
            line.is_some_and(|line| line.slot.source == Some(key))
        });
        if source.streams().next().is_some() {
            self.timers.arm(&mut source.alarm, Timer::Source(key), io.now + REVIEW_INTERVAL);
        }
        let reshaped = source.measure(io.now);
        let is_mirror = source.mirror.is_some();
        if !is_mirror && source.is_live() && source.is_silent(io.now) {
            self.set_live(key, None);
            self.seat_everyone(io);
        }
        if reshaped {
            self.plan_viewers(key, io);
        }
        let places: Vec<_> = self.sources[key].places(key).collect();
        for place in &places {
            let stream = self.sources[key].encodings[place.encoding].stream.as_mut();
            if stream.is_some_and(|stream| stream.stop_waiting_for_frame(!is_mirror, io.now)) {
                self.release(key, place.encoding, io);
            }
            self.fan_out((key, place.encoding), io, Slot::pump);
            self.give_up_on_lost(*place, io.now);
        }
        let demand = self.demand(key, io.now);
        if is_mirror {
            self.correct_trade_offs(key, io.now);
            return self.send_demand(key, demand, io);
        }
        places.into_iter().for_each(|place| self.merge_picture_needs(place, &demand, io.now));
        self.merge_rate_needs(key, &demand, io.now);
        self.correct_trade_offs(key, io.now);
        self.schedule(self.sources[key].leg, io.now);
        if !self.sources[key].described {
            self.describe(key, io);
        }
        self.send_samples(key, io);
    }

    /// Nobody can decode past a lost base-layer packet, and some receivers have no way to say so.
    fn give_up_on_lost(&mut self, place: Place, now: Instant) {
        let source = &mut self.sources[place.source];
        let followed =
            source.followers.iter().any(|other| other.demand.of(place.encoding).is_some());
        let encoding = &mut source.encodings[place.encoding];
        let Some(stream) = &mut encoding.stream else { return };
        let mut harmed = false;
        while let Some(number) = stream.missing.give_up(stream.format.feedback.nack, now) {
            harmed = harmed || stream.harm_of(number) == Some(0);
        }
        if harmed && (followed || !encoding.subscribers.is_empty()) {
            encoding.key_frames.answer_may_be_lost();
            self.ask_key_frame(place, Cause::Loss, now);
        }
    }
}
