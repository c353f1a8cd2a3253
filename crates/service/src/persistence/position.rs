//! The stored sequence numbers, timestamps and latched addresses of a leg, by which its receiver
//! plays on across a restart of the bridge.

use std::time::Duration;

use trestle_conference::Bookmark;
use trestle_engine::{LegRef, Worker};

use crate::clock::since_epoch;
use crate::store::records::{Numbers, Position};

/// A slot's position is stored again when its sequence number has advanced by this much.
const STALE_AFTER: u16 = 4096;

/// A slot resumes this far ahead of its stored number. Receivers take a step forward of under 32768 for
/// a restart, but ffmpeg takes any step back for late packets, and drops them until the numbers catch up.
const RESUME_AHEAD: u16 = 24_000;

pub(super) fn current(worker: &mut Worker, leg: LegRef) -> Position {
    let bookmarks = worker.with_leg(leg, |conference, leg, io| conference.bookmarks(leg, io.now));
    let numbers = |Bookmark { line, sequence_number, timestamp, clock_rate }| Numbers {
        line,
        sequence_number,
        timestamp,
        clock_rate,
    };
    Position {
        at_ms: since_epoch().as_millis() as u64,
        slots: bookmarks.into_iter().flatten().map(numbers).collect(),
        latched: worker.latched(leg),
    }
}

/// Whether a leg that is at `now` would no longer resume well from `stored`.
pub(super) fn is_stale(stored: &Position, now: &Position) -> bool {
    let elapsed = Duration::from_millis(now.at_ms.saturating_sub(stored.at_ms));
    let still_holds = |new: &Numbers| {
        stored.slots.iter().find(|old| old.line == new.line).is_some_and(|old| {
            let sent = new.sequence_number.wrapping_sub(old.sequence_number);
            let drift = new.timestamp.wrapping_sub(bookmark(old).timestamp_after(elapsed)) as i32;
            sent == 0 || (sent < STALE_AFTER && drift.unsigned_abs() < new.clock_rate / 2)
        })
    };
    stored.latched != now.latched || !now.slots.iter().all(still_holds)
}

pub(super) fn resume(stored: &Position, worker: &mut Worker, leg: LegRef) {
    let elapsed = since_epoch().saturating_sub(Duration::from_millis(stored.at_ms));
    let ahead = |old: Bookmark| Bookmark {
        sequence_number: old.sequence_number.wrapping_add(RESUME_AHEAD),
        timestamp: old.timestamp_after(elapsed),
        ..old
    };
    worker.resume(leg, stored.slots.iter().map(bookmark).map(ahead).collect(), &stored.latched);
}

fn bookmark(&Numbers { line, sequence_number, timestamp, clock_rate }: &Numbers) -> Bookmark {
    Bookmark { line, sequence_number, timestamp, clock_rate }
}
