//! One stream flowing into one slot, from the key frame at which it began.
//!
//! Numbers of withheld packets are closed up. Numbers of missing packets stay open for a resend,
//! unless the hole lies wholly inside withheld frames. A late packet takes the number that was left
//! for it, and the decision that held at its own position.

use std::collections::VecDeque;
use std::time::Instant;

use arrayvec::ArrayVec;
use trestle_wire::Ssrc;
use trestle_wire::payload::{Indices, Kind, PictureId, Role};

use super::egress::Egress;
use super::gate::Gate;
use super::handover::{Handover, Moment};
use super::history::{History, Position};
use super::outlet::{Outlet, Rewrite, Sending};
use super::preamble::Preamble;
use crate::conference::Sources;
use crate::host::{Fact, Switch};
use crate::ingress::{Encoding, Gap, Mark, Packet, Place, Source, Stream};
use crate::layers::LayerSet;
use crate::terms::FormatTerms;

/// A run of numbers that was left open, and what was known there.
#[derive(Debug, Clone, Copy)]
struct Hole {
    /// The packets on either side, and whether their frames were forwarded.
    before: (Mark, bool),
    after: (Mark, bool),
    /// The highest layer that a whole frame in between is forwarded in.
    passing: u8,
}

impl Hole {
    fn takes(&self, late: &Mark) -> bool {
        match [self.before, self.after].into_iter().find(|(side, _)| side.same_frame(late)) {
            Some((_, forwarded)) => forwarded,
            // Its layer shows only when its slice comes, and a resend must be what went out first.
            None if late.unit.role == Role::Aside => true,
            // Without a base index, a receiver cannot tell that it may do without the picture that
            // was left open for this frame. So it gets the frame if that can be decoded.
            None => {
                late.unit.layer <= self.passing || (late.unit.sync_point && late.base.is_none())
            }
        }
    }
}

#[derive(Debug)]
pub(crate) struct Route {
    pub(crate) place: Place,
    /// The highest layer to forward. `None` finishes the present frame and takes no other.
    cap: Option<u8>,
    /// The layer in force when the cap last changed, and when that was, until the change is through.
    recapped: Option<(u8, Instant)>,
    pub(crate) gate: Gate,
    rewrite: Rewrite,
    picture_offset: u16,
    /// The newest packet that was decided on.
    last: Mark,
    last_arrived: Instant,
    last_forwarded: bool,
    /// When the next packet reached the bridge, if the pacer is holding it back.
    pub(crate) held_since: Option<Instant>,
    /// The latest timestamp, which is not always that of the last packet.
    latest: u32,
    /// The timestamp of the first key frame, until a later frame has come. Frames that follow it and are
    /// shown before it may refer to what came before.
    opening: Option<u32>,
    preamble: Option<Box<Preamble>>,
    /// Parameter sets were withheld with their frame, and later frames may need them.
    owes_sets: bool,
    /// Something was withheld since the last key frame.
    thinned: bool,
    /// And that has turned out to be needed, so nothing more can be decoded.
    pub(super) broken: bool,
    history: History,
    holes: VecDeque<Hole>,
    /// The stream's pictures that the receiver has acknowledged by RPSI, oldest first.
    pub(crate) acknowledged: ArrayVec<u16, 4>,
}

