//! One unbroken run of packets under one SSRC.

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use trestle_wire::Ssrc;
use trestle_wire::payload::{Kind, Resolution, Role, Unit};
use trestle_wire::rtp::Header;

use super::arrival::{Arrival, Insertion, Misfit, Standing};
use super::cache::{Cache, Entry, Mark, Packet};
use super::framing::{self, Framing};
use super::gap::Gap;
use super::missing::Missing;
use super::numbering::Numbering;
use super::picture;
use super::reception::Reception;

use crate::terms::FormatTerms;

/// A longer run of missing packets is a jump, not loss: a key frame mends it sooner than resends.
pub(super) const MAX_GAP: u16 = 300;

/// How far before its first packet a stream takes packets that were overtaken.
const EARLY_PACKETS: u64 = 32;

/// A timestamp that runs this far ahead of the clock has jumped.
const MAX_TIMESTAMP_LEAD: Duration = Duration::from_secs(5);

/// Frames that are sent out of order are at most this far back.
pub(super) const MAX_REORDERING: Duration = Duration::from_secs(1);

/// One frame that is shown before the last may be a clock that was set. This many are B-frames.
const REORDERED_FRAMES: u8 = 3;
/// The rest of a frame that has not come in this time is not on its way.
const FRAME_PATIENCE: Duration = Duration::from_millis(200);
/// Each change between forwarding and transcoding can be heard, so a long packet is not soon forgotten.
const PACKET_TIME_MEMORY: Duration = Duration::from_secs(10);
/// A train of full packets must fit one UDP datagram of 64 KiB before the kernel cuts it.
const MAX_RUN: u64 = 40;

/// Padding is worth its bytes only when there are very few.
const MAX_PADDING: usize = 8;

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

/// What only all of a stream's packets show. Its owner tells the mirrors, which may see few of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Traits {
    resolution: Option<Resolution>,
    trusts_marker: bool,
    needs_mode_1: bool,
    has_b_frames: bool,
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
    /// The last frame since that at which a decoder can start, for want of a key frame.
    pub(crate) recovery_point: Option<KeyFrame>,
    pub(crate) resolution: Option<Resolution>,
    /// It has aggregated or fragmented under its present payload type, whatever that allows.
    pub(crate) needs_mode_1: bool,
    /// How many frames were to be shown before the one sent before them.
    reordered: u8,
    numbering: Numbering,
    framing: Framing,
    /// The highest spatial or quality layer since the last key frame.
    pub(crate) top_spatial: u8,
    /// The longest of its recent audio packets, and when the last of that length came.
    pub(crate) packet_time: Duration,
    packet_time_seen: Instant,
    pub(crate) missing: Missing,
    pub(crate) reception: Reception,
    /// The log has said that its packets are too long.
    pub(crate) warned_of_size: Cell<bool>,
    /// And that it has B-frames.
    pub(crate) warned_of_reordering: Cell<bool>,
}

impl Stream {
    /// A stream that is ready for `first` to be inserted.
    pub(super) fn new(epoch: u32, first: &Arrival<'_>, format: FormatTerms, unit: Unit) -> Self {
        // One wrap is counted from the start, to leave room below.
        let number = 1 << 16 | u64::from(first.header.sequence_number);
        let (picture, base) = (unit.picture.map(|id| id.value), unit.base_index);
        let mut cache = Cache::starting_at(number - EARLY_PACKETS);
        cache.extend_to(number, first.at);
        Self {
            epoch,
            ssrc: first.header.ssrc,
            format,
            cache,
            released: number - 1,
            newest: (
                Mark { number, timestamp: first.header.timestamp, picture, base, unit },
                first.at,
            ),
            key_frame: None,
            recovery_point: None,
            resolution: None,
            needs_mode_1: false,
            reordered: 0,
            numbering: Numbering::default(),
            framing: Framing::default(),
            top_spatial: 0,
            packet_time: Duration::ZERO,
            packet_time_seen: first.at,
            missing: Missing::default(),
            reception: Reception::new(number),
            warned_of_size: Cell::new(false),
            warned_of_reordering: Cell::new(false),
        }
    }

