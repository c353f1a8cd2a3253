//! RTCP coming in: each report block and each feedback entry goes to the stream that it names.

use std::time::Instant;

use slotmap::SlotMap;
use trestle_wire::Ssrc;
use trestle_wire::payload::Kind;
use trestle_wire::rtcp::{self, Feedback, Packet, ReportBlock, SenderInfo};

use super::journal::{Gist, Outcome, subject};
use super::remb::Remb;
use super::rtt::Rtt;
use crate::bitrate::Net;
use crate::conference::{Conference, LegKey, SlotKey, SourceKey};
use crate::forward::Slot;
use crate::host::{DropReason, Fact, FeedbackKind, Io};
use crate::leg::{Leg, Line};

/// In bytes of a leg's allowance: of any datagram, and of each packet that a NACK asks for.
const LEAST_COST: usize = 32;
const RESEND_COST: usize = 4;

/// A feedback message about a slot.
#[derive(Debug, Clone, Copy)]
pub(super) struct Heard {
    pub(super) slot: SlotKey,
    /// Of the slot's leg.
    pub(super) rtt: Rtt,
    pub(super) now: Instant,
}

impl Heard {
    pub(super) fn slot(self, legs: &mut SlotMap<LegKey, Leg>) -> Option<&mut Slot> {
        legs.get_mut(self.slot.leg)?.slot_mut(self.slot.line)
    }
}

/// The session that a datagram came in on.
#[derive(Debug, Clone, Copy)]
struct Origin {
    leg: LegKey,
    session: u8,
}

impl Conference {
    /// Takes an RTCP datagram from one session of a leg.
    ///
    /// Feedback is acted on even if it was not negotiated, and whether or not a report leads it.
    pub fn receive_rtcp(&mut self, key: LegKey, session: u8, datagram: &[u8], io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        if !leg.allowance.spend(
            datagram.len().max(LEAST_COST),
            self.settings.max_feedback_rate,
            io.now,
        ) {
            return io.dropped(DropReason::FeedbackFlood);
        }
        let origin = Origin { leg: key, session };
        let (mut heard, mut malformed, mut replan, mut reported) = (false, false, false, false);
        // Most datagrams hold only transport-wide feedback, which makes nothing due any sooner.
        let mut reschedule = !leg.is_reporting();
        rtcp::parse(datagram, |packet| {
            let Ok(packet) = packet else { return malformed = true };
            if !std::mem::replace(&mut heard, true) {
                self.legs[key].hear_rtcp(session, io.now);
            }
            reschedule |=
                !matches!(packet, Packet::Feedback { message: Feedback::Transport(_), .. });
            reported |= matches!(packet, Packet::Report { .. });
            replan |= self.on_packet(origin, packet, io);
        });
        replan |= reported && self.close_round(key, session, io);
        if malformed {
            io.dropped(DropReason::Malformed);
        }
        if replan {
            self.plan(key, io);
        } else if reschedule {
            self.schedule(key, io.now);
        }
    }

    /// Returns whether the leg's limits or wishes changed.
    fn on_packet(&mut self, origin: Origin, packet: Packet, io: &mut Io<'_>) -> bool {
        let leg = &mut self.legs[origin.leg];
        let Some(session) = leg.session_mut(origin.session) else { return false };
        match packet {
            Packet::Report { ssrc, sender_info, blocks } => {
                let is_new = self.on_reporter(origin, ssrc, io.now);
                blocks.into_iter().for_each(|block| self.on_report_block(origin, block, io.now));
                if let Some(info) = sender_info {
                    self.on_sender_report(origin, ssrc, info, io.now);
                }
                return is_new;
            }
            Packet::ReferenceTime { ssrc, time } => {
                session.reference = Some((ssrc, time.compact(), io.now));
            }
            Packet::ReferenceDelay { receiver, last, delay, .. } => {
                if leg.lines_of(origin.session).any(|line| line.slot.terms().ssrc == receiver) {
                    leg.rtt.sample(self.clock.at(io.now), last, delay);
                }
            }
            Packet::Bye { ssrcs } => return self.on_bye(origin, &ssrcs, io.now),
            Packet::Cname { .. } => {}
            Packet::Feedback { message: Feedback::Transport(feedback), .. } => {
                io.host.record(Fact::Received(FeedbackKind::Transport));
                return leg.link.on_transport_feedback(
                    (origin.session, &feedback),
                    leg.rtt.get(),
                    io.now,
                );
            }
            Packet::Feedback { sender, message } => {
                let kind = FeedbackKind::from(&message);
                io.host.record(Fact::Received(kind));
                let gist = Gist::from(&message);
                let acted = self.on_feedback(origin, sender, message, io);
                let outcome = if acted { Outcome::Heeded } else { Outcome::Suppressed };
                self.legs[origin.leg].journal.note(gist, outcome, io.now);
                if !acted {
                    io.host.record(Fact::Suppressed(kind));
                }
                use FeedbackKind::{Lrr, Tmmbr, Tstr};
                return acted && matches!(kind, Tmmbr | FeedbackKind::Remb | Tstr | Lrr);
            }
        }
        false
    }

