//! TSTR and TSTN: the trade-off between sharp and smooth pictures (RFC 5104 sections 3.5.2, 4.3.2 and 4.3.3).

use std::time::{Duration, Instant};

use trestle_wire::Ssrc;
use trestle_wire::rtcp::TradeOff;

use crate::retry::Retry;
use crate::rtt::Rtt;

/// For a receiver that has not said: half the height rather than half the frame rate, narrowly.
const DEFAULT_INDEX: u8 = 16;

/// Lets the request be merged with the others before the answer says what came of it.
const ANSWER_DELAY: Duration = Duration::from_millis(20);

/// The answer waits this long for the sender's own, since that is the index that will be used.
const SENDER_PATIENCE: Duration = Duration::from_secs(1);
/// A lower number is a request that was overtaken only within this time. Later, the peer restarted.
const REORDER_WINDOW: Duration = Duration::from_secs(1);

/// The TSTR that a receiver has sent about one stream.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct ReceiverTradeOff {
    /// Under the SSRC of who asked, and when it came.
    request: Option<(TradeOff, Instant)>,
    /// When a TSTN is owed.
    owed: Option<Instant>,
    /// The index of the last TSTN.
    told: Option<u8>,
}

impl ReceiverTradeOff {
    /// Takes a TSTR from `asker`, who is to be answered if `notify`. Returns whether the index changed.
    pub fn on_tstr(&mut self, asker: Ssrc, request: TradeOff, notify: bool, now: Instant) -> bool {
        let overtaken = self.request.is_some_and(|(last, came)| {
            (request.number.wrapping_sub(last.number) as i8) < 0 && now < came + REORDER_WINDOW
        });
        if overtaken {
            return false;
        }
        let before = self.requested();
        self.request = Some((TradeOff { ssrc: asker, ..request }, now));
        self.owed = self.owed.or(notify.then_some(now + ANSWER_DELAY));
        before != Some(request.index)
    }

    /// The index that it asked for.
    pub fn requested(&self) -> Option<u8> {
        self.request.map(|(request, _)| request.index)
    }

    /// That, or else a default.
    pub fn index(&self) -> u8 {
        self.requested().unwrap_or(DEFAULT_INDEX)
    }

    /// When a TSTN is owed.
    pub fn due(&self) -> Option<Instant> {
        self.owed
    }

    fn in_force(&self, encoder: Option<&SenderTradeOff>) -> Option<u8> {
        self.requested().map(|own| encoder.and_then(SenderTradeOff::in_force).unwrap_or(own))
    }

    /// Owes another TSTN if the index in force is no longer the one that was told (section 4.3.3.2).
    /// Returns whether it does. `encoder` is as in [`Self::notification`].
    pub fn correct(&mut self, encoder: Option<&SenderTradeOff>, now: Instant) -> bool {
        let outdated = self.owed.is_none()
            && self.told.is_some_and(|told| Some(told) != self.in_force(encoder));
        self.owed = self.owed.or(outdated.then_some(now + ANSWER_DELAY));
        outdated
    }

    /// The TSTN, if one is owed. Where an `encoder` makes the trade-off, the index in force is that
    /// sender's. Where a middlebox makes it, by choosing among encodings, it is the receiver's own.
    pub fn notification(
        &mut self,
        encoder: Option<&SenderTradeOff>,
        now: Instant,
    ) -> Option<TradeOff> {
        self.owed.take_if(|at| *at <= now)?;
        let (request, came) = self.request?;
        if encoder.is_some_and(SenderTradeOff::is_pending) && now < came + SENDER_PATIENCE {
            self.owed = Some(now + ANSWER_DELAY);
            return None;
        }
        self.told = self.in_force(encoder);
        Some(TradeOff { index: self.told?, ..request })
    }
}

/// The trade-off that has been asked of a sender.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct SenderTradeOff {
    asked: Option<u8>,
    /// What the sender said that it uses, in answer to `asked`.
    confirmed: Option<u8>,
    number: u8,
    retry: Option<Retry>,
    not_before: Option<Instant>,
}

impl SenderTradeOff {
    /// The index that the sender uses, or until it has said so the one that it was asked for.
    pub fn in_force(&self) -> Option<u8> {
        self.confirmed.or(self.asked)
    }

    /// Whether the sender has yet to say what it makes of the last request.
    pub fn is_pending(&self) -> bool {
        self.asked.is_some() && self.confirmed.is_none()
    }

    /// What was asked and what was confirmed, for [`Self::mirror`].
    pub fn indices(&self) -> [Option<u8>; 2] {
        [self.asked, self.confirmed]
    }

    /// Makes this a copy of another that does the asking. Returns whether that is news.
    pub fn mirror(&mut self, indices: [Option<u8>; 2]) -> bool {
        let before = self.indices();
        [self.asked, self.confirmed] = indices;
        before != indices
    }

    /// A sender that restarted knows nothing of the request.
    pub fn repeat(&mut self, now: Instant) {
        self.retry = self.asked.map(|_| Retry::at(now));
    }

    /// Takes the indices of the receivers that have one, and asks for their median.
    pub fn update(&mut self, mut indices: Vec<u8>, now: Instant) {
        let Some(last) = indices.len().checked_sub(1) else { return };
        indices.sort_unstable();
        let median = indices[last / 2].midpoint(indices[last.div_ceil(2)]);
        if self.asked.replace(median) != Some(median) {
            self.confirmed = None;
            self.retry = Some(Retry::at(self.not_before.map_or(now, |at| at.max(now))));
        }
    }

    /// For a sender that is told by other means than RTCP, and obeys.
    pub fn confirm(&mut self) {
        (self.confirmed, self.retry) = (self.asked, None);
    }

    /// When a TSTR is next to be sent.
    pub fn due(&self) -> Option<Instant> {
        self.retry.map(|retry| retry.due())
    }

    /// The TSTR to send now. It is repeated until a TSTN answers it.
    pub fn poll(&mut self, ssrc: Ssrc, rtt: Rtt, now: Instant) -> Option<TradeOff> {
        let retry = self.retry.as_mut()?;
        retry.fire(rtt.command_gap(), now).then_some(())?;
        self.number = self.number.wrapping_add((retry.attempts() == 1).into());
        self.not_before = Some(now + rtt.command_gap());
        Some(TradeOff { ssrc, number: self.number, index: self.asked? })
    }

    /// Takes a TSTN. Returns whether it answers the last request.
    pub fn on_tstn(&mut self, notification: TradeOff) -> bool {
        let answers =
            |retry: &mut Retry| retry.attempts() > 0 && notification.number == self.number;
        let answered = self.retry.take_if(answers).is_some();
        if answered {
            self.confirmed = Some(notification.index);
        }
        answered
    }
}