impl Route {
    /// Starts at `key`, the first packet of a key frame.
    pub(super) fn start(
        (place, cap): (Place, u8),
        (source, stream, key): (&Source, &Stream, &Packet),
        format: FormatTerms,
        csrc: Option<Ssrc>,
        handover: &Handover,
    ) -> Self {
        let (mark, index) = (key.mark, handover.next_index);
        let moment =
            Moment { arrived: key.arrived, captured: source.captured(stream, mark.timestamp) };
        let timestamp = handover.next_timestamp(moment, format.codec);
        let Indices { picture, base, key: key_index } = handover.indices;
        let picture_offset = picture.wrapping_add(1).wrapping_sub(mark.picture.unwrap_or(0));
        let following =
            |last: u8, own: Option<u8>| last.wrapping_add(1).wrapping_sub(own.unwrap_or(0));
        let mut last = Mark { number: mark.number - 1, ..mark };
        last.unit.ends_frame = true;
        Self {
            place,
            cap: Some(cap),
            recapped: None,
            gate: Gate::OPEN,
            rewrite: Rewrite {
                format,
                csrc,
                first_index: index,
                timestamp_offset: timestamp.wrapping_sub(mark.timestamp),
                base_offset: following(base, mark.base),
                key_offset: following(key_index, mark.unit.key_index),
            },
            picture_offset,
            last,
            last_arrived: key.arrived,
            last_forwarded: false,
            held_since: None,
            latest: mark.timestamp,
            opening: Some(mark.timestamp),
            preamble: None,
            owes_sets: false,
            thinned: false,
            broken: false,
            history: History::starting_at(Position {
                number: mark.number,
                index,
                picture_offset,
                wrapped: false,
            }),
            holes: VecDeque::new(),
            acknowledged: ArrayVec::new(),
        }
    }

    /// Notes where the slot's numbers now stand. If the last frame was cut short, one sequence
    /// number is skipped, so that the receiver does not take that frame for whole.
    pub(super) fn end(self, handover: &mut Handover, sources: &Sources) {
        // The pacer may have held back even its first packet.
        if !self.last_forwarded && self.opening == Some(self.last.timestamp) {
            return handover.next_index = self.history.next_index();
        }
        let (last, rewrite, before) = (self.last, self.rewrite, handover.indices);
        let captured = |(source, _, stream): (&Source, _, _)| source.captured(stream, self.latest);
        let cut_short = self.is_inside_frame();
        *handover = Handover {
            next_index: self.history.next_index() + u64::from(cut_short),
            timestamp: self.latest.wrapping_add(rewrite.timestamp_offset),
            indices: Indices {
                picture: last
                    .picture
                    .map_or(before.picture, |id| id.wrapping_add(self.picture_offset)),
                base: last.base.map_or(before.base, |i| i.wrapping_add(rewrite.base_offset)),
                key: last.unit.key_index.map_or(before.key, |i| i.wrapping_add(rewrite.key_offset)),
            },
            last_frame: Some(Moment {
                arrived: self.last_arrived,
                captured: self.place.find(sources).and_then(captured),
            }),
        };
    }

    pub(crate) fn cap(&self) -> Option<u8> {
        self.cap
    }

    pub(super) fn set_cap(&mut self, cap: Option<u8>, top_layer: u8, now: Instant) {
        if cap != self.cap {
            self.recapped = Some((self.layer(top_layer), now));
            self.cap = cap;
        }
    }

    /// The highest layer that flows whole, of a stream that has layers up to `top_layer`.
    pub(crate) fn layer(&self, top_layer: u8) -> u8 {
        self.gate.passing(self.cap.unwrap_or(0)).min(top_layer)
    }

    /// The layers within the cap that wait for a sync frame: to be joined, and to be mended.
    pub(crate) fn awaited(&self) -> (LayerSet, LayerSet) {
        let wanted = LayerSet::through(self.cap.unwrap_or(0));
        (self.gate.to_join() & wanted, self.gate.damaged & wanted)
    }

    pub(crate) fn format(&self) -> &FormatTerms {
        &self.rewrite.format
    }

    pub(super) fn csrc(&self) -> Option<Ssrc> {
        self.rewrite.csrc
    }

    /// What was sent under other terms is not sent again: no number may carry two packets.
    pub(super) fn renew(&mut self, format: FormatTerms, csrc: Option<Ssrc>) {
        (self.rewrite.format, self.rewrite.csrc) = (format, csrc);
        self.history.forget();
        self.preamble = None;
    }

