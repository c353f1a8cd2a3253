//! The recent packets of one stream, by sequence number. Every route forwards and retransmits from here.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use trestle_wire::payload::Unit;

/// No receiver can still use a packet that is older.
const RETENTION: Duration = Duration::from_secs(2);

/// With [`RETENTION`], enough for 20 Mbit/s; faster streams are remembered for less long.
const MAX_ENTRIES: usize = 4096;

/// Enough to fill [`RETENTION`] again at a few Mbit/s. The rest of a backlog's buffers are freed.
const MAX_SPARE: usize = 512;

/// Padding is worth its bytes only when there are very few.
const MAX_PADDING: usize = 8;

/// Where a packet stands in its stream, and what its payload says of its frame.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct PacketInfo {
    /// The extended sequence number, which has the count of wraps above its 16 bits.
    pub number: u64,
    /// The RTP timestamp.
    pub timestamp: u32,
    /// The frame's 15-bit PictureID as the receiver counts it. The one that the sender wrote is in `unit`.
    pub picture: Option<u16>,
    /// The same for its TL0PICIDX.
    pub base: Option<u8>,
    /// Its layer, and its part in its frame.
    pub unit: Unit,
}

impl PacketInfo {
    /// Whether parameter sets came with its frame.
    pub(crate) fn has_sets(&self) -> bool {
        self.unit.sets != 0 || self.unit.sets_detached
    }

    /// Whether two packets are of one frame.
    #[inline]
    pub fn same_frame(&self, other: &Self) -> bool {
        self.timestamp == other.timestamp && self.picture == other.picture
    }
}

/// A media packet as it is kept.
#[derive(Debug)]
#[non_exhaustive]
pub struct Packet {
    /// Where it stands in its stream.
    pub info: PacketInfo,
    /// The marker bit as it came. That of video is set anew where a frame ends.
    pub marker: bool,
    /// The value of the audio level extension (RFC 6464).
    pub audio_level: Option<u8>,
    /// The padding that makes this packet as long as the next ones of its frame.
    pub padding: u8,
    /// When it came.
    pub arrived: Instant,
    /// With its payload descriptor. Empty if nobody wanted it when it came.
    pub payload: Vec<u8>,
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
#[non_exhaustive]
pub struct Cache {
    first: u64,
    entries: VecDeque<(Instant, Entry)>,
    spare: Vec<Vec<u8>>,
    /// The capacity of all its payload buffers.
    buffer_bytes: usize,
    /// One past the newest packet whose payload was left out.
    whole_from: u64,
    /// From this number on nothing is forgotten, however old.
    kept_from: Option<u64>,
}

impl Cache {
    pub(crate) fn starting_at(first: u64) -> Self {
        Self {
            first,
            entries: VecDeque::new(),
            spare: Vec::new(),
            buffer_bytes: 0,
            whole_from: 0,
            kept_from: None,
        }
    }

    /// The oldest number that is remembered.
    pub fn first(&self) -> u64 {
        self.first
    }

    /// The oldest number that a route can start from, since no payload from there on is left out.
    pub fn first_whole(&self) -> u64 {
        self.first.max(self.whole_from)
    }

    pub(crate) fn keep_from(&mut self, number: Option<u64>) {
        self.kept_from = number;
    }

    /// The memory that it holds, in bytes.
    pub(crate) fn memory(&self) -> usize {
        self.buffer_bytes + self.entries.capacity() * size_of::<(Instant, Entry)>()
    }

    /// One past the newest number.
    pub fn end(&self) -> u64 {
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
    pub fn first_since(&self, since: Instant) -> Option<u64> {
        let start = self.first + self.entries.partition_point(|(at, _)| *at < since) as u64;
        (start..self.end()).find(|number| self.packet(*number).is_some())
    }

    pub(crate) fn entry_mut(&mut self, number: u64) -> Option<&mut Entry> {
        self.entries.get_mut(number.checked_sub(self.first)? as usize).map(|(_, entry)| entry)
    }

    /// The media packet with this extended sequence number, if it has come and is still held.
    #[inline]
    pub fn packet(&self, number: u64) -> Option<&Packet> {
        match self.entry(number)? {
            Entry::Media(packet) => Some(packet),
            Entry::Missing | Entry::Padding => None,
        }
    }

    /// The nearest media packet below `number`, and above it.
    pub(crate) fn neighbours(&self, number: u64) -> [Option<&PacketInfo>; 2] {
        let info = |number| self.packet(number).map(|packet| &packet.info);
        [(self.first..number).rev().find_map(info), (number + 1..self.end()).find_map(info)]
    }

    /// The packets of the frame that `number` is in, if all of them are here.
    pub fn whole_frame(&self, number: u64) -> Option<RangeInclusive<u64>> {
        let units = |number| Some((number, self.packet(number)?.info.unit));
        let (start, _) = (0..=number).rev().map_while(units).find(|(_, unit)| unit.starts_frame)?;
        let (end, _) = (number..).map_while(units).find(|(_, unit)| unit.ends_frame)?;
        Some(start..=end)
    }

    /// Pads each of these packets that is a few bytes shorter than the next. With UDP segmentation
    /// offload, packets leave in one send only if all but the last are equally long.
    #[inline]
    pub(crate) fn pad_to_equal_lengths(&mut self, numbers: RangeInclusive<u64>) {
        let mut next_len = 0;
        for number in numbers.rev() {
            if let Some(Entry::Media(packet)) = self.entry_mut(number) {
                let shortfall = usize::checked_sub(next_len, packet.payload.len());
                packet.padding = shortfall.filter(|bytes| *bytes <= MAX_PADDING).unwrap_or(0) as u8;
                next_len = packet.payload.len() + usize::from(packet.padding);
            }
        }
    }

    #[inline]
    pub(crate) fn is_missing(&self, number: u64) -> bool {
        matches!(self.entry(number), Some(Entry::Missing))
    }

    /// Makes room up to and including `number`, and forgets what has grown too old.
    pub(crate) fn extend_to(&mut self, number: u64, now: Instant) {
        while (self.entries.front().is_some_and(|(at, _)| now > *at + RETENTION)
            || number + 1 - self.first > MAX_ENTRIES as u64)
            && self.kept_from != Some(self.first)
        {
            self.first += 1;
            if let Some((_, Entry::Media(packet))) = self.entries.pop_front()
                && packet.payload.capacity() > 0
            {
                match self.spare.len() < MAX_SPARE {
                    true => self.spare.push(packet.payload),
                    false => self.buffer_bytes -= packet.payload.capacity(),
                }
            }
        }
        self.entries.resize_with((number + 1 - self.first) as usize, || (now, Entry::Missing));
    }

    /// What stands for the payload of packet `number`, which is not kept.
    pub(crate) fn leave_out(&mut self, number: u64) -> Vec<u8> {
        self.whole_from = self.whole_from.max(number + 1);
        Vec::new()
    }

    /// A copy of `payload` in a reused buffer.
    pub(crate) fn buffer(&mut self, payload: &[u8]) -> Vec<u8> {
        /// Few sizes, so that a buffer soon fits whatever comes.
        const SMALL: usize = 256;
        const FULL: usize = 1500;
        let mut buffer = self.spare.pop().unwrap_or_default();
        buffer.clear();
        if buffer.capacity() < payload.len() {
            self.buffer_bytes -= buffer.capacity();
            let size = if payload.len() <= SMALL { SMALL } else { FULL.max(payload.len()) };
            buffer.reserve_exact(size);
            self.buffer_bytes += buffer.capacity();
        }
        buffer.extend_from_slice(payload);
        buffer
    }
}
