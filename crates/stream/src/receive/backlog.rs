//! A stream since its last key frame, kept so that a route can start without waiting for the next.

use std::time::{Duration, Instant};

use crate::cache::Entry;

/// A decoder could not go through more in the two seconds that it has to catch up.
const MAX_AGE: Duration = Duration::from_secs(20);

/// Half of what sequence numbers can tell apart.
const MAX_PACKETS: u64 = 1 << 14;

/// All of a stream from a key frame to its newest packet, with nothing missing.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Backlog {
    /// The extended sequence number of the key frame's first packet.
    pub first: u64,
    /// When that came.
    pub seen: Instant,
    /// What it took on the wire, with headers down to IP.
    pub bytes: usize,
    memory: usize,
}

impl Backlog {
    pub(super) fn starting_at(first: u64, now: Instant) -> Self {
        Self { first, seen: now, bytes: 0, memory: 0 }
    }

    /// Counts a packet of so many `bytes`, whose payload is in a buffer of this `capacity`.
    pub(super) fn add(&mut self, bytes: usize, capacity: usize) {
        self.bytes += bytes;
        self.memory += capacity + size_of::<(Instant, Entry)>();
    }

    pub(super) fn memory(&self) -> usize {
        self.memory
    }

    pub(super) fn is_stale(&self, now: Instant) -> bool {
        now > self.seen + MAX_AGE
    }

    /// Whether it may go on to the packet `number`, with `limit` bytes of memory.
    pub(super) fn has_room(&self, number: u64, limit: usize, now: Instant) -> bool {
        self.memory <= limit && number < self.first + MAX_PACKETS && !self.is_stale(now)
    }
}
