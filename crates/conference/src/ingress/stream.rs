//! One unbroken run of packets under one SSRC.

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use trestle_wire::Ssrc;
use trestle_wire::payload::{PictureId, Resolution, Role, Unit};
use trestle_wire::rtp::Header;

use super::cache::{Cache, Entry, Mark, Packet};
use super::gap::Gap;
use super::missing::Missing;
use super::picture;
use super::reception::Reception;
use crate::host::DropReason;
use crate::terms::FormatTerms;

/// A longer run of missing packets is a jump, not loss: a key frame mends it sooner than resends.
pub(super) const MAX_GAP: u16 = 300;

/// How far before its first packet a stream takes packets that were overtaken.
const EARLY_PACKETS: u64 = 32;

/// A timestamp that runs this far ahead of the clock has jumped.
const MAX_TIMESTAMP_LEAD: Duration = Duration::from_secs(5);

/// Frames that are sent out of order are at most this far back.
const MAX_REORDERING: Duration = Duration::from_secs(1);

/// A train of full packets must fit one UDP datagram of 64 KiB before the kernel cuts it.
const MAX_RUN: u64 = 40;

/// Padding is worth its bytes only when there are very few.
const MAX_PADDING: usize = 8;

/// An RTP packet as it reached a source.
pub(crate) struct Arrival<'a> {
    pub(crate) header: Header,
    /// Its format and what its payload says, or why it is not media.
    pub(crate) media: Result<(FormatTerms, Unit), DropReason>,
    /// A mirror that no slot follows is not given the payload, but only its size.
    pub(crate) payload: &'a [u8],
    pub(crate) size: usize,
    pub(crate) audio_level: Option<u8>,
    /// Bytes that were not payload, down to IP.
    pub(crate) overhead: u16,
    pub(crate) at: Instant,
    pub(crate) standing: Standing,
}

impl Arrival<'_> {
    /// Whether a slot can start from it.
    pub(crate) fn opens_key_frame(&self) -> bool {
        !self.payload.is_empty() && self.media.is_ok_and(|(_, unit)| unit.refresh_point)
    }
}

/// What a packet may do to the stream that it finds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    /// If it is of another stream, that one may come to take over.
    Fresh,
    /// It came as RTX or from parity, so it starts no stream, and reports still count it as lost.
    Resent,
    /// It has been through a challenge already, here or on its owner's shard, and makes no other.
    Vetted,
    /// It starts a new stream.
    First,
}

/// Where a packet went.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Insertion {
    /// It is media that no slot has gone past yet.
    Newest { ends_run: bool, after_gap: bool },
    /// It fills a hole that the slots have seen.
    Late(u64),
    /// It is not media; with its number if that fills such a hole.
    Padding(Option<u64>),
}

/// Why a packet has no place.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Misfit {
    Duplicate,
    /// It is of some other stream.
    Foreign,
    /// It follows on by number, but not by its other counters: the encoder started again.
    Break,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct KeyFrame {
    /// The number of its first packet.
    pub(crate) number: u64,
    pub(crate) seen: Instant,
    /// How long after the one before it.
    pub(crate) after: Option<Duration>,
    /// Its quantizer, as a share of the range.
    pub(crate) coarseness: Option<f32>,
}

pub(crate) struct Stream {
    /// Tells this stream from the earlier ones of its encoding.
    pub(crate) epoch: u32,
    pub(crate) ssrc: Ssrc,
    pub(crate) format: FormatTerms,
    pub(crate) cache: Cache,
    /// Slots may go up to this number.
    pub(crate) released: u64,
    /// The newest media packet, and when it came.
    pub(crate) newest: (Mark, Instant),
    pub(crate) key_frame: Option<KeyFrame>,
    pub(crate) resolution: Option<Resolution>,
    /// The highest spatial or quality layer since the last key frame.
    pub(crate) top_spatial: u8,
    /// The longest of its audio packets.
    pub(crate) packet_time: Duration,
    pub(crate) missing: Missing,
    pub(crate) reception: Reception,
    /// The log has said that its packets are too long.
    pub(crate) warned_of_size: Cell<bool>,
}

impl Stream {
    /// A stream that is ready for `first` to be inserted.
    pub(super) fn new(epoch: u32, first: &Arrival<'_>, format: FormatTerms, unit: Unit) -> Self {
        // One wrap is counted from the start, to leave room below.
        let number = 1 << 16 | u64::from(first.header.sequence_number);
        let picture = unit.picture.map(|id| id.value);
        let mut cache = Cache::starting_at(number - EARLY_PACKETS);
        cache.extend_to(number, first.at);
        Self {
            epoch,
            ssrc: first.header.ssrc,
            format,
            cache,
            released: number - 1,
            newest: (Mark { number, timestamp: first.header.timestamp, picture, unit }, first.at),
            key_frame: None,
            resolution: None,
            top_spatial: 0,
            packet_time: Duration::ZERO,
            missing: Missing::default(),
            reception: Reception::new(number),
            warned_of_size: Cell::new(false),
        }
    }

