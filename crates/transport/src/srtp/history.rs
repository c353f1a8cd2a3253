//! Tells a replay from a sender that has begun its numbers again under the same key and SSRC.
//!
//! RFC 3711 forbids that, but phones do it when they rebuild a stream after a hold. A replay list
//! alone would refuse them until they had passed their old numbers. Here no packet is taken twice
//! either: an old index is taken only if something else shows that the packet is a new one.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::replay::{self, Window};

/// One for each restart or long outage. Past this the oldest two are merged, which refuses more.
const MAX_RUNS: usize = 32;

/// Eleven hours of reports, at one in 5 s. Past this, an old SRTCP index counts as a replay.
const MAX_DIGESTS: usize = 8192;

/// Where an authentic packet lies in its stream.
#[derive(Debug, Clone, Copy)]
pub(super) struct Position {
    pub(super) index: u64,
    pub(super) timestamp: u32,
}

/// The least ranges of indices and of timestamps that hold some packets. A replay of one lies in both.
#[derive(Debug, Clone, Copy)]
struct Run {
    first_index: u64,
    last_index: u64,
    first_timestamp: u32,
    /// From the first timestamp to the last.
    ticks: u64,
}

impl Run {
    fn of(Position { index, timestamp }: Position) -> Self {
        Self { first_index: index, last_index: index, first_timestamp: timestamp, ticks: 0 }
    }

    fn contains(&self, Position { index, timestamp }: Position) -> bool {
        (self.first_index..=self.last_index).contains(&index)
            && u64::from(timestamp.wrapping_sub(self.first_timestamp)) <= self.ticks
    }

    fn merged(self, other: Self) -> Self {
        // Timestamps wrap, so either run may be the one that comes first.
        let ticks = |from: Self, to: Self| {
            let gap = to.first_timestamp.wrapping_sub(from.first_timestamp);
            from.ticks.max(u64::from(gap) + to.ticks)
        };
        let (forward, backward) = (ticks(self, other), ticks(other, self));
        Self {
            first_index: self.first_index.min(other.first_index),
            last_index: self.last_index.max(other.last_index),
            first_timestamp: if forward <= backward { self } else { other }.first_timestamp,
            ticks: forward.min(backward),
        }
    }
}

/// The SRTP packets that one SSRC has sent under one key.
pub(super) struct RtpHistory {
    run: Run,
    /// Of `run`.
    window: Window,
    earlier: Vec<Run>,
}

impl RtpHistory {
    pub(super) fn starting_at(position: Position) -> Self {
        let window = Window::starting_at(position.index);
        Self { run: Run::of(position), window, earlier: Vec::new() }
    }

    /// The index of a packet that goes on from the last.
    pub(super) fn nearest(&self, sequence_number: u16) -> u64 {
        self.window.nearest(sequence_number)
    }

    /// Notes the packet, unless it may have been taken before. Returns whether it is new.
    pub(super) fn admit(&mut self, position: Position) -> bool {
        let Position { index, .. } = position;
        let is_fresh = self.window.is_fresh(index);
        if (!is_fresh && self.run.contains(position))
            || self.earlier.iter().any(|run| run.contains(position))
        {
            return false;
        }
        let near = self.run.first_index..=self.run.last_index + replay::SIZE;
        if is_fresh && near.contains(&index) {
            self.window.accept(index);
            self.run = self.run.merged(Run::of(position));
            return true;
        }
        if self.earlier.len() == MAX_RUNS {
            let oldest = self.earlier.remove(0);
            self.earlier[0] = self.earlier[0].merged(oldest);
        }
        self.earlier.push(std::mem::replace(&mut self.run, Run::of(position)));
        self.window = Window::starting_at(index);
        true
    }
}

/// The SRTCP packets that have come under one key. They have no timestamp, but they are few enough
/// to remember each.
#[derive(Default)]
pub(super) struct RtcpDigests(Vec<u32>);

impl RtcpDigests {
    /// Notes the packet, unless it may have been taken before. Returns whether it is new, as it is
    /// anyway if the replay list says that its index `is_fresh`.
    pub(super) fn admit(&mut self, index: u32, packet: &[u8], is_fresh: bool) -> bool {
        if self.0.len() == MAX_DIGESTS {
            return is_fresh;
        }
        let mut hasher = DefaultHasher::new();
        (index, packet).hash(&mut hasher);
        let digest = hasher.finish() as u32;
        let is_new = is_fresh || !self.0.contains(&digest);
        self.0.extend(is_new.then_some(digest));
        is_new
    }
}
