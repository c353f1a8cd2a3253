//! One incoming stream flowing to one receiver, from the key frame at which it began.
//!
//! The sequence numbers of withheld packets are closed up. Those of missing packets stay open for a
//! retransmission, unless the hole lies wholly inside withheld frames. A late packet takes the number that
//! was left for it, and the decision that held at its own position.

mod replaying;

use std::time::Instant;

use trestle_wire::NtpTime;
use trestle_wire::payload::{Codec, Context, PictureId, Role};

use super::gate::Gate;
use super::handover::{Handover, Moment};
use super::history::{History, Position};
use super::holes::{Edge, Hole, Holes};
use super::offsets::Offsets;
use super::preamble::Preamble;
use super::replay::Replay;
use super::sink::{Outgoing, Sending, Sink};
use crate::cache::{Packet, PacketInfo};
use crate::layers::LayerSet;
use crate::receive::{Gap, Receiver, SenderClock, Stream};

/// A filler has no payload, and some receivers want a packet to end on a word boundary.
const FILLER_PADDING: u8 = 4;

/// Forwards one [`Stream`] up to a temporal layer. Every call must be given that same stream.
#[derive(Debug)]
#[non_exhaustive]
pub struct Route {
    cap: Option<u8>,
    /// The layer in force when the cap last changed, and when that was, until the change is through.
    recapped: Option<(u8, Instant)>,
    gate: Gate,
    offsets: Offsets,
    picture_offset: u16,
    /// The newest packet that was decided on.
    last: PacketInfo,
    last_arrived: Instant,
    last_forwarded: bool,
    held_since: Option<Instant>,
    /// The latest timestamp, which is not always that of the last packet.
    latest: u32,
    /// The timestamp of the first key frame, until a later frame has come. Frames that follow it and are
    /// shown before it may refer to what came before.
    opening: Option<u32>,
    preamble: Option<Box<Preamble>>,
    replay: Option<Box<Replay>>,
    /// Parameter sets were withheld with their frame, and later frames may need them.
    owes_sets: bool,
    /// Something was withheld since the last key frame.
    thinned: bool,
    broken: bool,
    history: History,
    holes: Holes,
}

impl Route {
    /// Loads what [`Self::advance`] will need into the CPU's cache.
    #[inline]
    pub fn prefetch(&self) {
        let (last, times) = (&self.last, (self.last_arrived, self.held_since.is_some()));
        let state =
            (self.gate.passing(0), self.cap, self.recapped.is_some(), self.preamble.is_some());
        std::hint::black_box((last.number, last.timestamp, times, state, self.offsets));
    }

    /// Starts at the packet `first`, which opens a key frame, and goes on from the numbers in `handover`.
    /// `None` if that packet has not been released yet, or is no longer held.
    pub fn start(
        stream: &Stream,
        first: u64,
        cap: u8,
        clock: &SenderClock,
        handover: &Handover,
    ) -> Option<Self> {
        let can_start = (stream.cache().first_whole()..=stream.released()).contains(&first);
        let key = stream.cache().packet(first).filter(|_| can_start)?;
        let captured = clock.captured(stream, key.info.timestamp);
        let made = Moment { arrived: key.arrived, captured };
        let timestamp = handover.next_timestamp(made, stream.format().codec);
        let shift = timestamp.wrapping_sub(key.info.timestamp);
        Some(Self::new(stream, key.info, shift, key.arrived, cap, handover))
    }