    pub(crate) fn slot_timestamp(&self, stream_timestamp: u32) -> u32 {
        stream_timestamp.wrapping_add(self.rewrite.timestamp_offset)
    }

    /// Whether more of a frame that the receiver has begun to get is still to be expected.
    pub(super) fn is_mid_frame(&self, stream: &Stream) -> bool {
        self.is_inside_frame()
            && (self.held_since.is_some() || stream.newest.0.same_frame(&self.last))
    }

    fn is_inside_frame(&self) -> bool {
        self.last_forwarded && !self.last.unit.ends_frame
    }

    /// Whether the packet `number` has been decided on.
    pub(crate) fn has_passed(&self, number: u64) -> bool {
        number <= self.last.number
    }

    /// Decides on and forwards all that the stream has released since the last call.
    pub(super) fn advance(
        &mut self,
        (encoding, stream): (&Encoding, &Stream),
        outlet: &mut Outlet,
        io: &mut Egress<'_>,
    ) {
        let (oldest, top) = (stream.cache.first(), encoding.meter.top_layer());
        let (paced, wrapped) = (
            io.link.pacer.is_on() && outlet.terms.kind == Kind::Video,
            outlet.protects(&self.last, io.link),
        );
        let mut missing = 0;
        self.held_since = None;
        for number in (self.last.number + 1).max(oldest)..=stream.released {
            let Some(packet) = stream.cache.packet(number) else {
                missing += usize::from(stream.cache.is_missing(number));
                continue;
            };
            let mark = &packet.mark;
            let new_frame = !mark.same_frame(&self.last)
                || (mark.unit.starts_frame && self.last.unit.ends_frame);
            let cap = match self.cap {
                None if new_frame => return,
                cap => cap.unwrap_or(0),
            };
            let due = paced.then(|| stream.cache.due(number)).flatten();
            if due.is_some_and(|due| io.link.pacer.holds(due, io.now)) {
                return self.held_since = due;
            }
            if self.is_broken_by(mark) {
                return;
            }
            let gap = (missing > 0).then(|| Gap::between(&self.last, mark, missing));
            let passing = self.gate.passing(cap);
            if gap.is_some_and(|gap| gap.frames != Some(0)) {
                self.gate.frames_missed(passing);
            }
            // A frame that came over a trunk without its payload can only be withheld.
            let cap = if packet.payload.is_empty() {
                cap.min(mark.unit.layer.saturating_sub(1))
            } else {
                cap
            };
            let forward =
                if new_frame { self.admit(mark, (cap, top), io) } else { self.last_forwarded };
            if let Some(gap) = gap {
                let before = (self.last, self.last_forwarded);
                self.number_hole(gap, Hole { before, after: (*mark, forward), passing }, stream);
            }
            if forward {
                self.thinned &= !mark.unit.refresh_point;
                if mark.unit.starts_frame && mark.unit.role != Role::Complete {
                    self.send_sets((encoding, stream), mark, outlet, io);
                }
                let position = self.history.push(number, (self.picture_offset, wrapped), oldest);
                outlet.send((stream, packet), (&self.rewrite, position), Sending::First, io);
                if mark.unit.ends_frame {
                    outlet.end_frame(
                        (&self.rewrite, mark.timestamp),
                        || self.history.skip(oldest),
                        io,
                    );
                }
            } else {
                self.owes_sets |= mark.has_sets();
                self.thinned = true;
                let new_picture = mark.picture != self.last.picture;
                self.picture_offset = self.picture_offset.wrapping_sub(new_picture.into());
                io.host.record(Fact::Withheld);
            }
            (self.last, self.last_arrived, self.last_forwarded) = (*mark, packet.arrived, forward);
            missing = 0;
        }
    }

    /// Notes if a packet shows that frames which were withheld are needed after all.
    #[inline]
    pub(super) fn is_broken_by(&mut self, mark: &Mark) -> bool {
        self.broken |= mark.unit.revokes_marks && self.thinned && !mark.unit.refresh_point;
        self.broken
    }

