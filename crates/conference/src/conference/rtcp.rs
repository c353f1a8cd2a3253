//! The way of feedback: from a receiver's RTCP to its slot, and from a source's review to its sender.

use std::time::{Duration, Instant};

use trestle_feedback::Cause;
use trestle_wire::Ssrc;
use trestle_wire::rtcp::{self, Feedback, Packet};

use super::Conference;
use crate::demand::Demand;
use crate::host::Io;
use crate::keys::{LegKey, SlotKey, SourceKey, StreamKey};
use crate::leg::{Leg, Listening};
use crate::metrics::{DropReason, FeedbackKind, Metric};
use crate::slot::Reaction;
use crate::view::Outcome;
use crate::viewers::Viewers;

/// Even without AVPF, a receiver reports within this time of its first packet (RFC 3550 section 6.3.1).
const LATEST_FIRST_REPORT: Duration = Duration::from_millis(3500);

impl Conference {
    /// Takes an RTCP datagram from one session of a leg.
    ///
    /// Feedback is acted on even if it was not negotiated, and whether or not a report leads it.
    pub fn receive_rtcp(&mut self, key: LegKey, session: u8, datagram: &[u8], io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        if !leg.admit_rtcp(datagram.len(), &self.settings, io.now) {
            return io.dropped(DropReason::FeedbackFlood);
        }
        let (mut malformed, mut reallocate, mut reported) = (false, false, false);
        // Most datagrams hold only transport-wide feedback, which makes nothing due any sooner.
        let mut reschedule = !leg.liveness().is_reporting();
        rtcp::parse(datagram, |packet| {
            let Ok(packet) = packet else { return malformed = true };
            self.legs[key].hear_rtcp(session, io.now);
            reschedule |=
                !matches!(packet, Packet::Feedback { message: Feedback::Transport(_), .. });
            reported |= matches!(packet, Packet::Report { .. });
            reallocate |= self.on_rtcp_packet(key, session, packet, io);
        });
        reallocate |= reported && self.legs[key].end_report(session, &self.settings, io);
        if malformed {
            io.dropped(DropReason::Malformed);
        }
        if reallocate {
            self.allocate(key, io);
        } else if reschedule {
            self.schedule(key, io.now);
        }
    }

    /// Returns whether the leg's slots are to be allocated again.
    fn on_rtcp_packet(
        &mut self,
        key: LegKey,
        session: u8,
        packet: Packet,
        io: &mut Io<'_>,
    ) -> bool {
        let (leg, clock, now) = (&mut self.legs[key], self.clock, io.now);
        let Some(own) = leg.session_mut(session) else { return false };
        let has_shown_its_start = own.listening() != Listening::Presumed;
        match packet {
            Packet::Report { ssrc, sender_info, blocks } => {
                let reporter = leg.on_reporter(session, ssrc, now);
                if reporter.started_late {
                    self.start_receiver(key, session, now);
                    if !has_shown_its_start {
                        self.replay_to(key, session, LATEST_FIRST_REPORT, io);
                    }
                }
                for block in blocks {
                    self.legs[key].on_report_block(
                        block,
                        &self.sources,
                        &self.settings,
                        clock,
                        now,
                    );
                }
                if let Some(info) = sender_info {
                    self.legs[key].on_sender_report(
                        session,
                        ssrc,
                        info,
                        &mut self.sources,
                        clock,
                        now,
                    );
                }
                return reporter.is_new;
            }
            Packet::ReferenceTime { ssrc, time } => own.on_reference_time(ssrc, time, now),
            Packet::ReferenceDelay { receiver, last, delay, .. } => {
                leg.on_reference_delay(session, receiver, last, delay, clock.at(now));
            }
            Packet::Cname { .. } => {}
            Packet::Bye { ssrcs } => return leg.on_bye(session, &ssrcs, &mut self.sources, now),
            Packet::Feedback { message: Feedback::Transport(feedback), .. } => {
                io.host.record(Metric::Received(FeedbackKind::Transport));
                return leg.on_transport_feedback(session, &feedback, now);
            }
            Packet::Feedback { sender, message } => {
                return self.on_feedback(key, session, sender, &message, io);
            }
        }
        false
    }