    /// Takes over what an earlier stream of the same sender has shown of its habits.
    pub(super) fn inherit(&mut self, earlier: Self) {
        if earlier.ssrc == self.ssrc {
            (self.numbering, self.framing) = (earlier.numbering, earlier.framing);
        }
    }

    pub(super) fn insert(&mut self, new: &Arrival<'_>, now: Instant) -> Result<Insertion, Misfit> {
        let end = self.cache.end();
        if new.header.ssrc != self.ssrc && self.goes_on_in(new) {
            self.ssrc = new.header.ssrc;
        }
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

    pub(crate) fn traits(&self) -> Traits {
        Traits {
            resolution: self.resolution,
            trusts_marker: self.framing.trusts_marker(),
            needs_mode_1: self.needs_mode_1,
            has_b_frames: self.has_b_frames(),
        }
    }

    /// Returns whether they differ from its own.
    pub(crate) fn adopt(&mut self, traits: Traits) -> bool {
        let differ = traits != self.traits();
        if differ {
            (self.resolution, self.needs_mode_1) = (traits.resolution, traits.needs_mode_1);
            self.reordered = if traits.has_b_frames { REORDERED_FRAMES } else { 0 };
            self.framing.set_trust(traits.trusts_marker);
        }
        differ
    }

    /// All that decides who can take it.
    pub(super) fn shape(&self) -> impl PartialEq + Copy + use<> {
        (self.resolution, self.packet_time, self.format.profile, self.needs_mode_1)
    }

    /// Whether it sends frames in another order than they are shown in.
    pub(crate) fn has_b_frames(&self) -> bool {
        self.reordered >= REORDERED_FRAMES
    }

    /// The packets that have not come between the newest media and `number`.
    #[inline]
    fn missing_before(&self, number: u64) -> u64 {
        let first = self.newest.0.number + 1;
        // Padding can run on without end, so only what the cache still holds is looked at.
        let held = first.max(self.cache.first())..number;
        let padding =
            held.filter(|number| matches!(self.cache.entry(*number), Some(Entry::Padding)));
        number.saturating_sub(first) - padding.count() as u64
    }

    /// Whether a packet is the one after its newest, with none missing.
    pub(super) fn is_next(&self, header: &Header) -> bool {
        let end = self.cache.end();
        (header.ssrc, header.sequence_number) == (self.ssrc, end as u16)
            && self.missing_before(end) == 0
    }

    /// Whether its next packet shows that the sender has thrown away video that it had encoded, and used no
    /// sequence numbers for it. baresip does so on hold, even in the middle of a frame.
    ///
    /// Neither sign is certain, so it counts only if a key frame can be asked for. Picture ids also skip for
    /// frames that were never encoded, so they count only `after_offer`.
    #[inline]
    pub(super) fn is_interrupted_by(&mut self, new: &Arrival<'_>, after_offer: bool) -> bool {
        let (Ok((_, unit)), last) = (new.media, &self.newest.0) else { return false };
        if (new.header.ssrc, new.header.sequence_number) != (self.ssrc, (last.number + 1) as u16)
            || new.header.timestamp == last.timestamp
            || self.format.codec.kind() != Kind::Video
            || new.standing == Standing::Resent
        {
            return false;
        }
        let is_cut = self.is_mid_frame() && self.framing.expects_marker();
        let skips = after_offer && !unit.refresh_point && self.numbering.skips(&last.unit, &unit);
        let interrupted = (is_cut || skips) && self.format.takes_key_frame_requests();
        if interrupted && !after_offer {
            self.framing.note_fault();
        }
        interrupted
    }

    /// Whether a packet of another SSRC is its next all the same. A sender that sees a collision changes
    /// its SSRC and nothing else (RFC 3550 section 8.2).
    fn goes_on_in(&self, new: &Arrival<'_>) -> bool {
        let header = Header { ssrc: self.ssrc, ..new.header };
        new.media.is_ok()
            && header.payload_type == self.format.payload_type
            && self.is_next(&header)
            && self.is_in_time(header.timestamp, new.at)
    }

    pub(super) fn lacks(&self, header: Header) -> bool {
        header.ssrc == self.ssrc && self.missing.has(header.sequence_number)
    }

    /// A packet's extended number, and how far that is ahead of the highest so far.
    #[inline]
    fn locate(&self, header: &Header) -> (u64, i16) {
        let highest = self.cache.end() - 1;
        let ahead = header.sequence_number.wrapping_sub(highest as u16) as i16;
        (highest.wrapping_add_signed(ahead.into()), ahead)
    }

    /// Whether a packet may be one of its own that it has not had yet.
    #[inline]
    pub(super) fn has_room_for(&self, header: &Header) -> bool {
        let (number, ahead) = self.locate(header);
        if ahead == 1 || header.ssrc != self.ssrc {
            return ahead == 1;
        }
        match self.cache.entry(number) {
            None => (1..=MAX_GAP as i16).contains(&ahead),
            Some(entry) => !matches!(entry, Entry::Media(_)),
        }
    }

    fn number_of(&self, new: &Arrival<'_>) -> Result<u64, Misfit> {
        let (number, ahead) = self.locate(&new.header);
        match self.cache.entry(number) {
            _ if new.header.ssrc != self.ssrc => Err(Misfit::Foreign),
            None if (1..=MAX_GAP as i16).contains(&ahead) => Ok(number),
            Some(Entry::Missing) => Ok(number),
            // Some cameras send data of their own under the number that the next picture will have.
            Some(Entry::Padding) if new.media.is_ok() && number > self.newest.0.number => {
                Ok(number)
            }
            Some(Entry::Padding) => Err(Misfit::Duplicate),
            // A header may have taken the timestamp of its picture.
            Some(Entry::Media(old))
                if old.mark.timestamp == new.header.timestamp
                    || old.mark.unit.role == Role::Aside =>
            {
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
        let mut mark =
            Mark { number, timestamp: new.header.timestamp, picture: None, base: None, unit };
        let is_newest = number >= self.newest.0.number;
        let before = match is_newest {
            true => self.follow(&mut mark, format, new.at)?,
            false => self.fit_in(&mut mark, format)?,
        };
        let mut start = number;
        if unit.role != Role::Complete {
            start = picture::settle(&mut mark, before, &mut self.cache, self.released);
        }
        if is_newest {
            self.newest = (mark, new.at);
        }
        self.needs_mode_1 |= unit.needs_mode_1;
        let is_newer = |known: Option<KeyFrame>| known.is_none_or(|key| key.number < start);
        if mark.unit.recovery_point
            && mark.unit.role == Role::First
            && !new.payload.is_empty()
            && is_newer(self.recovery_point)
        {
            self.recovery_point =
                Some(KeyFrame { number: start, seen: now, after: None, coarseness: None });
        }
        self.top_spatial = self.top_spatial.max(unit.spatial);
        if let Some(length) = format.codec.duration(new.payload)
            && (length >= self.packet_time || now > self.packet_time_seen + PACKET_TIME_MEMORY)
        {
            (self.packet_time, self.packet_time_seen) = (length, now);
        }
        if new.opens_key_frame() && mark.unit.role != Role::Rest && is_newer(self.key_frame) {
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

    /// Makes `mark` the next after the newest packet. Returns that one, unless `mark` is the stream's first.
    #[inline]
    fn follow(
        &mut self,
        mark: &mut Mark,
        format: FormatTerms,
        at: Instant,
    ) -> Result<Option<Mark>, Misfit> {
        let (last, missing) = (self.newest.0, self.missing_before(mark.number));
        let (is_first, new_frame) = (mark.number == last.number, mark.timestamp != last.timestamp);
        if format.codec != self.format.codec || (new_frame && !self.is_in_time(mark.timestamp, at))
        {
            return Err(Misfit::Break);
        }
        let mut before = last;
        // With no marker to say otherwise, a hole may hold whole frames.
        before.unit.ends_frame |= new_frame && !self.framing.trusts_marker();
        self.numbering.number_newest(&before, mark, missing).map_err(|_| Misfit::Break)?;
        if format.payload_type != self.format.payload_type {
            (self.format, self.needs_mode_1) = (format, false);
        }
        if new_frame {
            self.reception.time(mark.timestamp, self.newest, at, format.codec.clock_rate());
            let is_earlier = (mark.timestamp.wrapping_sub(last.timestamp) as i32) < 0;
            self.reordered = self.reordered.saturating_add(is_earlier.into());
        }
        if format.codec.kind() == Kind::Video {
            self.framing.observe(Some(&last).filter(|_| missing == 0 && !is_first), mark);
            mark.unit.ends_frame &= self.framing.trusts_marker();
            if new_frame && missing <= u64::from(framing::continues(&mark.unit)) {
                self.end_frame();
            }
        }
        Ok((!is_first).then_some(self.newest.0))
    }

    /// Gives a late packet its place. Returns the one just before it, if that has come.
    fn fit_in(&self, mark: &mut Mark, format: FormatTerms) -> Result<Option<Mark>, Misfit> {
        if format.codec != self.format.codec {
            return Err(Misfit::Foreign);
        }
        let [before, after] = self.cache.neighbours(mark.number);
        let after = after.unwrap_or(&self.newest.0);
        self.numbering.number_late(before, mark, after).map_err(|_| Misfit::Break)?;
        if !self.framing.trusts_marker() && after.number == mark.number + 1 {
            mark.unit.ends_frame = after.timestamp != mark.timestamp;
        }
        Ok(self.cache.packet(mark.number - 1).map(|packet| packet.mark))
    }

    /// Whether a timestamp has moved no further than time explains.
    fn is_in_time(&self, timestamp: u32, at: Instant) -> bool {
        let ((last, last_at), codec) = (&self.newest, self.format.codec);
        let ticks = f64::from(timestamp.wrapping_sub(last.timestamp) as i32);
        let most = (at.saturating_duration_since(*last_at) + MAX_TIMESTAMP_LEAD).as_secs_f64();
        let least = if codec.reorders() { -MAX_REORDERING.as_secs_f64() } else { 0.0 };
        (least..=most).contains(&(ticks / f64::from(codec.clock_rate())))
    }

    fn is_mid_frame(&self) -> bool {
        !self.newest.0.unit.ends_frame && self.newest.0.unit.role != Role::Aside
    }

    /// Makes the newest packet the last of its frame, unless it has gone out as another.
    #[inline]
    fn end_frame(&mut self) {
        let number = self.newest.0.number;
        if self.is_mid_frame()
            && number > self.released
            && let Some(Entry::Media(packet)) = self.cache.entry_mut(number)
        {
            (packet.mark.unit.ends_frame, self.newest.0.unit.ends_frame) = (true, true);
        }
    }

    /// Deals with a frame that nothing has followed, as on a still screen. Either it has ended, or its
    /// end is lost with no later packet to show that. Returns whether it can now be released.
    pub(super) fn stop_waiting_for_frame(&mut self, is_owner: bool, now: Instant) -> bool {
        let (end, stalled) =
            (self.cache.end(), self.is_mid_frame() && now >= self.newest.1 + FRAME_PATIENCE);
        if stalled && !self.framing.trusts_marker() {
            self.end_frame();
            return true;
        }
        if stalled && is_owner && end == self.newest.0.number + 1 {
            self.cache.extend_to(end, now);
            self.missing.notice(end..end + 1, now);
        }
        false
    }

    /// Opens the held packets to the slots. A packet that is a few bytes shorter than the next is
    /// padded to match it, since a train's packets must be equally long but for its last.
    pub(super) fn release(&mut self) {
        let mut next_len = 0;
        let awaits_marker = self.is_mid_frame() && !self.framing.trusts_marker();
        let last =
            picture::last_settled(&self.cache, self.newest.0.number) - u64::from(awaits_marker);
        let last = last.max(self.released);
        for number in ((self.released + 1).max(self.cache.first())..=last).rev() {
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

        match self.cache.entry(number) {
            Some(Entry::Media(packet)) => return harm(&packet.mark),
            Some(Entry::Padding) => return None,
            Some(Entry::Missing) | None => {}
        }
        let [Some(before), Some(after)] = self.cache.neighbours(number) else { return Some(0) };
        let gap = Gap::between(before, after, (after.number - before.number - 1) as usize);
        let whole = (gap.frames != Some(0)).then_some(u8::from(!gap.hides_base));
        let parts = [harm(before).filter(|_| gap.tail), harm(after).filter(|_| gap.head), whole];
        parts.into_iter().flatten().min()
    }
}