    /// Starts at the packet `info`, which `arrived` then. `shift` is added to every timestamp.
    fn new(
        stream: &Stream,
        info: PacketInfo,
        shift: u32,
        arrived: Instant,
        cap: u8,
        handover: &Handover,
    ) -> Self {
        let (index, indices) = (handover.next_index(), handover.indices());
        let (codec, timestamp) = (stream.format().codec, info.timestamp.wrapping_add(shift));
        let picture_offset =
            indices.picture.wrapping_add(1).wrapping_sub(info.picture.unwrap_or(0));
        let mut last = PacketInfo { number: info.number - 1, ..info };
        last.unit.ends_frame = true;
        let position = Position { number: info.number, index, picture_offset, in_red: false };

        Self {
            cap: Some(cap),
            recapped: None,
            gate: Gate::OPEN,
            offsets: Offsets::new(codec, &info, index, timestamp, indices),
            picture_offset,
            last,
            last_arrived: arrived,
            last_forwarded: false,
            held_since: None,
            latest: info.timestamp,
            opening: Some(info.timestamp),
            preamble: None,
            replay: None,
            owes_sets: false,
            thinned: false,
            broken: false,
            history: History::starting_at(position),
            holes: Holes::default(),
        }
    }

    /// Notes in `handover` where the outgoing numbers now stand. If the last frame was cut short, one
    /// sequence number is skipped, so that the receiver does not take that frame for whole.
    ///
    /// `captured` tells when an incoming timestamp was captured, if the stream is still there.
    pub fn end(self, handover: &mut Handover, captured: impl FnOnce(u32) -> Option<NtpTime>) {
        handover.skip_to(self.history.next_index() + u64::from(self.is_inside_frame()));
        // The pacer may have held back even its first packet.
        if self.last_forwarded || self.opening != Some(self.last.timestamp) {
            let made = match self.replay_due(self.latest) {
                Some(sent) => Moment { arrived: sent, captured: None },
                None => Moment { arrived: self.last_arrived, captured: captured(self.latest) },
            };
            let numbers = self.offsets.numbers(&self.last, self.picture_offset);
            handover.end_with(self.stamp(self.latest), numbers, made);
        }
    }

    /// The highest layer to forward. With `None` it finishes the present frame and takes no other.
    pub fn cap(&self) -> Option<u8> {
        self.cap
    }

    /// Changes the cap on a stream that has layers up to `top_layer`.
    pub fn set_cap(&mut self, cap: Option<u8>, top_layer: u8, now: Instant) {
        if cap != self.cap {
            self.recapped = Some((self.layer(top_layer), now));
            self.cap = cap;
        }
    }

    /// The highest layer that flows whole, of a stream that has layers up to `top_layer`.
    #[inline]
    pub fn layer(&self, top_layer: u8) -> u8 {
        self.gate.passing(self.cap.unwrap_or(0)).min(top_layer)
    }

    /// The receiver has asked for a sync frame on these layers.
    pub fn request_layers(&mut self, layers: LayerSet) {
        self.gate.request(layers);
    }

    /// The receiver has lost a frame of these layers, which a sync frame will mend.
    pub fn note_damage(&mut self, layers: LayerSet) {
        self.gate.note_damage(layers);
    }

    /// The layers within the cap that wait for a sync frame to be joined.
    pub fn layers_to_join(&self) -> LayerSet {
        self.gate.to_join() & LayerSet::through(self.cap.unwrap_or(0))
    }

    /// The layers within the cap that wait for a sync frame to be mended.
    pub fn layers_to_mend(&self) -> LayerSet {
        self.gate.to_mend() & LayerSet::through(self.cap.unwrap_or(0))
    }

    /// When the next packet arrived, if the pacer is holding it back.
    pub fn held_since(&self) -> Option<Instant> {
        self.held_since
    }

    /// Whether frames that were withheld have turned out to be needed, or a replay cannot go on. A new
    /// route must then start from a key frame.
    pub fn is_broken(&self) -> bool {
        self.broken
    }

    /// Nothing that was sent so far is retransmitted. Call it when the header changes, since with SRTP no
    /// sequence number may carry two different packets.
    pub fn forget_sent(&mut self) {
        self.history.forget();
        self.preamble = None;
    }

    /// The outgoing timestamp for an incoming one.
    pub fn outgoing_timestamp(&self, incoming: u32) -> u32 {
        self.offsets.timestamp(incoming)
    }

