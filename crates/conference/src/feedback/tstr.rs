//! The trade-off between sharp and smooth pictures (RFC 5104 sections 3.5.2, 4.3.2 and 4.3.3).

use std::time::{Duration, Instant};

use trestle_wire::Ssrc;
use trestle_wire::rtcp::TradeOff;

use super::receive::Heard;
use super::retry::Retry;
use super::rtt::Rtt;
use crate::conference::{Conference, SourceKey};
use crate::ingress::Source;

/// For a receiver that has not said: half the height rather than half the frame rate, narrowly.
const DEFAULT_INDEX: u8 = 16;

/// Lets the source merge the request before the answer says what came of it.
const ANSWER_DELAY: Duration = Duration::from_millis(20);

/// The answer waits this long for the sender's own, since that is the index that will be used.
const SENDER_PATIENCE: Duration = Duration::from_secs(1);
/// A lower number is a request that was overtaken only within this time. Later, the peer restarted.
const REORDER_WINDOW: Duration = Duration::from_secs(1);

/// The TSTR of a slot's receiver.
#[derive(Debug, Default)]
pub(crate) struct SlotTradeOff {
    /// Under the SSRC of who asked, and when it came.
    request: Option<(TradeOff, Instant)>,
    /// When a TSTN is owed.
    pub(super) owed: Option<Instant>,
    /// The index of the last TSTN.
    told: Option<u8>,
}

impl SlotTradeOff {
    pub(crate) fn requested(&self) -> Option<u8> {
        self.request.map(|(request, _)| request.index)
    }

    pub(crate) fn index(&self) -> u8 {
        self.requested().unwrap_or(DEFAULT_INDEX)
    }

    /// Where the sender's encoder makes the trade-off, the index in force is the sender's. Where the
    /// bridge makes it, by choosing among encodings, it is the slot's own.
    fn in_force(&self, source: Option<&Source>) -> Option<u8> {
        let by_sender = source.filter(|source| source.makes_trade_off());
        self.requested()
            .map(|own| by_sender.and_then(|source| source.trade_off.in_force()).unwrap_or(own))
    }

    /// Owes another TSTN if the index in force is no longer the one that was told. Returns whether it does.
    pub(crate) fn correct(&mut self, source: &Source, now: Instant) -> bool {
        let outdated = self.owed.is_none()
            && !source.trade_off.is_pending()
            && self.told.is_some_and(|told| Some(told) != self.in_force(Some(source)));
        self.owed = self.owed.or(outdated.then_some(now + ANSWER_DELAY));
        outdated
    }

    /// The TSTN, if one is owed.
    pub(super) fn notification(
        &mut self,
        source: Option<&Source>,
        now: Instant,
    ) -> Option<TradeOff> {
        self.owed.take_if(|at| *at <= now)?;
        let (request, came) = self.request?;
        let pending =
            source.is_some_and(|source| source.makes_trade_off() && source.trade_off.is_pending());
        if pending && now < came + SENDER_PATIENCE {
            self.owed = Some(now + ANSWER_DELAY);
            return None;
        }
        self.told = self.in_force(source);
        Some(TradeOff { index: self.told?, ..request })
    }
}

impl Source {
    fn makes_trade_off(&self) -> bool {
        self.format().feedback.tstr && self.encodings.len() == 1
    }
}

/// The trade-off that the bridge has asked of a sender.
#[derive(Debug, Default)]
pub(crate) struct TradeOffRequest {
    asked: Option<u8>,
    /// What the sender said that it uses, in answer to `asked`.
    confirmed: Option<u8>,
    number: u8,
    retry: Option<Retry>,
    not_before: Option<Instant>,
}

impl TradeOffRequest {
    pub(crate) fn in_force(&self) -> Option<u8> {
        self.confirmed.or(self.asked)
    }

    /// Whether the sender has yet to say what it makes of the last request.
    pub(crate) fn is_pending(&self) -> bool {
        self.asked.is_some() && self.confirmed.is_none()
    }

