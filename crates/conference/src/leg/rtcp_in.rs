//! RTCP coming in: each report block and each feedback message goes to the slot or source that it names.

use std::time::Instant;

use trestle_wire::rtcp::{Feedback, ReportBlock, SenderInfo, TransportFeedback};
use trestle_wire::{Net, NtpTime, Ssrc};

use super::journal::subject;
use super::{Leg, Line};
use crate::clock::WallClock;
use crate::host::Io;
use crate::keys::SourceKey;
use crate::metrics::{LinkSample, Metric};
use crate::settings::Settings;
use crate::slot::Reaction;
use crate::source::Sources;
use crate::view::Outcome;

/// In bytes of a leg's RTCP budget: the cost of any datagram, and of each packet that a NACK asks for.
const LEAST_COST: usize = 32;
const NACK_COST: usize = 4;

/// What the SSRC of a report shows.
pub(crate) struct Reporter {
    pub(crate) is_new: bool,
    /// A plain receiver has started, perhaps long after its key frame went out.
    pub(crate) started_late: bool,
}

impl Leg {
    /// Whether an RTCP datagram of this length is within what it may send.
    pub(crate) fn admit_rtcp(&mut self, len: usize, settings: &Settings, now: Instant) -> bool {
        self.rtcp_budget.spend(len.max(LEAST_COST), settings.max_feedback_rate, now)
    }

    pub(crate) fn hear_rtcp(&mut self, session: u8, now: Instant) {
        self.hear(session, now);
        self.liveness.hear_rtcp(now);
    }

    /// The m-line of the slot with this SSRC.
    fn line_named(&self, ssrc: Ssrc) -> Option<usize> {
        self.slots().find(|(_, slot)| slot.terms().ssrc == ssrc).map(|(line, _)| line)
    }

    /// The source that sends under `ssrc`. In a session with one source, any SSRC may be about to.
    fn source_named(&self, session: u8, ssrc: Ssrc, sources: &Sources) -> Option<SourceKey> {
        let keys = || self.sources_of(session);
        let sending = keys().find(|key| sources[*key].sends_under(ssrc));
        sending.or_else(|| keys().next().filter(|_| keys().count() == 1))
    }

    /// Notes an SSRC under which a plain peer sends or reports. Returns whether it is new.
    pub(crate) fn note_member(&mut self, session: u8, ssrc: Ssrc, now: Instant) -> bool {
        let supervised = self.liveness.is_supervised();
        let Some(own) = self.session_mut(session).filter(|_| !supervised) else { return false };
        let had_others = own.members().next().is_some();
        let is_new = own.add_member(ssrc);
        for slot in self.all_slots_mut().filter(|slot| slot.terms().session == session) {
            slot.requests_mut().limit_mut().hear(ssrc, is_new && had_others, now);
        }
        if is_new {
            self.avoid_csrc(ssrc);
        }
        is_new
    }

    pub(crate) fn on_reporter(&mut self, session: u8, ssrc: Ssrc, now: Instant) -> Reporter {
        let is_new = self.note_member(session, ssrc, now);
        let is_first = self.session_mut(session).is_some_and(|session| session.note_report(ssrc));
        let started_late = is_first
            && self.lines_of(session).any(|line| line.slot.output().may_have_started_late(now));
        Reporter { is_new, started_late }
    }

    pub(crate) fn on_report_block(
        &mut self,
        block: ReportBlock,
        sources: &Sources,
        settings: &Settings,
        clock: WallClock,
        now: Instant,
    ) {
        self.all_slots_mut()
            .for_each(|slot| slot.output_mut().outlet_mut().acknowledge(block.ssrc));
        let protected = self.downlink.protection().is_on();
        let Some(slot) = self.line_named(block.ssrc).and_then(|line| self.slot_mut(line)) else {
            return;
        };
        let sample = slot.on_report_block(block, protected, sources, settings, now);
        self.downlink.on_report_block(sample);
        self.rtt.sample(clock.at(now), block.last_sender_report, block.delay);
    }

    /// A datagram with a report has been read. Returns whether the link's estimate has changed.
    pub(crate) fn end_report(&mut self, session: u8, settings: &Settings, io: &mut Io<'_>) -> bool {
        let video = self
            .video_slots()
            .next()
            .map(|(_, slot)| (slot.terms().session, slot.format().feedback));
        // The reports of other sessions count towards that of the video.
        if video.is_some_and(|(own, _)| own != session) {
            return false;
        }
        let (rtt, config, before) =
            (self.rtt(), settings.congestion(), self.downlink.own_estimate());
        let Some(span) = self.downlink.on_report(rtt, &config, io.now) else { return false };
        let takes_fec = self.video_slots().any(|(_, slot)| slot.terms().fec.is_some());
        let nack_rtt = video.filter(|(_, feedback)| feedback.nack).map(|_| rtt);
        self.downlink.choose_protection(takes_fec, nack_rtt, &config);
        let stats = self.downlink.stats();
        io.host.record(Metric::Link(LinkSample {
            span,
            estimate: stats.limit.map_or(stats.sent, |(rate, _)| rate).bitrate(),
            limited_by: stats.limit.map(|(_, limit)| limit),
            loss: (stats.loss.unwrap_or(0.0) * 1e6) as u32,
            rtt: self.rtt.measured(),
            jitter: self.jitter(),
        }));
        self.downlink.own_estimate() != before
    }

