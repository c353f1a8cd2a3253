//! The recent packets of one stream, by sequence number. Every slot forwards and resends from here.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use trestle_wire::payload::Unit;

/// No receiver can still use a packet that is older.
const RETENTION: Duration = Duration::from_secs(2);

/// With [`RETENTION`], enough for 20 Mbit/s; faster streams are remembered for less long.
const MAX_ENTRIES: usize = 4096;

/// Where a packet stands in its stream.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Mark {
    /// The sequence number, with its count of wraps above it.
    pub(crate) number: u64,
    pub(crate) timestamp: u32,
    /// The frame's picture id in 15 bits, and its base index, as the bridge counts them. Those that the
    /// sender wrote are in `unit`.
    pub(crate) picture: Option<u16>,
    pub(crate) base: Option<u8>,
    pub(crate) unit: Unit,
}

impl Mark {
    /// Whether parameter sets came with its frame.
    pub(crate) fn has_sets(&self) -> bool {
        self.unit.sets != 0 || self.unit.sets_detached
    }

    pub(crate) fn same_frame(&self, other: &Self) -> bool {
        self.timestamp == other.timestamp && self.picture == other.picture
    }
}

#[derive(Debug)]
pub(crate) struct Packet {
    pub(crate) mark: Mark,
    /// Of audio. That of video is set where a frame ends.
    pub(crate) marker: bool,
    pub(crate) audio_level: Option<u8>,
    /// The padding that makes this packet as long as the next ones of its frame.
    pub(crate) padding: u8,
    pub(crate) arrived: Instant,
    pub(crate) payload: Vec<u8>,
}

#[derive(Debug)]
pub(crate) enum Entry {
    /// Not here yet.
    Missing,
    /// The number was used for something that is not media.
    Padding,
    Media(Packet),
}

/// Entries for an unbroken range of numbers. Payload buffers are reused, so that a steady stream
/// allocates nothing.
#[derive(Debug)]
pub(crate) struct Cache {
    first: u64,
    entries: VecDeque<(Instant, Entry)>,
    spare: Vec<Vec<u8>>,
}

impl Cache {
    pub(crate) fn starting_at(first: u64) -> Self {
        Self { first, entries: VecDeque::new(), spare: Vec::new() }
    }

    /// The oldest number that is remembered.
    pub(crate) fn first(&self) -> u64 {
        self.first
    }

    /// One past the newest number.
    pub(crate) fn end(&self) -> u64 {
        self.first + self.entries.len() as u64
    }

    #[inline]
    pub(crate) fn entry(&self, number: u64) -> Option<&Entry> {
        self.entries.get(number.checked_sub(self.first)? as usize).map(|(_, entry)| entry)
    }

    /// When the packet came, or was first missed.
    pub(crate) fn due(&self, number: u64) -> Option<Instant> {
        self.entries.get(number.checked_sub(self.first)? as usize).map(|(at, _)| *at)
    }

    /// The first packet that came at `since` or later.
    pub(crate) fn first_since(&self, since: Instant) -> Option<u64> {
        let start = self.first + self.entries.partition_point(|(at, _)| *at < since) as u64;
        (start..self.end()).find(|number| self.packet(*number).is_some())
    }

    pub(crate) fn entry_mut(&mut self, number: u64) -> Option<&mut Entry> {
        self.entries.get_mut(number.checked_sub(self.first)? as usize).map(|(_, entry)| entry)
    }

    #[inline]
    pub(crate) fn packet(&self, number: u64) -> Option<&Packet> {
        match self.entry(number)? {
            Entry::Media(packet) => Some(packet),
            Entry::Missing | Entry::Padding => None,
        }
    }

    /// The nearest media packet below `number`, and above it.
    pub(crate) fn neighbours(&self, number: u64) -> [Option<&Mark>; 2] {
        let mark = |number| self.packet(number).map(|packet| &packet.mark);
        [(self.first..number).rev().find_map(mark), (number + 1..self.end()).find_map(mark)]
    }

    pub(crate) fn is_missing(&self, number: u64) -> bool {
        matches!(self.entry(number), Some(Entry::Missing))
    }

    /// Makes room up to and including `number`, and forgets what has grown too old.
    pub(crate) fn extend_to(&mut self, number: u64, now: Instant) {
        while self.entries.front().is_some_and(|(at, _)| now > *at + RETENTION)
            || number + 1 - self.first > MAX_ENTRIES as u64
        {
            self.first += 1;
            if let Some((_, Entry::Media(packet))) = self.entries.pop_front() {
                self.spare.push(packet.payload);
            }
        }
        self.entries.resize_with((number + 1 - self.first) as usize, || (now, Entry::Missing));
    }

    /// A copy of `payload` in a reused buffer.
    pub(crate) fn buffer(&mut self, payload: &[u8]) -> Vec<u8> {
        /// Few sizes, so that a buffer soon fits whatever comes.
        const SMALL: usize = 256;
        const FULL: usize = 1500;
        let mut buffer = self.spare.pop().unwrap_or_default();
        buffer.clear();
        if buffer.capacity() < payload.len() {
            buffer.reserve_exact(if payload.len() <= SMALL { SMALL } else { FULL });
        }
        buffer.extend_from_slice(payload);
        buffer
    }
}