    /// The outgoing timestamp where the route stands.
    pub fn timestamp(&self) -> u32 {
        self.stamp(self.last.timestamp)
    }

    /// Whether more of a frame that the receiver has begun to get is still to be expected.
    pub fn is_mid_frame(&self, stream: &Stream) -> bool {
        self.is_inside_frame()
            && (self.held_since.is_some() || stream.newest().same_frame(&self.last))
    }

    fn is_inside_frame(&self) -> bool {
        self.last_forwarded && !self.last.unit.ends_frame
    }

    /// Whether the packet `number` has been decided on.
    pub fn has_passed(&self, number: u64) -> bool {
        number <= self.last.number
    }

    /// Decides on and forwards all that the receiver has released since the last call.
    pub fn advance(&mut self, receiver: &Receiver, sink: &mut impl Sink, now: Instant) {
        let Some(stream) = receiver.stream() else { return };
        let (cache, top) = (stream.cache(), receiver.meter().top_layer());
        let (oldest, paced, in_red) = (cache.first(), sink.is_paced(), sink.protects(&self.last));
        let mut missing = 0;
        self.held_since = None;
        if self.replay.is_some() && !self.follow_replay(stream, now) {
            return;
        }
        for number in (self.last.number + 1).max(oldest)..=stream.released() {
            let Some(packet) = cache.packet(number) else {
                missing += usize::from(cache.is_missing(number));
                continue;
            };
            let info = &packet.info;
            let new_frame = !info.same_frame(&self.last)
                || (info.unit.starts_frame && self.last.unit.ends_frame);
            let cap = match self.cap {
                None if new_frame => return,
                cap => cap.unwrap_or(0),
            };
            let replay_due = self.replay_due(info.timestamp);
            if let Some(due) = replay_due.filter(|due| *due > now) {
                sink.wake_at(due);
                return self.held_since = Some(due);
            }
            let due = paced.then(|| replay_due.or(cache.due(number))).flatten();
            if due.is_some_and(|due| sink.must_wait(due)) {
                return self.held_since = due;
            }
            if self.is_broken_by(info) {
                return;
            }
            let gap = (missing > 0).then(|| Gap::between(&self.last, info, missing));
            let passing = self.gate.passing(cap);
            if gap.is_some_and(|gap| gap.frames != Some(0)) {
                self.gate.frames_missed(passing);
            }
            // A frame that was stored without its payload can only be withheld.
            let cap = match packet.payload.is_empty() {
                true => cap.min(info.unit.layer.saturating_sub(1)),
                false => cap,
            };
            let forwarded =
                if new_frame { self.admit(info, cap, top, sink, now) } else { self.last_forwarded };
            if let Some(gap) = gap {
                let before = Edge { info: self.last, forwarded: self.last_forwarded };
                let after = Edge { info: *info, forwarded };
                self.number_hole(gap, Hole { before, after, passing }, stream);
            }
            if forwarded {
                self.thinned &= !info.unit.refresh_point;
                if info.unit.starts_frame && info.unit.role != Role::Complete {
                    self.send_sets(receiver.context(), stream.format().codec, info, oldest, sink);
                }
                let position = self.history.push(number, self.picture_offset, in_red, oldest);
                sink.send(&self.outgoing(packet, position, Sending::First));
                if info.unit.ends_frame {
                    sink.end_frame(self.stamp(info.timestamp), || self.history.skip(oldest));
                }
            } else {
                self.owes_sets |= info.has_sets();
                self.thinned = true;
                let new_picture = info.picture != self.last.picture;
                self.picture_offset = self.picture_offset.wrapping_sub(new_picture.into());
                sink.withheld();
            }
            (self.last, self.last_arrived, self.last_forwarded) =
                (*info, packet.arrived, forwarded);
            missing = 0;
        }
    }

    /// Notes if a packet shows that frames which were withheld are needed after all.
    #[inline]
    fn is_broken_by(&mut self, info: &PacketInfo) -> bool {
        self.broken |= info.unit.revokes_marks && self.thinned && !info.unit.refresh_point;
        self.broken
    }

