//! Where a slot's numbers stand, so that a later run of the bridge can go on from there.

use std::time::{Duration, Instant};

use crate::conference::{Conference, LegKey};

/// One slot's numbers at some moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Bookmark {
    /// The index of its m-line.
    pub line: usize,
    /// That of the next packet.
    pub sequence_number: u16,
    /// That of the moment.
    pub timestamp: u32,
    /// Its ticks in a second.
    pub clock_rate: u32,
}

impl Bookmark {
    /// Where the timestamp stands `elapsed` later.
    pub fn timestamp_after(&self, elapsed: Duration) -> u32 {
        self.timestamp
            .wrapping_add((elapsed.as_millis() * u128::from(self.clock_rate) / 1000) as u32)
    }
}

impl Conference {
    /// One for each of a leg's slots.
    pub fn bookmarks(&self, key: LegKey, now: Instant) -> Vec<Bookmark> {
        let slots = self.legs.get(key).into_iter().flat_map(|leg| leg.slots());
        let bookmarks = slots.map(|(line, slot)| {
            let (sequence_number, at_rest) = slot.standing(now);
            let flowing = slot.sender_info(&self.sources, self.clock.at(now), now);
            let timestamp = flowing.map_or(at_rest, |info| info.timestamp);
            Bookmark {
                line,
                sequence_number,
                timestamp,
                clock_rate: slot.format().codec.clock_rate(),
            }
        });
        bookmarks.collect()
    }

    /// Has a slot that has sent nothing yet start from a bookmark of `now`.
    pub fn resume(&mut self, key: LegKey, bookmark: Bookmark, now: Instant) {
        if let Some(slot) = self.legs.get_mut(key).and_then(|leg| leg.slot_mut(bookmark.line)) {
            slot.resume(bookmark, now);
        }
    }
}
