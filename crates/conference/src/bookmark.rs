//! Where a slot's numbers stand, so that a later run of the bridge can go on from there.

use std::time::Duration;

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
