//! The way of an RTP packet from a source to the slots, and what follows when a source begins, changes or
//! speaks.

use std::time::{Duration, Instant};

use trestle_mix::{Level, Output, Position, USUAL_DELAY};
use trestle_stream::{Arrival, Insertion, Origin};
use trestle_wire::payload::Kind;
use trestle_wire::rtp::Packet;

use super::Conference;
use crate::events::{Advice, Event};
use crate::host::Io;
use crate::keys::{EncodingKey, LegKey, SourceKey};
use crate::metrics::{DropReason, Metric, Repair};
use crate::mixing;
use crate::slot::{Egress, Slot};
use crate::source::{Incoming, Ingested, Sources, find_encoding};

impl Conference {
    /// Takes an RTP packet from one session of a leg.
    pub fn receive_rtp(&mut self, key: LegKey, session: u8, datagram: &[u8], io: &mut Io<'_>) {
        match self.demultiplex(key, session, datagram, io.now) {
            Ok(Some((encoding, packet))) => self.receive_packet(encoding, datagram, packet, io),
            Ok(None) => {}
            Err(reason) => io.dropped(reason),
        }
    }

    /// Finds the encoding that a packet is of. `None` if its leg has left.
    #[inline]
    fn demultiplex<'a>(
        &mut self,
        key: LegKey,
        session: u8,
        datagram: &'a [u8],
        now: Instant,
    ) -> Result<Option<(EncodingKey, Packet<'a>)>, DropReason> {
        let Some(leg) = self.legs.get_mut(key) else { return Ok(None) };
        if !leg.admit_rtp(&self.settings, now) {
            return Err(DropReason::PacketFlood);
        }
        let packet = Packet::parse(datagram).map_err(|_| DropReason::Malformed)?;
        if packet.csrc.is_some_and(|csrc| self.sources.is_loop(csrc, key)) {
            return Err(DropReason::Loop);
        }
        leg.hear(session, now);
        let found = find_encoding(leg.sources_of(session), &mut self.sources, &packet);
        let source = found.map(|found| found.source);
        if let Some(signalling) = leg.signalling_mut()
            && let Some(source) = source
            && self.sources[source].terms().event_types.contains(&packet.header.payload_type)
            && let Some(pressed) = signalling.on_event(&packet, now)
        {
            self.events.advise(key, Advice::Key { link: leg.handle(), key: pressed });
        }
        if let Some(due) = leg.note_arrival(session, &packet, source, &self.sources, now) {
            self.legs.wake_by(key, due);
        }
        match found {
            Some(encoding) => Ok(Some((encoding, packet))),
            None if self.legs[key].sources_of(session).next().is_none() => {
                Err(DropReason::NotNegotiated)
            }
            None if packet.payload.is_empty() => Err(DropReason::Padding),
            None => Err(DropReason::Foreign),
        }
    }

    /// Takes a packet out of RTX if it is in it, and then whatever FEC can recover with its help.
    #[inline]
    fn receive_packet(
        &mut self,
        key: EncodingKey,
        datagram: &[u8],
        packet: Packet<'_>,
        io: &mut Io<'_>,
    ) {
        let repairs = self.sources[key.source].terms().retransmitted_as(packet.header.payload_type);
        let (packet, origin) =
            match repairs.map(|own| self.sources.encoding(key).unwrap_rtx(packet, own)) {
                None => (packet, Origin::Sender),
                Some(Ok(packet)) => (packet, Origin::Repair),
                Some(Err(reason)) => return io.dropped(reason),
            };
        if self.ingest(key, Incoming::new(datagram, packet, io.now, origin), io)
            && repairs.is_some()
        {
            self.sources.encoding_mut(key).count_retransmitted();
        }
        while let Some(datagram) = self.sources.encoding_mut(key).recover() {
            let recovered = Incoming::parse(&datagram, io.now, Origin::Repair);
            let lacked = recovered.filter(|packet| self.sources.encoding(key).lacks(packet));
            if lacked.is_some_and(|packet| self.ingest(key, packet, io)) {
                self.sources.encoding_mut(key).count_recovered();
                io.host.record(Metric::Repair(Repair::Recovered));
            }
        }
    }

    /// Has a packet stored, and lets the mirrors, the mixer and the slots have it. Returns whether it was.
    fn ingest(&mut self, key: EncodingKey, incoming: Incoming<'_>, io: &mut Io<'_>) -> bool {
        let (source, mut repacked) = (&mut self.sources[key.source], Vec::new());
        let ingested = source.receive(key.index, incoming, &mut repacked, io);
        let accepted = match &ingested {
            Ingested::Accepted(accepted) => accepted,
            Ingested::Dropped => return false,
            Ingested::Replaced(packets) => {
                let packets = packets
                    .iter()
                    .filter_map(|(at, own)| Incoming::parse(own, *at, Origin::Validated));
                packets.for_each(|packet| _ = self.ingest(key, packet, io));
                return true;
            }
        };
        let wakes = !source.is_live() && !source.is_muted();
        if accepted.arrival.media.is_ok() && (accepted.reshaped || wakes) {
            self.on_stream_changed(key, accepted.restarted, io);
        }
        self.shards.relay(key, &mut self.sources[key.source], accepted, io);
        self.listen(key.source, &accepted.arrival, io);
        self.hand_out(key, accepted.insertion, io);
        true
    }

    /// Lets the slots have a packet that was just stored, now or at the end of its frame.
    pub(super) fn hand_out(&mut self, key: EncodingKey, insertion: Insertion, io: &mut Io<'_>) {
        if matches!(insertion, Insertion::Newest { after_gap: true, .. } | Insertion::Padding(None))
        {
            // A NACK may now be due.
            self.schedule_sender(key.source, io.now);
        }
        match insertion {
            Insertion::Newest { ends_run: true, .. } => self.release(key, io),
            Insertion::Newest { .. } => self.sources.hold(key, io.now),
            Insertion::Late(number) => self.fan_out(key, io, |slot, sources, egress| {
                slot.output_mut().send_late(key, number, sources, egress);
                slot.output_mut().forward(sources, egress);
            }),
            Insertion::Padding(Some(number)) => self.fan_out(key, io, |slot, sources, egress| {
                slot.output_mut().send_late(key, number, sources, egress);
            }),
            _ => {}
        }
    }

    /// Lets the slots have the packets that an encoding holds.
    pub(super) fn release(&mut self, key: EncodingKey, io: &mut Io<'_>) {
        self.sources.release(key);
        self.forward(key, io);
    }

    pub(super) fn forward(&mut self, key: EncodingKey, io: &mut Io<'_>) {
        self.fan_out(key, io, |slot, sources, egress| slot.output_mut().forward(sources, egress));
    }

    /// Visits the slots that forward or await an encoding.
    fn fan_out(
        &mut self,
        key: EncodingKey,
        io: &mut Io<'_>,
        mut visit: impl FnMut(&mut Slot, &Sources, &mut Egress<'_>),
    ) {
        let mut subscribers = self.sources.encoding_mut(key).take_subscribers();
        self.legs.fan_out(key, &mut subscribers, io, |slot_key, slot, egress| {
            if slot.output().settled_at().is_none() {
                self.events.check_slot(slot_key);
            }
            visit(slot, &self.sources, egress);
        });
        self.sources.encoding_mut(key).return_subscribers(subscribers);
    }

    /// An encoding began, `restarted` or changed size. Its viewers decide before its packets go out.
    #[cold]
    fn on_stream_changed(&mut self, key: EncodingKey, restarted: bool, io: &mut Io<'_>) {
        self.sources.assign_csrc(key, &mut self.rng);
        self.sources[key.source].repeat_requests(restarted, io.now);
        let source = &self.sources[key.source];
        let since = source.live_since().or((!source.is_muted()).then_some(io.now));
        if let Some((leg, stream)) = source.leg().zip(self.sources.encoding(key).stream())
            && restarted
            && self.legs[leg].note_member(source.terms().session, stream.ssrc(), io.now)
        {
            self.allocate(leg, io);
        }
        self.shards.relay_in_full(key, io.now);
        self.set_live(key.source, since);
        self.on_source_changed(key.source, io);
    }

    /// Its codec, size or mute may have changed, and with them the slots that can carry it.
    pub(super) fn on_source_changed(&mut self, key: SourceKey, io: &mut Io<'_>) {
        self.describe(key, io);
        self.sources[key].measure(io.now);
        self.seat_everyone(None, io);
        self.allocate_viewers(key, io);
        self.sources.review_soon(key, io.now);
    }

    pub(super) fn allocate_viewers(&mut self, key: SourceKey, io: &mut Io<'_>) {
        for viewer in self.sources[key].viewers().to_vec() {
            self.allocate(viewer.leg, io);
        }
    }

    pub(super) fn set_live(&mut self, key: SourceKey, since: Option<Instant>) {
        let source = &mut self.sources[key];
        if source.set_live(since) {
            source.leg().into_iter().for_each(|leg| self.events.check_sources(leg));
            if since.is_some() && !source.is_fallback() {
                self.ranking.add(key, source.kind());
            }
        }
    }

    /// If a packet is audio, ranks its source by its level and gives it to the mixer, before any slot has it.
    #[inline]
    pub(super) fn listen(&mut self, key: SourceKey, packet: &Arrival<'_>, io: &mut Io<'_>) {
        if self.sources[key].kind() == Kind::Audio {
            if let Some(level) = mixing::stated_level(packet) {
                self.on_level(key, level, Duration::ZERO, io);
            }
            self.mixing.on_packet(key, &self.sources[key], packet, self.shards.address(), io);
        }
    }

    /// Takes what the mixer has made of one frame's time.
    pub fn receive_mix(&mut self, output: &Output, io: &mut Io<'_>) {
        mixing::deliver(output, &mut self.legs, &self.sources, io);
        for (key, level) in mixing::measured_levels(output) {
            if self.shards.exports(key) {
                self.shards.relay_level(key, level, io);
                self.on_level(key, level, USUAL_DELAY, io);
            }
        }
    }

    /// Takes where the speakers stood after the frame that was due `at`, to keep the meeting's taps in lip sync.
    pub fn note_positions(&mut self, positions: &[Position], at: Instant, now: Instant) {
        for key in &self.meeting_taps {
            let Some(tap) = self.legs.get_mut(*key) else { continue };
            let lag = |it| mixing::lag_of(it, at, &self.sources, self.clock.at(now), now);
            for (voice, lag) in positions.iter().filter_map(lag) {
                tap.observe_lag(voice, lag, &self.sources);
            }
        }
    }

    /// Takes the level of a source's audio that reached the bridge `lag` ago.
    pub(super) fn on_level(
        &mut self,
        key: SourceKey,
        level: Level,
        lag: Duration,
        io: &mut Io<'_>,
    ) {
        let Some(source) = self.sources.get_mut(key).filter(|source| source.is_live()) else {
            return;
        };
        let (began, leg) = (source.observe_level(level, lag, io.now), source.leg());
        if self.ranking.rank_voices(began, &self.sources, io.now) {
            self.seat_everyone(Some(Kind::Audio), io);
        }
        let Some((leg, at)) = leg.zip(self.ranking.takeover(key, &self.sources, io.now)) else {
            return;
        };
        let (leg, source) = (&self.legs[leg], self.sources[key].id().to_owned());
        self.events.push(Event::Speaker { link: leg.handle(), source, at: io.now });
        for own in Vec::from_iter(leg.sources()) {
            self.set_dominant_since(own, Some(at));
            self.describe(own, io);
        }
        self.seat_everyone(Some(Kind::Video), io);
    }

    /// Returns whether that is a change.
    pub(super) fn set_dominant_since(&mut self, key: SourceKey, at: Option<Instant>) -> bool {
        let changed = self.sources[key].set_dominant_since(at);
        self.ranking.consider_dominant(key, &self.sources);
        changed
    }
}
