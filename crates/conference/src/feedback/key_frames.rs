//! The one limiter that every cause of a key frame goes through, for each encoding.

use std::time::{Duration, Instant};

use trestle_wire::Ssrc;
use trestle_wire::payload::Kind;
use trestle_wire::rtcp::{Feedback, Fir, Vbcm};

use super::lrr::LayerRefresh;
use super::retry::Retry;
use super::rtt::Rtt;
use crate::conference::Conference;
use crate::ingress::Place;
use crate::terms::FormatTerms;

/// Browsers drop a request that comes within 300 ms of one for any other encoding of the same track.
pub(super) const SIBLING_GAP: Duration = Duration::from_millis(350);

/// A sender that has made no key frame in this time is not going to, and a recovery point has to do.
pub(crate) const KEY_FRAME_PATIENCE: Duration = Duration::from_secs(1);

/// Why a key frame is wanted. Of several causes, the last in this list chooses the message.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub(crate) enum Cause {
    /// Something was lost, for which FIR is not meant (RFC 5104 section 4.3.1.2).
    Loss,
    /// An LRR for every layer up to this one, the base included.
    AllLayers(u8),
    /// A decoder has nothing to start from: a join, a switch or a FIR.
    Start,
}

#[derive(Debug)]
struct Want {
    cause: Cause,
    /// When it was first wanted, and since when it has waited for its next turn.
    first: Instant,
    since: Instant,
    retry: Retry,
    /// Its command number, once it has been sent under one.
    number: Option<u8>,
}

#[derive(Debug, Default)]
pub(crate) struct KeyFrames {
    want: Option<Want>,
    /// No request leaves before this.
    not_before: Option<Instant>,
    last_number: u8,
    /// Requests sent, repeats included.
    pub(crate) sent: u64,
}

impl KeyFrames {
    pub(crate) fn last_number(&self) -> u8 {
        self.last_number
    }

    /// For a sender that has had commands up to this number.
    pub(crate) fn continue_from(&mut self, last_number: u8) {
        self.last_number = last_number;
    }

    /// Makes a request that has been backing off a new one, for a sender that may not have been reached.
    pub(crate) fn ask_afresh(&mut self, now: Instant) {
        if let Some(want) = self.want.take_if(|want| want.retry.attempts > 0) {
            self.request(want.cause, now);
        }
    }

    /// Returns whether this is a new request, rather than one merged into another.
    fn request(&mut self, cause: Cause, now: Instant) -> bool {
        if let Some(want) = &mut self.want {
            want.cause = want.cause.max(cause);
            return false;
        }
        let retry = Retry::at(self.not_before.map_or(now, |at| at.max(now)));
        self.want = Some(Want { cause, first: now, since: now, retry, number: None });
        true
    }

    pub(crate) fn cause(&self) -> Option<Cause> {
        self.want.as_ref().map(|want| want.cause)
    }

    /// A key frame serves every request so far, held or sent.
    pub(crate) fn arrived(&mut self) {
        self.want = None;
    }

    /// A recovery point serves a request that the sender has had its time to answer.
    pub(crate) fn recovery_point_arrived(&mut self, now: Instant) {
        self.want.take_if(|want| now >= want.first + KEY_FRAME_PATIENCE);
    }

    pub(super) fn was_asked_since(&self, time: Instant) -> bool {
        self.want.as_ref().is_some_and(|want| want.retry.attempts > 0 && want.since > time)
    }

    pub(super) fn hold_until(&mut self, until: Instant) {
        self.not_before = self.not_before.max(Some(until));
        if let Some(want) = &mut self.want {
            want.retry.due = want.retry.due.max(until);
        }
    }

    /// The stream has ended.
    pub(crate) fn withdraw(&mut self) {
        self.want = None;
    }

    /// Nobody is watching, so a request that went unanswered need not be repeated.
    pub(super) fn stop_repeating(&mut self) {
        self.want.take_if(|want| want.retry.attempts > 0);
    }

    /// Packets were lost for good, and the key frame may have been among them. A sender ignores a
    /// command that it has already obeyed, so the next one needs a new number.
    pub(crate) fn answer_may_be_lost(&mut self) {
        if let Some(want) = &mut self.want {
            want.number = None;
        }
    }

    pub(super) fn due(&self, format: &FormatTerms) -> Option<Instant> {
        let (want, feedback) = (self.want.as_ref()?, &format.feedback);
        (format.takes_key_frame_requests() || (feedback.lrr && want.lrr_target().is_some()))
            .then_some(want.retry.due)
    }

    /// If a request is due, since when it has waited for its turn.
    pub(super) fn waiting_since(&self, format: &FormatTerms, now: Instant) -> Option<Instant> {
        self.due(format).filter(|due| *due <= now).and(self.want.as_ref()).map(|want| want.since)
    }

    /// The request to send now, in the first fitting message that the sender negotiated.
    pub(super) fn poll(
        &mut self,
        (ssrc, format): (Ssrc, &FormatTerms),
        refresh: &mut LayerRefresh,
        (rtt, webrtc): (Rtt, bool),
        now: Instant,
    ) -> Option<Feedback> {
        self.due(format).filter(|due| *due <= now)?;
        let (want, feedback) = (self.want.as_mut()?, &format.feedback);
        let lrr_target = want.lrr_target().filter(|_| feedback.lrr);
        want.retry.fire(rtt.command_gap(), now);
        want.since = now;
        self.not_before = Some(now + rtt.command_gap());
        self.sent += 1;
        if let Some(target) = lrr_target {
            return Some(Feedback::Lrr(refresh.command(ssrc, format, None, target)));
        }
        // A browser that dropped a FIR has noted its number all the same, and ignores the repeats.
        let instead_of_repeat = webrtc && want.retry.attempts.is_multiple_of(2);
        if feedback.pli && (want.cause == Cause::Loss || !feedback.fir || instead_of_repeat) {
            return Some(Feedback::Pli { media: ssrc });
        }
        let number = *want.number.get_or_insert_with(|| {
            self.last_number = self.last_number.wrapping_add(1);
            self.last_number
        });
        Some(if feedback.fir {
            Feedback::Fir(Fir { ssrc, number })
        } else {
            Feedback::Vbcm(Vbcm::reset(ssrc, number, format.payload_type))
        })
    }
}

impl Want {
    /// LRR gets one try: a sender may answer it with sync frames, which leave the base as it is.
    fn lrr_target(&self) -> Option<u8> {
        let Cause::AllLayers(target) = self.cause else { return None };
        (self.retry.attempts == 0).then_some(target)
    }
}

impl Conference {
    /// Asks for a key frame on a stream. Returns whether that is a new request.
    pub(crate) fn ask_key_frame(&mut self, place: Place, cause: Cause, now: Instant) -> bool {
        let video =
            place.find(&self.sources).filter(|(source, ..)| source.terms.kind == Kind::Video);
        let Some((source, ..)) = video else { return false };
        let (leg, is_mirror) = (source.leg, source.mirror.is_some());
        let encoding = &mut self.sources[place.source].encodings[place.encoding];
        let new = encoding.key_frames.request(cause, now);
        match new {
            true if is_mirror => self.review_now(place.source, now),
            true => self.schedule(leg, now),
            false => {}
        }
        new
    }
}
