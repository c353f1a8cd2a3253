//! Merges every cause of a key frame into one FIR, PLI or LRR, and limits how often that is sent.

use std::time::{Duration, Instant};

use trestle_wire::payload::FormatTerms;
use trestle_wire::rtcp::{Feedback, Fir, Vbcm};

use crate::fir::CommandNumber;
use crate::lrr::LayerRefresh;
use crate::request::{Addressee, Cause};
use crate::retry::Retry;

/// Browsers drop a request that comes within 300 ms of one for any other encoding of the same track.
pub const SIMULCAST_GAP: Duration = Duration::from_millis(350);

/// A sender that has made no key frame in this time is not going to, and a recovery point has to do.
pub const KEY_FRAME_PATIENCE: Duration = Duration::from_secs(1);

/// A key frame that comes this soon after a request is taken for its answer.
const PROMPT_ANSWER: Duration = Duration::from_millis(500);

/// A regular key frame may look like an answer by chance, so it takes this many to be believed again.
const ANSWERS_TO_BE_BELIEVED: u8 = 3;

#[derive(Debug)]
struct Request {
    cause: Cause,
    /// When it was first wanted, and since when it has waited for its next turn.
    first: Instant,
    since: Instant,
    first_sent: Option<Instant>,
    retry: Retry,
    /// Its command number, once it has been sent under one.
    number: Option<u8>,
}

/// The key frame requests to one encoding.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct KeyFrameLimiter {
    request: Option<Request>,
    /// No request leaves before this.
    not_before: Option<Instant>,
    numbers: CommandNumber,
    sent: u64,
    /// The prompt answers that its sender owes before it is believed. `None` until it has been tried.
    doubts: Option<u8>,
}

impl KeyFrameLimiter {
    /// How many requests were sent, repeats included.
    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// The sequence number of the last FIR.
    pub fn last_number(&self) -> u8 {
        self.numbers.last()
    }

    /// For a sender that has had FIRs up to this number.
    pub fn continue_from(&mut self, last_number: u8) {
        self.numbers = CommandNumber::after(last_number);
    }

    /// Makes a request that has been backing off a new one, for a sender that may not have been reached.
    pub fn retry_now(&mut self, now: Instant) {
        if let Some(request) = self.request.take_if(|request| request.retry.attempts() > 0) {
            self.request(request.cause, now);
        }
    }

    /// Asks for a key frame. Returns whether this is a new request, rather than one merged into another.
    pub fn request(&mut self, cause: Cause, now: Instant) -> bool {
        if let Some(request) = &mut self.request {
            request.cause = request.cause.max(cause);
            return false;
        }
        let retry = Retry::at(self.not_before.map_or(now, |at| at.max(now)));
        self.request =
            Some(Request { cause, first: now, since: now, first_sent: None, retry, number: None });
        true
    }

    /// Why a key frame is wanted, if one is.
    pub fn cause(&self) -> Option<Cause> {
        self.request.as_ref().map(|request| request.cause)
    }

    /// A key frame serves every request so far, held or sent.
    pub fn arrived(&mut self) {
        self.request = None;
    }

    /// Judges the sender by a key frame that has come `now`. Call it before [`Self::arrived`].
    pub fn judge_answer(&mut self, now: Instant) {
        match self.request.as_ref().and_then(|request| request.first_sent).map(|sent| now - sent) {
            Some(took) if took > KEY_FRAME_PATIENCE => self.doubts = Some(ANSWERS_TO_BE_BELIEVED),
            Some(took) if took < PROMPT_ANSWER => {
                self.doubts = Some(self.doubts.unwrap_or(0).saturating_sub(1));
            }
            _ => {}
        }
    }

    /// Whether its sender ignores the requests that it negotiated. `None` until that has shown.
    #[inline]
    pub fn is_ignored(&self, now: Instant) -> Option<bool> {
        let sent = self.request.as_ref().and_then(|request| request.first_sent);
        match sent.is_some_and(|sent| now > sent + KEY_FRAME_PATIENCE) {
            true => Some(true),
            false => self.doubts.map(|doubts| doubts > 0),
        }
    }

