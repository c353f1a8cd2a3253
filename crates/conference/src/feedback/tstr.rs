//! The trade-off between sharp and smooth pictures (RFC 5104 sections 3.5.2, 4.3.2 and 4.3.3).

use std::time::{Duration, Instant};

use trestle_wire::Ssrc;
use trestle_wire::rtcp::TradeOff;

use super::receive::Heard;
use super::retry::Retry;
use super::rtt::Rtt;
use crate::conference::Conference;
use crate::ingress::Source;

/// For a receiver that has not said: half the height rather than half the frame rate, narrowly.
const DEFAULT_INDEX: u8 = 16;

/// Lets the source merge the request before the answer says what came of it.
const ANSWER_DELAY: Duration = Duration::from_millis(20);

/// A lower number is a request that was overtaken only within this time. Later, the peer restarted.
const REORDER_WINDOW: Duration = Duration::from_secs(1);

/// The TSTR of a slot's receiver.
#[derive(Debug, Default)]
pub(crate) struct SlotTradeOff {
    /// Under the SSRC of who asked, and when it came.
    request: Option<(TradeOff, Instant)>,
    /// When a TSTN is owed.
    pub(super) owed: Option<Instant>,
}

impl SlotTradeOff {
    pub(crate) fn requested(&self) -> Option<u8> {
        self.request.map(|(request, _)| request.index)
    }

    pub(crate) fn index(&self) -> u8 {
        self.requested().unwrap_or(DEFAULT_INDEX)
    }

    /// The TSTN, if one is owed. Where the sender's encoder makes the trade-off, the index in force
    /// is the sender's. Where the bridge makes it, by choosing among encodings, it is the slot's own.
    pub(super) fn notification(
        &mut self,
        source: Option<&Source>,
        now: Instant,
    ) -> Option<TradeOff> {
        self.owed.take_if(|at| *at <= now)?;
        let (request, _) = self.request?;
        let by_sender = source.filter(|s| s.format().feedback.tstr && s.encodings.len() == 1);
        let index = by_sender.and_then(|source| source.trade_off.in_force());
        Some(TradeOff { index: index.unwrap_or(request.index), ..request })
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

    /// On a mirror, takes what is in force at the owner.
    pub(crate) fn mirror(&mut self, index: Option<u8>) {
        self.confirmed = index;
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