    /// What was asked and what was confirmed, for [`Self::mirror`].
    pub(crate) fn indices(&self) -> [Option<u8>; 2] {
        [self.asked, self.confirmed]
    }

    /// On a mirror, takes what stands at the owner. Returns whether that is news.
    pub(crate) fn mirror(&mut self, indices: [Option<u8>; 2]) -> bool {
        let before = self.indices();
        [self.asked, self.confirmed] = indices;
        before != indices
    }

    /// A sender that restarted knows nothing of the request.
    pub(crate) fn repeat(&mut self, now: Instant) {
        self.retry = self.asked.map(|_| Retry::at(now));
    }

    /// Takes the indices of the receivers that have one, and asks for their median.
    pub(super) fn update(&mut self, mut indices: Vec<u8>, now: Instant) {
        let Some(last) = indices.len().checked_sub(1) else { return };
        indices.sort_unstable();
        let median = indices[last / 2].midpoint(indices[last.div_ceil(2)]);
        if self.asked.replace(median) != Some(median) {
            self.confirmed = None;
            self.retry = Some(Retry::at(self.not_before.map_or(now, |at| at.max(now))));
        }
    }

    pub(super) fn due(&self) -> Option<Instant> {
        self.retry.map(|retry| retry.due)
    }

    /// The TSTR to send now. It is repeated until a TSTN answers it.
    pub(super) fn poll(&mut self, ssrc: Ssrc, rtt: Rtt, now: Instant) -> Option<TradeOff> {
        let retry = self.retry.as_mut()?;
        retry.fire(rtt.command_gap(), now).then_some(())?;
        self.number = self.number.wrapping_add((retry.attempts == 1).into());
        self.not_before = Some(now + rtt.command_gap());
        Some(TradeOff { ssrc, number: self.number, index: self.asked? })
    }

    pub(super) fn on_tstn(&mut self, notification: TradeOff) -> bool {
        let answers = |retry: &mut Retry| retry.attempts > 0 && notification.number == self.number;
        let answered = self.retry.take_if(answers).is_some();
        if answered {
            self.confirmed = Some(notification.index);
        }
        answered
    }
}

impl Conference {
    /// Tells the receivers of a source whose last TSTN no longer holds (section 4.3.3.2).
    pub(crate) fn correct_trade_offs(&mut self, key: SourceKey, now: Instant) {
        let source = &self.sources[key];
        if source.trade_off.in_force().is_none() {
            return;
        }
        let mut outdated = source.viewers.clone();
        outdated.retain(|viewer| {
            let slot = self.legs.get_mut(viewer.leg).and_then(|leg| leg.slot_mut(viewer.line));
            slot.is_some_and(|slot| slot.requests.trade_off.correct(source, now))
        });
        outdated.into_iter().for_each(|viewer| self.schedule(viewer.leg, now));
    }

    pub(super) fn on_tstr(&mut self, heard: Heard, asker: Ssrc, request: TradeOff) -> bool {
        let Some(slot) = heard.slot(&mut self.legs) else { return false };
        let answers = slot.format().feedback.tstr;
        let trade_off = &mut slot.requests.trade_off;
        let overtaken = trade_off.request.is_some_and(|(last, came)| {
            (request.number.wrapping_sub(last.number) as i8) < 0
                && heard.now < came + REORDER_WINDOW
        });
        if overtaken {
            return false;
        }
        let before = trade_off.requested();
        trade_off.request = Some((TradeOff { ssrc: asker, ..request }, heard.now));
        trade_off.owed = trade_off.owed.or(answers.then_some(heard.now + ANSWER_DELAY));
        if before == Some(request.index) {
            return false;
        }
        // The newer word on frame rate replaces what an LRR said of it.
        slot.requests.wanted_layer = 0;
        if let Some(source) = slot.source {
            self.review_soon(source, heard.now);
        }
        true
    }
}