    pub(super) fn insert(&mut self, new: &Arrival<'_>, now: Instant) -> Result<Insertion, Misfit> {
        let end = self.cache.end();
        let number = self.number_of(new)?;
        let entry = match new.media {
            Ok((format, unit)) => Entry::Media(self.packet(number, new, format, unit, now)?),
            Err(_) => Entry::Padding,
        };
        if number >= end {
            self.cache.extend_to(number, new.at);
            self.missing.notice(end..number, now);
        } else {
            self.missing.found(number);
        }
        self.reception.count(number, new.standing == Standing::Resent);
        if let Some(place) = self.cache.entry_mut(number) {
            *place = entry;
        }
        Ok(match new.media {
            Err(_) => Insertion::Padding((number <= self.released).then_some(number)),
            Ok(_) if number <= self.released => Insertion::Late(number),
            Ok((_, unit)) => Insertion::Newest {
                ends_run: unit.ends_frame || number - self.released >= MAX_RUN,
                after_gap: number > end,
            },
        })
    }

    /// What is known of the packet that was just taken in. It starts a frame if it starts the picture.
    pub(super) fn told(&self, header: Header, own: Unit) -> Unit {
        let number = self.newest.0.number.wrapping_add_signed(
            (header.sequence_number.wrapping_sub(self.newest.0.number as u16) as i16).into(),
        );
        match self.cache.packet(number).map(|packet| packet.mark.unit) {
            Some(unit) if own.role != Role::Complete => {
                let starts_frame = unit.role == Role::First;
                Unit { starts_frame, refresh_point: starts_frame && own.refresh_point, ..unit }
            }
            _ => own,
        }
    }

    /// All that decides who can take it.
    pub(super) fn shape(&self) -> impl PartialEq + Copy + use<> {
        (self.resolution, self.packet_time, self.format.profile)
    }

    pub(super) fn lacks(&self, header: Header) -> bool {
        header.ssrc == self.ssrc && self.missing.has(header.sequence_number)
    }

    fn number_of(&self, new: &Arrival<'_>) -> Result<u64, Misfit> {
        let highest = self.cache.end() - 1;
        let ahead = new.header.sequence_number.wrapping_sub(highest as u16) as i16;
        let number = highest.wrapping_add_signed(ahead.into());
        match self.cache.entry(number) {
            _ if new.header.ssrc != self.ssrc => Err(Misfit::Foreign),
            None if (1..=MAX_GAP as i16).contains(&ahead) => Ok(number),
            Some(Entry::Missing) => Ok(number),
            Some(Entry::Padding) => Err(Misfit::Duplicate),
            Some(Entry::Media(old)) if old.mark.timestamp == new.header.timestamp => {
                Err(Misfit::Duplicate)
            }
            Some(Entry::Media(_)) | None => Err(Misfit::Foreign),
        }
    }

    fn packet(
        &mut self,
        number: u64,
        new: &Arrival<'_>,
        format: FormatTerms,
        unit: Unit,
        now: Instant,
    ) -> Result<Packet, Misfit> {
        let mut mark = Mark { number, timestamp: new.header.timestamp, picture: None, unit };
        let last = self.newest.0;
        let ids = last.picture.zip(last.unit.picture).zip(unit.picture);
        if number > last.number {
            if format.codec != self.format.codec || !self.follows_on(&mark, new.at) {
                return Err(Misfit::Break);
            }
            // A sender whose id stands still has its frames counted for it.
            let least = u16::from(mark.timestamp != last.timestamp);
            mark.picture = ids.map(|((run, old), id)| run.wrapping_add(id.since(old).max(least)));
            if mark.timestamp != last.timestamp {
                self.reception.time(mark.timestamp, self.newest, new.at, format.codec.clock_rate());
            }
        } else if format.codec == self.format.codec {
            mark.picture = ids.map(|((run, newer), id)| run.wrapping_sub(newer.since(id)));
        } else {
            return Err(Misfit::Foreign);
        }
        mark.picture = mark.picture.map(|picture| picture & PictureId::MASK);
        let mut start = number;
        if unit.role != Role::Complete {
            let before = if number > last.number {
                Some(last)
            } else {
                self.cache.packet(number - 1).map(|packet| packet.mark)
            };
            start = picture::settle(&mut mark, before, &mut self.cache);
        }
        if number >= last.number {
            self.newest = (mark, new.at);
        }
        self.top_spatial = self.top_spatial.max(unit.spatial);
        self.packet_time =
            self.packet_time.max(format.codec.duration(new.payload).unwrap_or_default());
        if new.opens_key_frame()
            && mark.unit.role != Role::Rest
            && self.key_frame.is_none_or(|key| key.number < start)
        {
            let after = self.key_frame.map(|last| now - last.seen);
            let coarseness = format.codec.coarseness(new.payload);
            self.key_frame = Some(KeyFrame { number: start, seen: now, after, coarseness });
            self.top_spatial = unit.spatial;
            self.resolution = format.codec.resolution(new.payload).or(self.resolution);
        }
        Ok(Packet {
            mark,
            marker: new.header.marker,
            audio_level: new.audio_level,
            padding: 0,
            arrived: new.at,
            payload: self.cache.buffer(new.payload),
        })
    }

