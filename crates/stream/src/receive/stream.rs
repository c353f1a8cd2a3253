//! One unbroken run of packets under one SSRC.

use std::time::{Duration, Instant};

use trestle_wire::Ssrc;
use trestle_wire::payload::{FormatTerms, Kind, Resolution, Role, Unit};
use trestle_wire::rtcp::ReportBlock;
use trestle_wire::rtp::Header;

use super::arrival::{Arrival, Insertion, Media, Misfit, Origin};
use super::backlog::Backlog;
use super::framing::{self, Framing};
use super::missing::Missing;
use super::numbering::Numbering;
use super::packet_time::PacketTime;
use super::reception::Reception;
use super::{gap, picture};
use crate::cache::{Cache, Entry, Packet, PacketInfo};

/// A longer run of missing packets is a jump, not loss: a key frame mends it sooner than retransmissions.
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
/// A key frame and what follows it are kept for this long with nobody wanting them, since a route that
/// is begun while it is still coming in can start from it.
const KEY_FRAME_GRACE: Duration = Duration::from_millis(20);
/// With UDP segmentation offload, the packets of one send must fit 64 KiB.
const MAX_RUN: u64 = 40;

/// A frame from which a decoder can start.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct KeyFrame {
    /// The extended sequence number of its first packet.
    pub number: u64,
    /// When it came.
    pub seen: Instant,
    /// How long after the one before it.
    pub after: Option<Duration>,
    /// Its quantizer, as a share of the range.
    pub coarseness: Option<f32>,
}

/// What only all of a stream's packets show. A receiver that is given only some of them is told these.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Traits {
    resolution: Option<Resolution>,
    trusts_marker: bool,
    needs_mode_1: bool,
    has_b_frames: bool,
}

/// One unbroken run of packets under one SSRC.
#[derive(Debug)]
#[non_exhaustive]
pub struct Stream {
    epoch: u32,
    ssrc: Ssrc,
    format: FormatTerms,
    cache: Cache,
    released: u64,
    newest: PacketInfo,
    last_arrival: Instant,
    key_frame: Option<KeyFrame>,
    recovery_point: Option<KeyFrame>,
    backlog: Option<Backlog>,
    resolution: Option<Resolution>,
    needs_mode_1: bool,
    /// How many frames were to be shown before the one sent before them.
    reordered: u8,
    numbering: Numbering,
    framing: Framing,
    top_spatial: u8,
    packet_time: PacketTime,
    missing: Missing,
    reception: Reception,
}

impl Stream {
    /// Tells this stream from the earlier ones of its receiver.
    pub fn epoch(&self) -> u32 {
        self.epoch
    }

    /// Its SSRC, which changes only after a collision.
    pub fn ssrc(&self) -> Ssrc {
        self.ssrc
    }

    /// The format of its newest packet.
    pub fn format(&self) -> &FormatTerms {
        &self.format
    }

    /// Its recent packets.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// Routes may go up to this number.
    pub(crate) fn released(&self) -> u64 {
        self.released
    }

    /// The media packet with the highest sequence number.
    pub fn newest(&self) -> &PacketInfo {
        &self.newest
    }

    /// When that came.
    pub fn last_arrival(&self) -> Instant {
        self.last_arrival
    }

    /// Its last key frame.
    pub fn key_frame(&self) -> Option<KeyFrame> {
        self.key_frame
    }

    /// The last frame at which a decoder can start for want of a key frame, as with intra refresh.
    pub fn recovery_point(&self) -> Option<KeyFrame> {
        self.recovery_point
    }

    /// What is kept since its last key frame, if a route can start from that now.
    pub fn backlog(&self) -> Option<Backlog> {
        self.backlog.filter(|it| it.first <= self.released && !self.missing.has_any_from(it.first))
    }

    fn set_backlog(&mut self, backlog: Option<Backlog>) {
        self.cache.keep_from(backlog.map(|backlog| backlog.first));
        self.backlog = backlog;
    }

    pub(super) fn memory(&self) -> usize {
        self.cache.memory().saturating_sub(self.backlog.map_or(0, |backlog| backlog.memory()))
    }

    /// The size of its pictures.
    pub fn resolution(&self) -> Option<Resolution> {
        self.resolution
    }

    /// Whether it has aggregated or fragmented NAL units, whatever its payload type allows.
    pub fn needs_mode_1(&self) -> bool {
        self.needs_mode_1
    }

    /// The highest spatial or quality layer since the last key frame.
    pub fn top_spatial(&self) -> u8 {
        self.top_spatial
    }

    /// The longest of its recent audio packets.
    pub fn packet_time(&self) -> Duration {
        self.packet_time.longest()
    }

