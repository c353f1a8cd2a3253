//! The feedback that an encoding's sender is sent: NACK, FIR, PLI, LRR and RPSI.

use std::time::Instant;

use trestle_feedback::{Addressee, Candidate, Cause, Rtt, SIMULCAST_GAP};
use trestle_stream::{LayerSet, PacketInfo};
use trestle_wire::rtcp::{Feedback, ReportBlock};

use super::Encoding;
use crate::demand::EncodingDemand;
use crate::timers::earliest;

/// The sequence numbers of the last FIR and LRR to an encoding. A sender ignores a command under the same
/// number (RFC 5104 section 4.3.1.1), so they outlast a hold.
#[derive(Debug, Clone, Copy)]
pub(crate) struct CommandNumbers {
    fir: u8,
    lrr: u8,
}

impl Encoding {
    pub(crate) fn command_numbers(&self) -> CommandNumbers {
        CommandNumbers { fir: self.key_frames.last_number(), lrr: self.refresh.last_number() }
    }

    pub(crate) fn continue_from(&mut self, numbers: CommandNumbers) {
        self.key_frames.continue_from(numbers.fir);
        self.refresh.continue_from(numbers.lrr);
    }

    /// Returns whether this is a new request, rather than one merged into another.
    pub(crate) fn request_key_frame(&mut self, cause: Cause, now: Instant) -> bool {
        self.key_frames.request(cause, now)
    }

    pub(crate) fn wanted_key_frame(&self) -> Option<Cause> {
        self.key_frames.cause()
    }

    pub(crate) fn key_frames_seen(&self) -> u32 {
        self.key_frames_seen
    }

    /// Repeats at once a key frame request that has been backing off.
    pub(crate) fn retry_now(&mut self, now: Instant) {
        self.key_frames.retry_now(now);
    }

    /// On a mirror, drops a request that no slot needs any more.
    pub(crate) fn withdraw_if_unwatched(&mut self) {
        if self.subscribers.is_empty() {
            self.key_frames.withdraw();
        }
    }

    /// The pictures that its sender is to be told of by RPSI, once every receiver has them.
    pub(crate) fn reference_candidates(&self) -> &[Candidate] {
        self.references.candidates()
    }

    pub(crate) fn propose_reference(&mut self, packet: &PacketInfo, now: Instant) {
        self.references.propose(packet, now);
    }

    /// Proposes a picture that another shard has proposed. Returns whether it is new here.
    pub(crate) fn propose_reference_at(&mut self, timestamp: u32, now: Instant) -> bool {
        let is_known =
            |all: &[Candidate]| all.iter().any(|one| one.packet().timestamp == timestamp);
        let Some(stream) =
            self.receiver.stream().filter(|_| !is_known(self.references.candidates()))
        else {
            return false;
        };
        if let Some(packet) = stream.find_since_key_frame(timestamp) {
            self.references.propose(packet, now);
        }
        is_known(self.references.candidates())
    }

    /// Takes what its viewers need, one demand for each shard that has any. Returns why a key frame is
    /// needed, if one is.
    pub(crate) fn merge<'a>(
        &mut self,
        demands: impl Iterator<Item = &'a EncodingDemand> + Clone,
        now: Instant,
    ) -> Option<Cause> {
        let (format, present) = (*self.stream()?.format(), self.receiver.meter().layers());
        let awaited = |layers: fn(&EncodingDemand) -> LayerSet| {
            demands.clone().map(layers).fold(LayerSet::NONE, |all, one| all | one) & present
        };
        self.refresh.update(
            awaited(|demand| demand.to_join),
            awaited(|demand| demand.to_mend),
            now,
        );

        let is_held_by_all = |picture: &&Candidate| {
            let lists = demands.clone().filter_map(|demand| demand.held.as_ref());
            let mut held = lists.map(|held| held.contains(&picture.packet().timestamp));
            held.next() == Some(true) && held.all(|held| held)
        };
        if let Some(&picture) = self.references.candidates().iter().rfind(is_held_by_all) {
            self.references.agree(picture, now);
        }

        if demands.clone().next().is_none() {
            self.key_frames.stop_repeating();
        }
        // A key frame that came after a shard asked may still be on its way there.
        let unanswered = demands.filter(|demand| demand.key_frames_seen == self.key_frames_seen);
        let cause = unanswered.filter_map(|demand| demand.key_frame).max();
        cause.max(self.refresh.overdue(&format, now))
    }

    pub(crate) fn feedback_due(&self) -> Option<Instant> {
        let stream = self.stream()?;
        let format = stream.format();
        earliest([
            stream.nack_due(),
            self.key_frames.due(format),
            self.refresh.due(format),
            self.references.due(format),
        ])
    }

    /// If a key frame request is due, since when it has waited for its turn.
    pub(crate) fn key_frame_waiting_since(&self, now: Instant) -> Option<Instant> {
        self.key_frames.waiting_since(self.stream()?.format(), now)
    }

    /// Some encoding of its source has just been asked for a key frame.
    pub(crate) fn leave_simulcast_gap(&mut self, now: Instant) {
        self.key_frames.hold_until(now + SIMULCAST_GAP);
    }

    /// Appends the feedback that is due. A key frame is asked for only if it `has_turn`.
    pub(crate) fn poll_feedback(
        &mut self,
        has_turn: bool,
        rtt: Rtt,
        is_browser: bool,
        now: Instant,
        out: &mut Vec<Feedback>,
    ) {
        let lost = self.receiver.poll_nack(rtt.get(), now);
        let Some(stream) = self.receiver.stream() else { return };
        let mut to = Addressee::new(stream.ssrc(), stream.format(), rtt);
        to.is_browser = is_browser;
        out.extend((!lost.is_empty()).then_some(Feedback::Nack { media: to.ssrc, lost }));
        if has_turn {
            // A still screen whose one key frame was lost leaves no gap to show it.
            if self.key_frames.was_asked_since(stream.last_arrival()) {
                self.key_frames.answer_may_be_lost();
            }
            out.extend(self.key_frames.poll(&to, &mut self.refresh, now));
        }
        out.extend(self.refresh.poll(&to, now).map(Feedback::Lrr));
        out.extend(self.references.poll(&to));
    }

    pub(crate) fn report_block(&mut self) -> Option<ReportBlock> {
        self.receiver.report_block()
    }
}