    /// Sends the parameter sets that the frame which `first` starts may need, and does not bring.
    fn send_sets(
        &mut self,
        (encoding, stream): (&Encoding, &Stream),
        first: &Mark,
        outlet: &mut Outlet,
        io: &mut Egress<'_>,
    ) {
        let (context, unit) = (&encoding.context, &first.unit);
        let owed = std::mem::take(&mut self.owes_sets) || unit.sets_detached;
        let opens = self.opening == Some(first.timestamp);
        let is_start = unit.refresh_point || unit.recovery_point;
        let needed = is_start.then(|| context.preamble(stream.format.codec, unit, opens));
        let mut payloads = Vec::from_iter(needed.into_iter().flatten());
        if owed && payloads.is_empty() {
            payloads.extend(context.sets());
        }
        let spare = || self.history.skip(stream.cache.first());
        if let Some(preamble) = Preamble::new(payloads.into_iter(), first.timestamp, spare) {
            self.preamble.insert(preamble).send(None, &self.rewrite, outlet, io);
        }
    }

    #[inline]
    fn admit(&mut self, mark: &Mark, (cap, top): (u8, u8), io: &mut Egress<'_>) -> bool {
        let is_after = |timestamp: u32| mark.timestamp.wrapping_sub(timestamp) as i32 > 0;
        self.opening.take_if(|first| is_after(*first));
        if self.opening.is_some_and(|first| first != mark.timestamp) {
            return false;
        }
        self.latest = if is_after(self.latest) { mark.timestamp } else { self.latest };
        let passes = self.gate.admit(&mark.unit, cap);
        let layer = self.layer(top);
        if let Some((before, since)) = self.recapped.take_if(|_| layer == cap.min(top))
            && layer != before
        {
            let switch = if layer > before { Switch::LayerUp } else { Switch::LayerDown };
            io.host.record(Fact::Switched(switch, io.now - since));
        }
        passes
    }

    #[cold]
    fn number_hole(&mut self, gap: Gap, hole: Hole, stream: &Stream) {
        let only_withheld_frames = gap.frames == Some(0) || (hole.passing == 0 && !gap.hides_base);
        if only_withheld_frames && !(gap.tail && hole.before.1) && !(gap.head && hole.after.1) {
            self.picture_offset = self.picture_offset.wrapping_sub(gap.frames.unwrap_or(0));
            self.thinned = true;
            return;
        }
        let oldest = stream.cache.first();
        let numbers = (hole.before.0.number + 1).max(oldest)..hole.after.0.number;
        for number in numbers.filter(|number| stream.cache.is_missing(*number)) {
            self.history.push(number, (self.picture_offset, false), oldest);
        }
        while self.holes.front().is_some_and(|old| old.after.0.number <= oldest) {
            self.holes.pop_front();
        }
        self.holes.push_back(hole);
    }

    fn hole_around(&self, number: u64) -> Option<&Hole> {
        let next = self.holes.partition_point(|hole| hole.after.0.number <= number);
        self.holes.get(next).filter(|hole| hole.before.0.number < number)
    }

    /// Takes a packet that came after the stream had gone past it. If no number was left open for it,
    /// the route got there only after it was stored, and has dealt with it.
    pub(super) fn late(
        &mut self,
        stream: &Stream,
        number: u64,
        outlet: &mut Outlet,
        io: &mut Egress<'_>,
    ) {
        if let Some(position) = self.hole_around(number).and(self.history.by_number(number)) {
            self.send(stream, position, Sending::First, outlet, io);
        }
        if let Some(Packet { mark, .. }) = stream.cache.packet(number) {
            self.owes_sets |= mark.has_sets() && self.has_passed(number) && !self.forwarded(mark);
        }
    }