    /// Returns whether the message led to anything new.
    fn on_feedback(
        &mut self,
        origin: Origin,
        sender: Ssrc,
        message: Feedback,
        io: &mut Io<'_>,
    ) -> bool {
        let about = match (&message, subject(&message)) {
            (_, Some(about)) => about,
            (Feedback::Remb { bitrate, ssrcs }, _) => {
                return self.on_remb(origin, Net::of(*bitrate), ssrcs, io.now);
            }
            _ => return self.on_notification(origin, sender, &message, io.now),
        };
        let Some(slot) = self.slot_named(origin, about) else { return false };
        let heard = Heard { slot, rtt: self.legs[origin.leg].rtt, now: io.now };
        match message {
            Feedback::Nack { lost, .. } => {
                self.legs[origin.leg].allowance.spend(
                    lost.len() * RESEND_COST,
                    self.settings.max_feedback_rate,
                    io.now,
                );
                self.on_nack(heard, &lost, io)
            }
            Feedback::Pli { .. } => self.on_pli(heard),
            Feedback::Sli { picture, .. } => self.on_sli(heard, picture),
            Feedback::Rpsi { payload_type, bits, .. } => self.on_rpsi(heard, payload_type, &bits),
            Feedback::Fir(fir) => self.on_fir(heard, fir),
            Feedback::Tmmbr(entry) => self.on_tmmbr(heard, sender, entry),
            Feedback::Tstr(request) => self.on_tstr(heard, sender, request),
            Feedback::Vbcm(vbcm) => self.on_vbcm(heard, &vbcm),
            Feedback::Lrr(lrr) => self.on_lrr(heard, lrr),
            Feedback::Remb { .. }
            | Feedback::Transport(_)
            | Feedback::Tmmbn(_)
            | Feedback::Tstn(_) => false,
        }
    }

    fn slot_named(&self, origin: Origin, ssrc: Ssrc) -> Option<SlotKey> {
        let mut slots = self.legs[origin.leg].slots();
        let (line, _) = slots.find(|(_, slot)| slot.terms().ssrc == ssrc)?;
        Some(SlotKey { leg: origin.leg, line })
    }

    /// The source that sends under `ssrc`. In a session with one source, any SSRC may be about to.
    fn source_named(&self, origin: Origin, ssrc: Ssrc) -> Option<SourceKey> {
        let sources = || self.legs[origin.leg].sources_of(origin.session);
        let sending = sources().find(|key| self.sources[*key].sends_under(ssrc));
        sending.or_else(|| sources().next().filter(|_| sources().count() == 1))
    }

    /// A plain receiver's first report shows that it has started, perhaps long after its key frame went
    /// out. Returns whether the SSRC is new.
    fn on_reporter(&mut self, origin: Origin, ssrc: Ssrc, now: Instant) -> bool {
        let leg = &mut self.legs[origin.leg];
        let is_new = leg.note_member(origin.session, ssrc, now);
        if leg.session_mut(origin.session).is_some_and(|session| session.note_report(ssrc))
            && leg.lines_of(origin.session).any(|line| line.slot.may_have_started_late(now))
        {
            self.start_receiver(origin.leg, origin.session, now);
        }
        is_new
    }