    pub(crate) fn on_sender_report(
        &mut self,
        session: u8,
        ssrc: Ssrc,
        info: SenderInfo,
        sources: &mut Sources,
        clock: WallClock,
        now: Instant,
    ) {
        // A sender with no wall clock writes zero (RFC 3550 section 6.4.1).
        let Some(key) = self.source_named(session, ssrc, sources).filter(|_| info.ntp.0 != 0)
        else {
            return;
        };
        let source = &mut sources[key];
        source.on_sender_report(ssrc, info, now);
        // A second sender on the same port has a clock of its own.
        if source.streams().next().is_none() || source.streams().any(|stream| stream.ssrc() == ssrc)
        {
            let offset = self.clock_offset.update(info.ntp, clock.at(now));
            self.sources().for_each(|key| sources[key].set_clock_offset(offset));
        }
    }

    /// Takes a DLRR block (RFC 3611 section 4.5) that came at `time`.
    pub(crate) fn on_reference_delay(
        &mut self,
        session: u8,
        receiver: Ssrc,
        last: u32,
        delay: u32,
        time: NtpTime,
    ) {
        if self.lines_of(session).any(|line| line.slot.terms().ssrc == receiver) {
            self.rtt.sample(time, last, delay);
        }
    }

    /// Returns whether its slots are to be allocated again at once.
    pub(crate) fn on_transport_feedback(
        &mut self,
        session: u8,
        feedback: &TransportFeedback,
        now: Instant,
    ) -> bool {
        self.downlink.on_transport_feedback(session, feedback, self.rtt.get(), now)
    }

    /// Takes any other feedback message from the SSRC `sender`.
    pub(crate) fn on_feedback(
        &mut self,
        session: u8,
        sender: Ssrc,
        message: &Feedback,
        sources: &mut Sources,
        settings: &Settings,
        io: &mut Io<'_>,
    ) -> Reaction {
        let about = match (message, subject(message)) {
            (_, Some(about)) => about,
            (Feedback::Remb { bitrate, ssrcs }, _) => {
                return Reaction::heeded_if(self.on_remb(
                    session,
                    Net::of(*bitrate),
                    ssrcs,
                    sources,
                    io.now,
                ));
            }
            _ => {
                return Reaction::heeded_if(
                    self.on_notification(session, sender, message, sources, io.now),
                );
            }
        };
        let (rtt, Some(line)) = (self.rtt, self.line_named(about)) else {
            return Reaction::Ignored;
        };
        if let Feedback::Nack { lost, .. } = message {
            self.rtcp_budget.spend(lost.len() * NACK_COST, settings.max_feedback_rate, io.now);
        }
        self.egress(line, io).map_or(Reaction::Ignored, |(slot, mut egress)| {
            slot.on_feedback(sender, message, rtt, sources, &settings.congestion(), &mut egress)
        })
    }

    /// Notes for its operator what became of a feedback message.
    pub(crate) fn note_feedback(&mut self, message: &Feedback, outcome: Outcome, now: Instant) {
        self.journal.note(message.into(), outcome, now);
    }

    fn on_remb(
        &mut self,
        session: u8,
        rate: Net,
        ssrcs: &[Ssrc],
        sources: &Sources,
        now: Instant,
    ) -> bool {
        let ours = ssrcs.is_empty() || ssrcs.iter().any(|ssrc| self.line_named(*ssrc).is_some());
        let sent = self.lines_of(session).map(|line| line.slot.payload_rate(sources, now)).sum();
        ours && self.session_mut(session).is_some_and(|session| session.on_remb(rate, sent, now))
    }

    /// Takes a TMMBN or a TSTN, with which a sender answers the bridge.
    fn on_notification(
        &self,
        session: u8,
        sender: Ssrc,
        message: &Feedback,
        sources: &mut Sources,
        now: Instant,
    ) -> bool {
        let Some(key) = self.source_named(session, sender, sources) else { return false };
        match (message, self.reporter(session).map(|terms| terms.ssrc)) {
            (Feedback::Tmmbn(entries), Some(own)) => sources[key].on_tmmbn(entries, own, now),
            (Feedback::Tstn(entry), Some(own)) if entry.ssrc == own => {
                sources.review_soon(key, now);
                sources[key].on_tstn(*entry)
            }
            _ => false,
        }
    }

    /// Ends the streams that are named, and the limits that they own. Returns whether any limit ended.
    pub(crate) fn on_bye(
        &mut self,
        session: u8,
        ssrcs: &[Ssrc],
        sources: &mut Sources,
        now: Instant,
    ) -> bool {
        let (mut ended, mut still_sending, supervised) =
            (false, false, self.liveness.is_supervised());
        for key in self.sources_of(session) {
            ended |= sources[key].on_bye(ssrcs, now);
            still_sending |= sources[key].is_sending();
            sources.review_soon(key, now);
        }
        let Some(own) = self.session_mut(session) else { return false };
        let left = (own.on_bye(ssrcs) || ended) && !still_sending && !supervised;
        if left {
            own.depart();
        }
        let owns_limit = |line: &Line| {
            line.slot.requests().limit().owner().is_some_and(|owner| ssrcs.contains(&owner))
        };
        let lifts = left || (!supervised && self.lines_of(session).any(owns_limit));
        if lifts {
            self.lift_limits(|own| own == session, now);
        }
        lifts
    }
}