    fn on_feedback(
        &mut self,
        key: LegKey,
        session: u8,
        sender: Ssrc,
        message: &Feedback,
        io: &mut Io<'_>,
    ) -> bool {
        let kind = FeedbackKind::from(message);
        io.host.record(Metric::Received(kind));
        let reaction = self.legs[key].on_feedback(
            session,
            sender,
            message,
            &mut self.sources,
            &self.settings,
            io,
        );
        let heeded = self.react(reaction, io.now);
        self.legs[key].note_feedback(
            message,
            if heeded { Outcome::Heeded } else { Outcome::Suppressed },
            io.now,
        );
        if !heeded {
            io.host.record(Metric::Suppressed(kind));
        }
        use FeedbackKind::{Lrr, Remb, Tmmbr, Tstr};
        heeded && matches!(kind, Tmmbr | Remb | Tstr | Lrr)
    }

    /// Returns whether the message led to anything new.
    fn react(&mut self, reaction: Reaction, now: Instant) -> bool {
        let source = match reaction {
            Reaction::Ignored => return false,
            Reaction::Heeded => return true,
            Reaction::KeyFrame(stream, cause) => return self.request_key_frame(stream, cause, now),
            Reaction::NeedsChanged(source) | Reaction::AwaitsSyncFrame(source) => source,
            Reaction::Reference(encoding, packet) => {
                self.sources[encoding.source].propose_reference(encoding.index, &packet, now);
                encoding.source
            }
        };
        self.sources.review_soon(source, now);
        !matches!(reaction, Reaction::AwaitsSyncFrame(_))
    }

    /// Returns whether that is a new request.
    fn request_key_frame(&mut self, stream: StreamKey, cause: Cause, now: Instant) -> bool {
        let is_new = self.sources.request_key_frame(stream, cause, now);
        if is_new {
            self.schedule_sender(stream.source(), now);
        }
        is_new
    }

    /// Asks for key frames from which a decoder can start.
    pub(super) fn request_starts(
        &mut self,
        streams: impl IntoIterator<Item = StreamKey>,
        now: Instant,
    ) {
        streams
            .into_iter()
            .for_each(|stream| _ = self.request_key_frame(stream, Cause::Start, now));
    }

    /// Asks for key frames for a receiver that may never have had a picture.
    pub(super) fn start_receiver(&mut self, leg: LegKey, session: u8, now: Instant) {
        self.request_starts(self.legs[leg].settled_streams(session), now);
    }

    /// Starts such a receiver's slots again from what is kept of senders that make no key frame on request,
    /// unless they were sent one `within` this time. A WebRTC receiver is sent nothing before it is ready.
    pub(super) fn replay_to(
        &mut self,
        key: LegKey,
        session: u8,
        within: Duration,
        io: &mut Io<'_>,
    ) {
        for line in 0..self.legs[key].line_count() {
            let Some((slot, mut egress)) = self.legs[key].egress(line, io) else { continue };
            let sent = slot.output().outlet().last_key_frame();
            let is_meant = slot.terms().session == session && !slot.terms().webrtc;
            if is_meant && sent.is_some_and(|at| egress.now >= at + within) {
                slot.output_mut().replay_again(&self.sources, &mut egress);
            }
        }
        self.legs.schedule_pacer(key, io.now);
    }

    /// Asks a leg for a key frame on each of its encodings.
    pub fn request_key_frames(&mut self, key: LegKey, now: Instant) {
        let sources = self.legs.get(key).into_iter().flat_map(Leg::sources);
        self.request_starts(
            Vec::from_iter(sources.flat_map(|source| self.sources.streams_of(source))),
            now,
        );
    }

    /// Takes a leg's request, made by signalling, for a key frame of all the video that it is sent.
    pub fn refresh_pictures(&mut self, key: LegKey, now: Instant) {
        let slots = self.legs.get(key).into_iter().flat_map(Leg::video_slots);
        let streams = Vec::from_iter(slots.filter_map(|(_, slot)| slot.output().settled_at()));
        self.request_starts(streams, now);
    }