    /// A recovery point serves a request that the sender has had its time to answer.
    pub fn recovery_point_arrived(&mut self, now: Instant) {
        self.request.take_if(|request| now >= request.first + KEY_FRAME_PATIENCE);
    }

    /// Whether a request that is still unanswered was sent after `time`.
    pub fn was_asked_since(&self, time: Instant) -> bool {
        self.request
            .as_ref()
            .is_some_and(|request| request.retry.attempts() > 0 && request.since > time)
    }

    /// Sends no request before `until`.
    pub fn hold_until(&mut self, until: Instant) {
        self.not_before = self.not_before.max(Some(until));
        if let Some(request) = &mut self.request {
            request.retry.postpone(until);
        }
    }

    /// The stream has ended.
    pub fn withdraw(&mut self) {
        self.request = None;
    }

    /// Nobody is watching, so a request that went unanswered need not be repeated.
    pub fn stop_repeating(&mut self) {
        self.request.take_if(|request| request.retry.attempts() > 0);
    }

    /// Packets were lost for good, and the key frame may have been among them. A sender ignores a
    /// command that it has already obeyed, so the next one needs a new number.
    pub fn answer_may_be_lost(&mut self) {
        if let Some(request) = &mut self.request {
            request.number = None;
        }
    }

    /// When a request is next to be sent, if the sender takes any.
    pub fn due(&self, format: &FormatTerms) -> Option<Instant> {
        let (request, feedback) = (self.request.as_ref()?, &format.feedback);
        (format.takes_key_frame_requests() || (feedback.lrr && request.lrr_target().is_some()))
            .then_some(request.retry.due())
    }

    /// If a request is due, since when it has waited for its turn.
    pub fn waiting_since(&self, format: &FormatTerms, now: Instant) -> Option<Instant> {
        self.due(format)
            .filter(|due| *due <= now)
            .and(self.request.as_ref())
            .map(|request| request.since)
    }

    /// The request to send now, in the first fitting message that the sender negotiated.
    pub fn poll(
        &mut self,
        to: &Addressee<'_>,
        refresh: &mut LayerRefresh,
        now: Instant,
    ) -> Option<Feedback> {
        let Addressee { ssrc, format, rtt, is_browser } = *to;
        self.due(format).filter(|due| *due <= now)?;
        let (request, feedback) = (self.request.as_mut()?, &format.feedback);
        let lrr_target = request.lrr_target().filter(|_| feedback.lrr);
        request.retry.fire(rtt.command_gap(), now);
        request.since = now;
        request.first_sent.get_or_insert(now);
        self.not_before = Some(now + rtt.command_gap());
        self.sent += 1;
        if let Some(target) = lrr_target {
            return Some(Feedback::Lrr(refresh.command(to, None, target)));
        }
        // A browser that dropped a FIR has noted its number all the same, and ignores the repeats.
        let instead_of_repeat = is_browser && request.retry.attempts().is_multiple_of(2);
        if feedback.pli && (request.cause == Cause::Loss || !feedback.fir || instead_of_repeat) {
            return Some(Feedback::Pli { media: ssrc });
        }
        let number = *request.number.get_or_insert_with(|| self.numbers.raise());
        Some(if feedback.fir {
            Feedback::Fir(Fir { ssrc, number })
        } else {
            Feedback::Vbcm(Vbcm::reset(ssrc, number, format.payload_type))
        })
    }
}

impl Request {
    /// LRR gets one try: a sender may answer it with sync frames, which leave the base as it is.
    fn lrr_target(&self) -> Option<u8> {
        let Cause::AllLayers(target) = self.cause else { return None };
        (self.retry.attempts() == 0).then_some(target)
    }
}