    /// Sends the parameter sets that the frame which `first` starts may need, and does not bring.
    fn send_sets(
        &mut self,
        context: &Context,
        codec: Codec,
        first: &PacketInfo,
        oldest: u64,
        sink: &mut impl Sink,
    ) {
        let unit = &first.unit;
        let owed = std::mem::take(&mut self.owes_sets) || unit.sets_detached;
        let opens = self.opening == Some(first.timestamp);
        let is_start = unit.refresh_point || unit.recovery_point;
        let needed = is_start.then(|| context.preamble(codec, unit, opens));
        let mut payloads = Vec::from_iter(needed.into_iter().flatten());
        if owed && payloads.is_empty() {
            payloads.extend(context.sets());
        }
        let (timestamp, spare) = (self.stamp(first.timestamp), || self.history.skip(oldest));
        if let Some(preamble) = Preamble::new(payloads.into_iter(), timestamp, spare) {
            self.preamble.insert(preamble).send(sink);
        }
    }

    /// Decides on the frame that starts with `info`, in a stream with layers up to `top`.
    #[inline]
    fn admit(
        &mut self,
        info: &PacketInfo,
        cap: u8,
        top: u8,
        sink: &mut impl Sink,
        now: Instant,
    ) -> bool {
        let is_after = |timestamp: u32| info.timestamp.wrapping_sub(timestamp) as i32 > 0;
        self.opening.take_if(|first| is_after(*first));
        if self.opening.is_some_and(|first| first != info.timestamp) {
            return false;
        }
        self.latest = if is_after(self.latest) { info.timestamp } else { self.latest };
        let passes = self.gate.admit(&info.unit, cap);
        let layer = self.layer(top);
        if let Some((before, since)) = self.recapped.take_if(|_| layer == cap.min(top))
            && layer != before
        {
            sink.switched_layer(before, layer, now - since);
        }
        passes
    }

    #[cold]
    fn number_hole(&mut self, gap: Gap, hole: Hole, stream: &Stream) {
        let Hole { before, after, passing } = hole;
        let only_withheld_frames = gap.frames == Some(0) || (passing == 0 && !gap.hides_base);
        if only_withheld_frames && !(gap.tail && before.forwarded) && !(gap.head && after.forwarded)
        {
            self.picture_offset = self.picture_offset.wrapping_sub(gap.frames.unwrap_or(0));
            self.thinned = true;
            return;
        }
        let oldest = stream.cache().first();
        let numbers = (before.info.number + 1).max(oldest)..after.info.number;
        for number in numbers.filter(|number| stream.cache().is_missing(*number)) {
            self.history.push(number, self.picture_offset, false, oldest);
        }
        self.holes.push(hole, oldest);
    }

    /// Takes a packet that came after the stream had gone past it. If no number was left open for it,
    /// the route got there only after it was stored, and has dealt with it.
    pub fn send_late(&mut self, stream: &Stream, number: u64, sink: &mut impl Sink) {
        let late = stream.cache().packet(number).filter(|_| self.has_passed(number));
        if late.is_some_and(|late| self.is_broken_by(&late.info)) {
            return;
        }
        if let Some(position) = self.holes.around(number).and(self.history.by_number(number)) {
            self.send_at(stream, position, Sending::First, sink);
        }
        if let Some(Packet { info, .. }) = late {
            self.owes_sets |= info.has_sets() && !self.forwarded(info);
        }
    }

    /// Whether the late packet `number` shows that a key frame was withheld. Only its first packet shows a
    /// key frame, and the rest may have been withheld for their layer.
    pub fn missed_key_frame(&self, stream: &Stream, number: u64) -> bool {
        let key = stream.key_frame().filter(|key| key.number == number && self.has_passed(number));
        key.and(stream.cache().packet(number)).is_some_and(|key| !self.forwarded(&key.info))
    }