    fn on_report_block(&mut self, origin: Origin, block: ReportBlock, now: Instant) {
        for line in self.legs[origin.leg].lines.iter_mut().flatten() {
            line.slot.outlet.acknowledge(block.ssrc);
        }
        let Some(SlotKey { line, .. }) = self.slot_named(origin, block.ssrc) else { return };
        let leg = &mut self.legs[origin.leg];
        leg.rtt.sample(self.clock.at(now), block.last_sender_report, block.delay);
        let protected = leg.link.protection.is_on();
        let Some(slot) = leg.slot_mut(line) else { return };
        slot.requests.reception = Some(block);
        let sample = slot.requests.ledger.settle(&block, slot.outlet.packets, slot.outlet.unsent);
        if self.settings.adaptive_key_frames
            && slot.terms().kind == Kind::Video
            && sample.packets > 0.0
        {
            slot.adapt_key_frames(sample.loss(), protected, &self.sources, now);
        }
        leg.link.on_report_block(sample);
    }

    fn on_sender_report(&mut self, origin: Origin, ssrc: Ssrc, info: SenderInfo, now: Instant) {
        // A sender with no wall clock writes zero (RFC 3550 section 6.4.1).
        let Some(key) = self.source_named(origin, ssrc).filter(|_| info.ntp.0 != 0) else { return };
        let source = &mut self.sources[key];
        source.take_report(ssrc, info, now);
        // A second sender on the same port has a clock of its own.
        if source.streams().next().is_none() || source.streams().any(|stream| stream.ssrc == ssrc) {
            let leg = &mut self.legs[origin.leg];
            let offset = leg.clock_offset.update(info.ntp, self.clock.at(now));
            for key in leg.sources() {
                (self.sources[key].clock.offset, self.sources[key].described) = (offset, false);
            }
        }
    }

    fn on_remb(&mut self, origin: Origin, rate: Net, ssrcs: &[Ssrc], now: Instant) -> bool {
        let ours = ssrcs.is_empty() || ssrcs.iter().any(|s| self.slot_named(origin, *s).is_some());
        let leg = &mut self.legs[origin.leg];
        let slots = leg.lines_of(origin.session).map(|line| &line.slot);
        let sent = slots.map(|slot| slot.payload_rate(&self.sources, now)).sum();
        let Some(session) = leg.session_mut(origin.session).filter(|_| ours) else { return false };
        let before = session.remb.replace(Remb::new(rate, session.remb, sent, now));
        before.map(Remb::stated) != Some(rate)
    }

    fn on_notification(
        &mut self,
        origin: Origin,
        sender: Ssrc,
        message: &Feedback,
        now: Instant,
    ) -> bool {
        let Some(key) = self.source_named(origin, sender) else { return false };
        let own = self.legs[origin.leg].reporter(origin.session).map(|slot| slot.terms().ssrc);
        let source = &mut self.sources[key];
        match (message, own) {
            (Feedback::Tmmbn(entries), Some(own)) => {
                source.rate_request.on_tmmbn(entries, own, now)
            }
            (Feedback::Tstn(entry), _) if Some(entry.ssrc) == own => {
                source.described = false;
                let answered = source.trade_off.on_tstn(*entry);
                self.review_soon(key, now);
                answered
            }
            _ => false,
        }
    }

    /// Ends the streams that are named, and the limits that they own. Returns whether any limit ended.
    fn on_bye(&mut self, origin: Origin, ssrcs: &[Ssrc], now: Instant) -> bool {
        let leg = &mut self.legs[origin.leg];
        let sources: Vec<_> = leg.sources_of(origin.session).collect();
        let (mut ended, mut still_sending, supervised) = (false, false, leg.supervised);
        for &key in &sources {
            for encoding in &mut self.sources[key].encodings {
                ended |= encoding.on_bye(ssrcs, now);
                still_sending |= encoding.is_sending();
            }
        }
        let Some(session) = leg.session_mut(origin.session) else { return false };
        session.forget_reports(ssrcs);
        let named = session.reporter.map_or(!ssrcs.is_empty(), |ssrc| ssrcs.contains(&ssrc));
        let left = (ended || named) && !still_sending && !supervised;
        if left {
            session.depart();
        }
        let owns_limit = |line: &Line| {
            line.slot.requests.limit.owner().is_some_and(|owner| ssrcs.contains(&owner))
        };
        let lifts = left || (!supervised && leg.lines_of(origin.session).any(owns_limit));
        if lifts {
            leg.lift_limits(|session| session == origin.session, now);
        }
        sources.into_iter().for_each(|key| self.review_soon(key, now));
        lifts
    }
}