    /// Whether the counters of `next` moved no further than time and the missing packets explain.
    fn follows_on(&self, next: &Mark, at: Instant) -> bool {
        let (last, last_at) = &self.newest;
        let ticks = f64::from(next.timestamp.wrapping_sub(last.timestamp) as i32);
        let most = (at.saturating_duration_since(*last_at) + MAX_TIMESTAMP_LEAD).as_secs_f64();
        let packets = next.number - last.number;
        let frames = match (last.unit.picture, next.unit.picture) {
            // So many frames may be missing that a 7-bit id has come round.
            (Some(old), Some(new)) if packets >= 128 && !(old.wide && new.wide) => return false,
            // An id that stands still would hide the frames that are missing.
            (Some(old), Some(new)) if old == new && packets > 1 && ticks != 0.0 => return false,
            (Some(old), Some(new)) => u64::from(new.since(old)),
            (None, None) => packets,
            _ => return false,
        };
        let bases = last.unit.base_index.zip(next.unit.base_index);
        let least = if self.format.codec.reorders() { -MAX_REORDERING.as_secs_f64() } else { 0.0 };
        (least..=most).contains(&(ticks / f64::from(self.format.codec.clock_rate())))
            && frames <= packets
            && bases.is_none_or(|(old, new)| {
                frames < 256 && u64::from(new.wrapping_sub(old)) <= frames.max(1)
            })
    }

    /// Opens the held packets to the slots. A packet that is a few bytes shorter than the next is
    /// padded to match it, since a train's packets must be equally long but for its last.
    pub(super) fn release(&mut self) {
        let mut next_len = 0;
        let last = picture::last_settled(&self.cache, self.newest.0.number).max(self.released);
        for number in (self.released + 1..=last).rev() {
            if let Some(Entry::Media(packet)) = self.cache.entry_mut(number) {
                let shortfall = usize::checked_sub(next_len, packet.payload.len());
                packet.padding = shortfall.filter(|bytes| *bytes <= MAX_PADDING).unwrap_or(0) as u8;
                next_len = packet.payload.len() + usize::from(packet.padding);
            }
        }
        self.released = last;
    }

    /// The packets of the frame that `number` is in, if all of them are here.
    pub(crate) fn whole_frame(&self, number: u64) -> Option<RangeInclusive<u64>> {
        let units = |number| Some((number, self.cache.packet(number)?.mark.unit));
        let (start, _) = (0..=number).rev().map_while(units).find(|(_, unit)| unit.starts_frame)?;
        let (end, _) = (number..).map_while(units).find(|(_, unit)| unit.ends_frame)?;
        Some(start..=end)
    }

    /// The lowest layer that the loss of packet `number` can have harmed. `None` if no other frame
    /// needs it, or if a key frame has come since.
    pub(crate) fn harm_of(&self, number: u64) -> Option<u8> {
        if self.key_frame.is_some_and(|key| number < key.number) {
            return None;
        }
        let harm = |mark: &Mark| (!mark.unit.discardable).then_some(mark.unit.layer);
        let mark = |number| self.cache.packet(number).map(|packet| &packet.mark);
        match self.cache.entry(number) {
            Some(Entry::Media(packet)) => return harm(&packet.mark),
            Some(Entry::Padding) => return None,
            Some(Entry::Missing) | None => {}
        }
        let before = (self.cache.first()..number).rev().find_map(mark);
        let Some((before, after)) = before.zip((number..self.cache.end()).find_map(mark)) else {
            return Some(0);
        };
        let gap = Gap::between(before, after, (after.number - before.number - 1) as usize);
        let whole = (gap.frames != Some(0)).then_some(u8::from(!gap.hides_base));
        let parts = [harm(before).filter(|_| gap.tail), harm(after).filter(|_| gap.head), whole];
        parts.into_iter().flatten().min()
    }
}