    /// Answers a NACK. A packet that is still missing upstream goes out when it comes.
    pub(super) fn resend(
        &self,
        stream: &Stream,
        sequence_number: u16,
        outlet: &mut Outlet,
        io: &mut Egress<'_>,
    ) -> bool {
        if let Some(preamble) = self.preamble_with(sequence_number) {
            let allowed = outlet.spend_resend_credit(self.format());
            return allowed
                .then(|| preamble.send(Some(sequence_number), &self.rewrite, outlet, io))
                .is_some();
        }
        let held = |at: &Position| {
            at.number >= stream.cache.first() && !stream.cache.is_missing(at.number)
        };
        let position = self.history.by_sequence_number(sequence_number).filter(held);
        let position = position.filter(|_| outlet.spend_resend_credit(self.format()));
        position.map(|position| self.send(stream, position, Sending::Again, outlet, io)).is_some()
    }

    /// Sends the newest packet once more as RTX, if it is a full one. Returns whether it did.
    pub(super) fn repeat(
        &self,
        stream: &Stream,
        least_len: usize,
        outlet: &mut Outlet,
        io: &mut Egress<'_>,
    ) -> bool {
        let is_full = |at: &Position| {
            stream.cache.packet(at.number).is_some_and(|p| p.payload.len() >= least_len)
        };
        let newest = self.history.recent(stream.cache.first()).next().filter(is_full);
        newest.map(|at| self.send(stream, at, Sending::Probe, outlet, io)).is_some()
    }

    /// The slot's timestamp where it stands.
    pub(super) fn timestamp(&self) -> u32 {
        self.slot_timestamp(self.last.timestamp)
    }

    /// Takes an index for padding, unless that would part a frame.
    pub(super) fn spare_index(&mut self, stream: &Stream) -> Option<u64> {
        (!self.is_inside_frame()).then(|| self.history.skip(stream.cache.first()))
    }

    fn send(
        &self,
        stream: &Stream,
        at: Position,
        sending: Sending,
        outlet: &mut Outlet,
        io: &mut Egress<'_>,
    ) {
        let hole = self.hole_around(at.number);
        let packet = stream.cache.packet(at.number).filter(|packet| !packet.payload.is_empty());
        match (packet.filter(|packet| hole.is_none_or(|hole| hole.takes(&packet.mark))), hole) {
            (Some(packet), _) => outlet.send((stream, packet), (&self.rewrite, at), sending, io),
            (None, Some(hole)) => {
                outlet.fill((&self.rewrite, at), hole.before.0.timestamp, sending, io)
            }
            (None, None) => {}
        }
    }

    /// The stream's number for one of the slot's.
    pub(crate) fn stream_number(&self, sequence_number: u16) -> Option<u64> {
        self.history.by_sequence_number(sequence_number).map(|position| position.number)
    }

    /// Whether one of the slot's numbers was that of parity or padding.
    pub(crate) fn was_own(&self, sequence_number: u16) -> bool {
        self.history.was_skipped(sequence_number) && self.preamble_with(sequence_number).is_none()
    }

    fn preamble_with(&self, sequence_number: u16) -> Option<&Preamble> {
        self.preamble.as_deref().filter(|own| own.has(sequence_number, self.history.next_index()))
    }

    /// Whether this packet of the stream was sent on.
    pub(crate) fn forwarded(&self, mark: &Mark) -> bool {
        self.history.by_number(mark.number).is_some()
            && self.hole_around(mark.number).is_none_or(|hole| hole.takes(mark))
    }

    /// A packet of the latest picture whose id in the slot agrees with `id` in the bits of `mask`.
    pub(crate) fn find_picture<'a>(
        &self,
        stream: &'a Stream,
        id: u16,
        mask: u16,
    ) -> Option<&'a Mark> {
        self.history.recent(stream.cache.first()).find_map(|position| {
            let mark = &stream.cache.packet(position.number)?.mark;
            let sent_as = mark.picture?.wrapping_add(position.picture_offset);
            ((sent_as ^ id) & mask & PictureId::MASK == 0).then_some(mark)
        })
    }
}