    /// The packets that never came, or came only as RTX or from FEC.
    pub fn packets_lost(&self) -> u64 {
        self.reception.lost()
    }

    /// Whether it is still waiting for the packet with this sequence number.
    pub fn is_missing(&self, sequence_number: u16) -> bool {
        self.missing.has(sequence_number)
    }

    /// When a NACK is next due, if its sender takes them.
    pub fn nack_due(&self) -> Option<Instant> {
        self.missing.due().filter(|_| self.format.feedback.nack)
    }

    pub(super) fn poll_nack(&mut self, rtt: Duration, now: Instant) -> Vec<u16> {
        if self.format.feedback.nack { self.missing.ask(rtt, now) } else { Vec::new() }
    }

    pub(super) fn give_up_on_lost(&mut self, now: Instant) -> bool {
        let mut harmed = false;
        while let Some(number) = self.missing.give_up(self.format.feedback.nack, now) {
            harmed = harmed || self.harm_of(number) == Some(0);
            self.set_backlog(self.backlog.filter(|backlog| number < backlog.first));
        }
        if self.backlog.is_some_and(|backlog| backlog.is_stale(now)) {
            self.set_backlog(None);
            self.cache.extend_to(self.cache.end() - 1, now);
        }
        harmed
    }

    pub(super) fn report_block(&mut self) -> Option<ReportBlock> {
        self.reception.report(self.ssrc)
    }

    pub(super) fn set_format(&mut self, format: FormatTerms) {
        self.format = format;
    }

    /// Takes the size that its parameter sets give, if they give one.
    pub(super) fn learn_resolution(&mut self, resolution: Option<Resolution>) {
        self.resolution = resolution.or(self.resolution);
    }

    /// A stream that is ready for `first` to be inserted.
    pub(super) fn new(epoch: u32, first: &Arrival<'_>, Media { format, unit }: Media) -> Self {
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
            newest: PacketInfo { number, timestamp: first.header.timestamp, picture, base, unit },
            last_arrival: first.at,
            key_frame: None,
            recovery_point: None,
            backlog: None,
            resolution: None,
            needs_mode_1: false,
            reordered: 0,
            numbering: Numbering::default(),
            framing: Framing::default(),
            top_spatial: 0,
            packet_time: PacketTime::new(first.at),
            missing: Missing::default(),
            reception: Reception::new(number),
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
        if let Some(backlog) = &self.backlog
            && !new.keep.is_some_and(|limit| backlog.has_room(number, limit, now))
        {
            self.set_backlog(None);
        }
        let entry = match new.media {
            Ok(Media { format, unit }) => {
                Entry::Media(self.packet(number, new, format, unit, now)?)
            }
            Err(_) => Entry::Padding,
        };
        if number >= end {
            self.cache.extend_to(number, new.at);
            self.missing.notice(end..number, now);
        } else {
            self.missing.found(number);
        }
        self.reception.count(number, new.origin == Origin::Repair);
        if let Some(place) = self.cache.entry_mut(number) {
            *place = entry;
        }
        Ok(match new.media {
            Err(_) => Insertion::Padding((number <= self.released).then_some(number)),
            Ok(_) if number <= self.released => Insertion::Late(number),
            Ok(Media { unit, .. }) => Insertion::Newest {
                ends_run: unit.ends_frame || number - self.released >= MAX_RUN,
                after_gap: number > end,
            },
        })
    }

    /// Completes what the packet that was just inserted says of its frame by what its neighbours say. It
    /// starts a frame if it starts the picture.
    pub(super) fn completed(&self, header: Header, own: Unit) -> Unit {
        let number = self.newest.number.wrapping_add_signed(
            (header.sequence_number.wrapping_sub(self.newest.number as u16) as i16).into(),
        );
        match self.cache.packet(number).map(|packet| packet.info.unit) {
            Some(unit) if own.role != Role::Complete => {
                let starts_frame = unit.role == Role::First;
                Unit { starts_frame, refresh_point: starts_frame && own.refresh_point, ..unit }
            }
            _ => own,
        }
    }

    /// What its packets have shown so far.
    #[inline]
    pub fn traits(&self) -> Traits {
        Traits {
            resolution: self.resolution,
            trusts_marker: self.framing.trusts_marker(),
            needs_mode_1: self.needs_mode_1,
            has_b_frames: self.has_b_frames(),
        }
    }

    /// Returns whether they differ from its own.
    pub(super) fn adopt(&mut self, traits: Traits) -> bool {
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
        (self.resolution, self.packet_time(), self.format.profile, self.needs_mode_1)
    }

