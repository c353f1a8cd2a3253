//! What is kept of a plain leg, so that it can carry on after a restart.

use std::time::Duration;

use trestle_conference::negotiate::Agreement;
use trestle_conference::view::LegView;
use trestle_conference::{Bookmark, Caps, Conference, Io, LegKey, SlotWishes, VideoCodecs};
use trestle_wire::Bitrate;
use trestle_wire::sdp::Media;

use super::tokens::since_epoch;
use crate::store::records::{self, Answer, Controls, Line, Numbers, Position};
use crate::worker::{LegRef, Worker};

/// A slot's position is stored again when its sequence number has moved on by this much.
const STALE_AFTER: u16 = 4096;

/// And it resumes this far ahead of that. Receivers take a step forward of under 32768 for a restart, but
/// ffmpeg takes any step back for late packets, and drops them until the numbers catch up.
const LEAP: u16 = 24_000;

/// A plain leg as the store has it.
#[derive(Clone, Default)]
pub(super) struct Saved {
    pub(super) leg: records::Leg,
    pub(super) position: Position,
}

impl Saved {
    /// Has a leg that has just joined go on from here, before anything is sent to it or of it.
    pub(super) fn resume(self, worker: &mut Worker, leg: LegRef) -> Position {
        worker.with(leg.room, |conference, io| self.leg.controls.apply(conference, leg.key, io));
        worker.resume(leg, self.position.bookmarks(), self.position.latched);
        Position::of(worker, leg)
    }
}

pub(super) fn without_keys(offer: &str) -> String {
    let is_key = |line: &&str| line.to_ascii_lowercase().contains("crypto:");
    offer.split_inclusive(['\r', '\n']).filter(|line| !is_key(line)).collect()
}

pub(super) fn answer(agreement: &Agreement, codecs: VideoCodecs) -> Answer {
    let choices = agreement.choices();
    let lines = choices.ssrcs.iter().zip(&agreement.answer.media).map(|(ssrcs, media)| {
        ssrcs.map(|[own, resends]| Line { port: media.port, ssrc: own.0, resend_ssrc: resends.0 })
    });
    Answer {
        video_codecs: codecs,
        lines: lines.collect(),
        cname: choices.cname,
        session_id: choices.session_id,
        version: choices.version,
        unused_ssrc: choices.unused_ssrc,
    }
}

impl Controls {
    /// Takes what a leg now has. What it had on m-lines that are on hold stays.
    pub(super) fn updated(mut self, leg: &LegView) -> Self {
        (self.max_temporal_layer, self.max_bitrate) = (leg.max_temporal_layer, leg.max_bitrate);
        self.muted.extend(leg.sources.iter().map(|source| (source.index, source.muted)));
        self.slots.extend(leg.slots.iter().map(|slot| {
            let wishes = records::Slot {
                pin: slot.pin.clone(),
                max_height: slot.max_height,
                max_temporal_layer: slot.max_temporal_layer,
                max_bitrate: slot.max_bitrate,
            };
            (slot.index, wishes)
        }));
        self
    }

    /// Forgets what was asked of the m-lines that a new offer uses for another kind of media.
    pub(super) fn keep_for(&mut self, old: &Agreement, new: &Agreement) {
        let kept = |line: &usize| {
            let [old, new] = [old, new].map(|it| it.answer.media.get(*line).and_then(Media::kind));
            old == new
        };
        self.slots.retain(|line, _| kept(line));
        self.muted.retain(|line, _| kept(line));
    }

    /// Puts them in force, but for a pin whose source has gone.
    pub(super) fn apply(self, conference: &mut Conference, leg: LegKey, io: &mut Io<'_>) {
        let caps = |max_temporal_layer, rate: Option<u64>| Caps {
            max_temporal_layer,
            max_bitrate: rate.map(Bitrate),
        };
        conference.cap(leg, |own| *own = caps(self.max_temporal_layer, self.max_bitrate), io);
        for &line in self.muted.keys().chain(self.slots.keys()) {
            let wishes = self.slots.get(&line).map(|slot| SlotWishes {
                pin: slot.pin.clone(),
                max_height: slot.max_height,
                caps: caps(slot.max_temporal_layer, slot.max_bitrate),
            });
            conference.remember(
                leg,
                line,
                self.muted.get(&line) == Some(&true),
                wishes.unwrap_or_default(),
            );
        }
        for (line, muted) in self.muted {
            _ = conference.mute(leg, line, muted, io);
        }
        for (line, slot) in self.slots {
            let limits = (slot.max_height, caps(slot.max_temporal_layer, slot.max_bitrate));
            _ = conference.wish(leg, line, |wishes| (wishes.max_height, wishes.caps) = limits, io);
            _ = conference.wish(leg, line, |wishes| wishes.pin = slot.pin, io);
        }
    }
}

impl Numbers {
    fn bookmark(self) -> Bookmark {
        let Self { line, sequence_number, timestamp, clock_rate } = self;
        Bookmark { line, sequence_number, timestamp, clock_rate }
    }
}

impl Position {
    pub(super) fn of(worker: &mut Worker, leg: LegRef) -> Self {
        let bookmarks =
            worker.with(leg.room, |conference, io| conference.bookmarks(leg.key, io.now));
        let numbers = |Bookmark { line, sequence_number, timestamp, clock_rate }| Numbers {
            line,
            sequence_number,
            timestamp,
            clock_rate,
        };
        Self {
            at_ms: since_epoch().as_millis() as u64,
            slots: bookmarks.into_iter().flatten().map(numbers).collect(),
            latched: worker.latched(leg),
        }
    }

    /// Whether a leg that stands at `now` would no longer resume well from this.
    pub(super) fn is_stale(&self, now: &Self) -> bool {
        let elapsed = Duration::from_millis(now.at_ms.saturating_sub(self.at_ms));
        let holds = |new: &Numbers| {
            self.slots.iter().find(|old| old.line == new.line).is_some_and(|old| {
                let sent = new.sequence_number.wrapping_sub(old.sequence_number);
                let error =
                    new.timestamp.wrapping_sub(old.bookmark().timestamp_after(elapsed)) as i32;
                sent == 0 || (sent < STALE_AFTER && error.unsigned_abs() < new.clock_rate / 2)
            })
        };
        self.latched != now.latched || !now.slots.iter().all(holds)
    }

    /// Where the slots are to go on from.
    fn bookmarks(&self) -> Vec<Bookmark> {
        let elapsed = since_epoch().saturating_sub(Duration::from_millis(self.at_ms));
        let ahead = |old: Bookmark| Bookmark {
            sequence_number: old.sequence_number.wrapping_add(LEAP),
            timestamp: old.timestamp_after(elapsed),
            ..old
        };
        self.slots.iter().map(|numbers| ahead(numbers.bookmark())).collect()
    }
}