    /// Answers a NACK, and returns whether it could. A packet that is still missing upstream goes out when
    /// it comes.
    pub fn retransmit(&self, stream: &Stream, sequence_number: u16, sink: &mut impl Sink) -> bool {
        if let Some(preamble) = self.preamble_with(sequence_number) {
            return sink
                .may_retransmit()
                .then(|| preamble.retransmit(sequence_number, sink))
                .is_some();
        }
        let cache = stream.cache();
        let held = |at: &Position| at.number >= cache.first() && !cache.is_missing(at.number);
        let position = self.history.by_sequence_number(sequence_number).filter(held);
        let position = position.filter(|_| sink.may_retransmit());
        position.map(|at| self.send_at(stream, at, Sending::Retransmission, sink)).is_some()
    }

    /// Sends the newest packet once more as a probe, if its payload is this long. Returns whether it did.
    pub fn repeat_as_probe(&self, stream: &Stream, least_len: usize, sink: &mut impl Sink) -> bool {
        let is_full = |at: &Position| {
            stream.cache().packet(at.number).is_some_and(|p| p.payload.len() >= least_len)
        };
        let newest = self.history.recent(stream.cache().first()).next().filter(is_full);
        newest.map(|at| self.send_at(stream, at, Sending::Probe, sink)).is_some()
    }

    /// Takes a sequence number for padding, unless that would split a frame.
    pub fn spare_index(&mut self, stream: &Stream) -> Option<u64> {
        (!self.is_inside_frame()).then(|| self.history.skip(stream.cache().first()))
    }

    fn send_at(&self, stream: &Stream, at: Position, sending: Sending, sink: &mut impl Sink) {
        let hole = self.holes.around(at.number);
        let packet = stream.cache().packet(at.number).filter(|packet| !packet.payload.is_empty());
        match (packet.filter(|packet| hole.is_none_or(|hole| hole.takes(&packet.info))), hole) {
            (Some(packet), _) => sink.send(&self.outgoing(packet, at, sending)),
            // The number was left open for a packet that turned out to be withheld. Padding uses it up,
            // so that the receiver stops waiting for it.
            (None, Some(hole)) => {
                let timestamp = self.stamp(hole.before.info.timestamp);
                let empty = Outgoing::added(at.index, timestamp, &[], sending);
                sink.send(&Outgoing { padding: FILLER_PADDING, ..empty });
            }
            (None, None) => {}
        }
    }

    /// The extended incoming number for an outgoing sequence number.
    pub fn incoming_number(&self, sequence_number: u16) -> Option<u64> {
        self.history.by_sequence_number(sequence_number).map(|position| position.number)
    }

    /// Whether an outgoing sequence number was that of FEC or of padding.
    pub fn was_added(&self, sequence_number: u16) -> bool {
        self.history.was_skipped(sequence_number) && self.preamble_with(sequence_number).is_none()
    }

    fn preamble_with(&self, sequence_number: u16) -> Option<&Preamble> {
        self.preamble.as_deref().filter(|own| own.has(sequence_number, self.history.next_index()))
    }

    /// Whether this incoming packet was sent on.
    pub fn forwarded(&self, info: &PacketInfo) -> bool {
        self.history.by_number(info.number).is_some()
            && self.holes.around(info.number).is_none_or(|hole| hole.takes(info))
    }

    /// A packet of the latest picture whose outgoing PictureID agrees with `id` in the bits of `mask`.
    pub fn find_picture<'a>(
        &self,
        stream: &'a Stream,
        id: u16,
        mask: u16,
    ) -> Option<&'a PacketInfo> {
        self.history.recent(stream.cache().first()).find_map(|position| {
            let info = &stream.cache().packet(position.number)?.info;
            let sent_as = info.picture?.wrapping_add(position.picture_offset);
            ((sent_as ^ id) & mask & PictureId::MASK == 0).then_some(info)
        })
    }
}