    /// Whether it sends frames in another order than they are shown in.
    pub fn has_b_frames(&self) -> bool {
        self.reordered >= REORDERED_FRAMES
    }

    /// The packets that have not come between the newest media and `number`.
    #[inline]
    fn missing_before(&self, number: u64) -> u64 {
        let first = self.newest.number + 1;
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
        let (Ok(Media { unit, .. }), last) = (new.media, &self.newest) else { return false };
        if (new.header.ssrc, new.header.sequence_number) != (self.ssrc, (last.number + 1) as u16)
            || new.header.timestamp == last.timestamp
            || self.format.codec.kind() != Kind::Video
            || new.origin == Origin::Repair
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

    /// Whether it is still waiting for the packet with this header.
    pub fn lacks(&self, header: Header) -> bool {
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
            Some(Entry::Padding) if new.media.is_ok() && number > self.newest.number => Ok(number),
            Some(Entry::Padding) => Err(Misfit::Duplicate),
            // A header may have taken the timestamp of its picture.
            Some(Entry::Media(old))
                if old.info.timestamp == new.header.timestamp
                    || old.info.unit.role == Role::Aside =>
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
        let mut info =
            PacketInfo { number, timestamp: new.header.timestamp, picture: None, base: None, unit };
        let is_newest = number >= self.newest.number;
        let before = match is_newest {
            true => self.follow(&mut info, format, new.at)?,
            false => self.fit_in(&mut info, format)?,
        };
        let mut start = number;
        if unit.role != Role::Complete {
            start = picture::settle(&mut info, before, &mut self.cache, self.released);
        }
        if is_newest {
            (self.newest, self.last_arrival) = (info, new.at);
        }
        self.needs_mode_1 |= unit.needs_mode_1;
        let is_newer = |known: Option<KeyFrame>| known.is_none_or(|key| key.number < start);
        if info.unit.recovery_point
            && info.unit.role == Role::First
            && !new.payload.is_empty()
            && is_newer(self.recovery_point)
        {
            self.recovery_point =
                Some(KeyFrame { number: start, seen: now, after: None, coarseness: None });
        }
        self.top_spatial = self.top_spatial.max(unit.spatial);
        if let Some(length) = format.codec.duration(new.payload) {
            self.packet_time.observe(length, now);
        }
        if new.opens_key_frame() && info.unit.role != Role::Rest && is_newer(self.key_frame) {
            let after = self.key_frame.map(|last| now - last.seen);
            let coarseness = format.codec.coarseness(new.payload);
            self.key_frame = Some(KeyFrame { number: start, seen: now, after, coarseness });
            self.top_spatial = unit.spatial;
            let is_kept = new.keep.is_some() && start >= self.cache.first_whole();
            self.set_backlog(is_kept.then(|| Backlog::starting_at(start, now)));
            self.resolution = format.codec.resolution(new.payload).or(self.resolution);
        }
        // Headers that come before a picture may turn out to be the start of a key frame, and so may a
        // stream's first packets if they have overtaken one.
        let is_kept = new.is_wanted
            || self.backlog.is_some()
            || unit.role != Role::Complete
            || self.key_frame.is_none_or(|key| now < key.seen + KEY_FRAME_GRACE);
        let payload =
            if is_kept { self.cache.buffer(new.payload) } else { self.cache.leave_out(number) };
        if let Some(backlog) = &mut self.backlog {
            backlog.add(new.size + usize::from(new.overhead), payload.capacity());
        }
        Ok(Packet {
            info,
            marker: new.header.marker,
            audio_level: new.audio_level,
            padding: 0,
            arrived: new.at,
            payload,
        })
    }

    /// Makes `info` the next after the newest packet. Returns that one, unless `info` is the stream's first.
    #[inline]
    fn follow(
        &mut self,
        info: &mut PacketInfo,
        format: FormatTerms,
        at: Instant,
    ) -> Result<Option<PacketInfo>, Misfit> {
        let (last, missing) = (self.newest, self.missing_before(info.number));
        let (is_first, new_frame) = (info.number == last.number, info.timestamp != last.timestamp);
        if format.codec != self.format.codec || (new_frame && !self.is_in_time(info.timestamp, at))
        {
            return Err(Misfit::Break);
        }
        let mut before = last;
        // With no marker to say otherwise, a hole may hold whole frames.
        before.unit.ends_frame |= new_frame && !self.framing.trusts_marker();
        self.numbering.number_newest(&before, info, missing).map_err(|_| Misfit::Break)?;
        if format.payload_type != self.format.payload_type {
            (self.format, self.needs_mode_1) = (format, false);
        }
        if new_frame {
            let ticks = info.timestamp.wrapping_sub(last.timestamp) as i32;
            let elapsed = at.saturating_duration_since(self.last_arrival);
            self.reception.time(ticks, elapsed, format.codec.clock_rate());
            self.reordered = self.reordered.saturating_add((ticks < 0).into());
        }
        if format.codec.kind() == Kind::Video {
            self.framing.observe(Some(&last).filter(|_| missing == 0 && !is_first), info);
            info.unit.ends_frame &= self.framing.trusts_marker();
            if new_frame && missing <= u64::from(framing::continues(&info.unit)) {
                self.end_frame();
            }
        }
        Ok((!is_first).then_some(self.newest))
    }

    /// Gives a late packet its place. Returns the one just before it, if that has come.
    fn fit_in(
        &self,
        info: &mut PacketInfo,
        format: FormatTerms,
    ) -> Result<Option<PacketInfo>, Misfit> {
        if format.codec != self.format.codec {
            return Err(Misfit::Foreign);
        }
        let [before, after] = self.cache.neighbours(info.number);
        let after = after.unwrap_or(&self.newest);
        self.numbering.number_late(before, info, after).map_err(|_| Misfit::Break)?;
        if !self.framing.trusts_marker() && after.number == info.number + 1 {
            info.unit.ends_frame = after.timestamp != info.timestamp;
        }
        Ok(self.cache.packet(info.number - 1).map(|packet| packet.info))
    }

    /// Whether a timestamp has moved no further than time explains.
    fn is_in_time(&self, timestamp: u32, at: Instant) -> bool {
        let (last, codec) = (&self.newest, self.format.codec);
        let ticks = f64::from(timestamp.wrapping_sub(last.timestamp) as i32);
        let most =
            (at.saturating_duration_since(self.last_arrival) + MAX_TIMESTAMP_LEAD).as_secs_f64();
        let least = if codec.reorders() { -MAX_REORDERING.as_secs_f64() } else { 0.0 };
        (least..=most).contains(&(ticks / f64::from(codec.clock_rate())))
    }

    fn is_mid_frame(&self) -> bool {
        !self.newest.unit.ends_frame && self.newest.unit.role != Role::Aside
    }

    /// Makes the newest packet the last of its frame, unless it has gone out as another.
    #[inline]
    fn end_frame(&mut self) {
        let number = self.newest.number;
        if self.is_mid_frame()
            && number > self.released
            && let Some(Entry::Media(packet)) = self.cache.entry_mut(number)
        {
            (packet.info.unit.ends_frame, self.newest.unit.ends_frame) = (true, true);
        }
    }

    /// Deals with a frame that nothing has followed, as on a still screen. Either it has ended, or its
    /// end is lost with no later packet to show that. Returns whether it can now be released.
    pub(super) fn stop_waiting_for_frame(&mut self, can_ask: bool, now: Instant) -> bool {
        let (end, stalled) =
            (self.cache.end(), self.is_mid_frame() && now >= self.last_arrival + FRAME_PATIENCE);
        if stalled && !self.framing.trusts_marker() {
            self.end_frame();
            return true;
        }
        if stalled && can_ask && end == self.newest.number + 1 {
            self.cache.extend_to(end, now);
            self.missing.notice(end..end + 1, now);
        }
        false
    }

    /// Lets the routes have the packets that were held for the end of their frame.
    #[inline]
    pub(super) fn release(&mut self) {
        let awaits_marker = self.is_mid_frame() && !self.framing.trusts_marker();
        let last =
            picture::last_settled(&self.cache, self.newest.number) - u64::from(awaits_marker);
        let last = last.max(self.released);
        self.cache.pad_to_equal_lengths((self.released + 1).max(self.cache.first())..=last);
        self.released = last;
    }

    /// The last packet with this timestamp, if it is still held and no key frame has come since.
    pub fn find_since_key_frame(&self, timestamp: u32) -> Option<&PacketInfo> {
        let oldest = self.cache.first().max(self.key_frame.map_or(0, |key| key.number));
        let packets =
            (oldest..self.cache.end()).rev().filter_map(|number| self.cache.packet(number));
        packets.map(|packet| &packet.info).find(|info| info.timestamp == timestamp)
    }

    /// The lowest layer that the loss of packet `number` can have harmed. `None` if no other frame
    /// needs it, or if a key frame has come since.
    pub fn harm_of(&self, number: u64) -> Option<u8> {
        if self.key_frame.is_some_and(|key| number < key.number) {
            return None;
        }
        gap::harm_of(&self.cache, number)
    }
}