    /// Has the leg of a source woken for whatever feedback has become due.
    pub(super) fn schedule_sender(&mut self, source: SourceKey, now: Instant) {
        if let Some(leg) = self.sources[source].leg() {
            self.schedule(leg, now);
        }
    }

    /// Is a source still sending, what has it to offer, and what do its viewers need?
    pub(super) fn review(&mut self, key: SourceKey, io: &mut Io<'_>) {
        let seated = |viewer: &SlotKey| {
            self.legs.slot(*viewer).is_some_and(|slot| slot.seated() == Some(key))
        };
        let reshaped = self.sources.begin_review(key, seated, io.now);
        let leg = self.sources[key].leg();
        if leg.is_some() && self.sources[key].has_fallen_silent(io.now) {
            self.set_live(key, None);
            self.seat_everyone(None, io);
        }
        if reshaped {
            self.allocate_viewers(key, io);
        }
        let streams = Vec::from_iter(self.sources.streams_of(key));
        streams.iter().for_each(|stream| self.stop_waiting(*stream, leg.is_some(), io));

        let demand = Viewers::of(key, &self.legs, &self.sources).demand(&self.settings, io.now);
        let Some(leg) = leg else {
            self.correct_trade_offs(key, io.now);
            self.sources[key].withdraw_unwatched_requests();
            return self.shards.send_demand(key, demand, io);
        };
        streams.iter().for_each(|stream| self.merge_picture_needs(*stream, &demand, io.now));
        let demands = std::iter::once(&demand).chain(self.shards.demands(key));
        if self.sources[key].is_fallback() {
            let target = self.sources[key].retarget(demands, &self.settings, io.now);
            self.tell_encoder(leg, target);
            if self.sources[key].target().is_some() {
                self.sources.review_again(key, io.now);
            }
        } else {
            self.sources[key].merge(demands, self.legs[leg].rtt(), &self.settings, io.now);
        }
        self.correct_trade_offs(key, io.now);
        self.schedule(leg, io.now);
        if self.sources[key].has_changed() {
            self.describe(key, io);
        }
        self.shards.send_samples(key, &self.sources[key], io);
    }

    /// Deals with the frames and packets that a stream has waited for long enough.
    fn stop_waiting(&mut self, stream: StreamKey, can_nack: bool, io: &mut Io<'_>) {
        let key = stream.encoding;
        if self.sources.encoding_mut(key).stop_waiting_for_frame(can_nack, io.now) {
            self.release(key, io);
        }
        self.forward(key, io);
        let watched_elsewhere =
            self.shards.demands(key.source).any(|demand| demand.of(key.index).is_some());
        if self.sources.encoding_mut(key).give_up_on_lost(watched_elsewhere, io.now) {
            self.request_key_frame(stream, Cause::Loss, io.now);
        }
    }

    /// Key frames, sync frames and reference pictures, for the viewers `here` and on every other shard.
    fn merge_picture_needs(&mut self, stream: StreamKey, here: &Demand, now: Instant) {
        let demands = std::iter::once(here).chain(self.shards.demands(stream.source()));
        let demands = demands.filter_map(|demand| demand.of(stream.encoding.index));
        if let Some(cause) = self.sources.encoding_mut(stream.encoding).merge(demands, now) {
            self.request_key_frame(stream, cause, now);
        }
    }

    /// Tells the receivers of a source whose last TSTN no longer holds.
    fn correct_trade_offs(&mut self, key: SourceKey, now: Instant) {
        let source = &self.sources[key];
        for viewer in source.viewers().iter().take_while(|_| source.has_confirmed_trade_off()) {
            if self
                .legs
                .slot_mut(*viewer)
                .is_some_and(|slot| slot.requests_mut().correct_trade_off(source, now))
            {
                self.legs.schedule(viewer.leg, &self.sources, &self.settings, now);
            }
        }
    }
}
