//! The estimate of a leg that gives transport-wide feedback.
//!
//! It falls to what the link is seen to carry while it is full, and rises only by probes. A queue
//! that stays after a cut is another flow's. To go on yielding to that would leave nothing, so the
//! estimate then follows loss as TCP's does.

use std::time::Duration;

use super::losses::Losses;
use super::queue::Queue;
use super::sent::{Fate, MILLISECOND, Micros};
use super::tfrc::Tfrc;
use super::{Estimate, Flow, Limit};
use crate::bitrate::Gross;

/// The share of a measured rate that is used. The rest lets queues drain.
pub(super) const USABLE: f64 = 0.95;

/// What is left after each cut for a standing queue.
const BACK_OFF: f64 = 0.85;

/// A measured rate is news if it is this far under the estimate.
const NEWS: f64 = 0.9;

/// Enough for one voice.
const LEAST: Gross = Gross::kbps(30);

/// The time that a cut takes to show in what is sent.
const CUT_TAKES: Micros = 300 * MILLISECOND;

/// A queue is another flow's if it stands again this soon, with this little of the rate left.
const SOON: Micros = 5000 * MILLISECOND;
const YIELDED: f64 = 0.8;

/// The other flow has gone after this long with no queue. It is tested for again after the longer time.
const RIVAL_GONE: Micros = 3000 * MILLISECOND;
const RIVAL_DOUBTED: Micros = 60_000 * MILLISECOND;

/// Nobody can talk over a longer queue, whoever makes it.
const WORST_QUEUE: Micros = 500 * MILLISECOND;

/// What the estimate did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Steady,
    /// It fell to a rate that was measured over a moment.
    Narrowed,
    /// It fell because what is being sent has proved too much.
    Overrun,
}

/// Another flow keeps the queue full.
#[derive(Debug)]
struct Rival {
    since: Micros,
    last_queue: Micros,
    tfrc: Tfrc,
    rtt: Micros,
    /// When the packet that began the last loss event was sent.
    last_event: Micros,
    updated: Micros,
}

#[derive(Debug, Default)]
pub(super) struct TransportEstimator {
    pub(super) estimate: Option<Estimate>,
    pub(super) queue: Queue,
    pub(super) losses: Losses,
    last_cut: Micros,
    /// When the last run of cuts for a standing queue last went on, and the rate before it.
    yielding: Option<(Micros, Gross)>,
    rival: Option<Box<Rival>>,
}

impl TransportEstimator {
    #[inline]
    pub(super) fn observe(&mut self, fate: Fate) {
        self.queue.observe(fate);
        self.losses.observe(fate);
        if let Some(rival) = &mut self.rival {
            let is_event = fate.arrived.is_none() && fate.sent > rival.last_event + rival.rtt;
            rival.last_event = if is_event { fate.sent } else { rival.last_event };
            rival.tfrc.count(1.0, u32::from(is_event));
        }
    }

    /// There has been no feedback for a while, most likely since nothing is being sent.
    pub(super) fn rest(&mut self) {
        self.queue.forget();
        self.rival = None;
    }

    pub(super) fn has_rival(&self) -> bool {
        self.rival.is_some()
    }

    /// Draws the conclusions from a message's packets.
    pub(super) fn judge(&mut self, flow: Flow, now: Micros) -> Verdict {
        let queued = !self.queue.is_empty();
        let settled = self.last_cut + CUT_TAKES;
        let policed = self.losses.judge(queued, settled);
        if !queued && policed.is_none() && self.rival.is_none() {
            return Verdict::Steady;
        }
        if self.compete(flow, now) && policed.is_none() {
            return Verdict::Steady;
        }
        let before = self.estimate.map_or(Gross::MAX, |estimate| estimate.rate);
        let full = self.queue.surging().or(self.queue.overflowing()).map(|rate| self.usable(rate));
        if let Some(rate) = full.filter(|rate| *rate < before.scaled(NEWS)) {
            self.cut(rate, Limit::Delay, now);
            return Verdict::Narrowed;
        }
        if let Some(rate) = self.queue.standing(settled) {
            let first =
                self.yielding.filter(|(at, _)| now < at + SOON).map_or(rate, |(_, rate)| rate);
            self.yielding = Some((now, first));
            let own = self.losses.recent > self.losses.tolerated(u32::MAX);
            if rate < first.scaled(YIELDED) && !own && self.queue.delay() < WORST_QUEUE {
                self.meet_rival(rate.max(first.scaled(0.5)), flow, now);
                return Verdict::Steady;
            }
            self.cut(rate.min(before).scaled(BACK_OFF), Limit::Delay, now);
            return Verdict::Overrun;
        }
        match policed.map(|rate| self.usable(rate)).filter(|rate| *rate < before) {
            Some(rate) => self.cut(rate, Limit::Loss, now),
            None => return Verdict::Steady,
        }
        Verdict::Overrun
    }

    /// What may be sent for `rate` to arrive.
    fn usable(&self, rate: Gross) -> Gross {
        rate.scaled(USABLE / (1.0 - self.losses.background.min(0.5)))
    }

    fn cut(&mut self, rate: Gross, limit: Limit, now: Micros) {
        self.estimate = Some(Estimate { rate: rate.max(LEAST), limit });
        (self.last_cut, self.rival) = (now, None);
    }

    /// Takes the rate that a probe got through. That never puts the estimate under what flows.
    pub(super) fn probed(&mut self, rate: Gross, flow: Flow) {
        if let Some(estimate) = &mut self.estimate {
            estimate.rate = rate.max(estimate.rate.min(flow.sent)).max(LEAST);
        }
    }

    fn meet_rival(&mut self, rate: Gross, flow: Flow, now: Micros) {
        let (tfrc, rtt) = (Tfrc::starting_at(rate, flow), flow.rtt.as_micros() as Micros);
        let rival = Rival { since: now, last_queue: now, tfrc, rtt, last_event: now, updated: now };
        self.estimate = Some(Estimate { rate: rate.max(LEAST), limit: Limit::Competition });
        (self.rival, self.yielding) = (Some(Box::new(rival)), None);
    }

    /// Follows the TCP-friendly rate. Returns whether there still is a rival.
    fn compete(&mut self, flow: Flow, now: Micros) -> bool {
        let (Some(rival), Some(estimate)) = (&mut self.rival, &mut self.estimate) else {
            return false;
        };
        rival.last_queue = if self.queue.is_empty() { rival.last_queue } else { now };
        if now > (rival.last_queue + RIVAL_GONE).min(rival.since + RIVAL_DOUBTED)
            || self.queue.delay() > WORST_QUEUE
        {
            (self.rival, estimate.limit) = (None, Limit::Delay);
            return false;
        }
        let span = Duration::from_micros((now - std::mem::replace(&mut rival.updated, now)) as u64);
        rival.rtt = flow.rtt.as_micros() as Micros;
        estimate.rate = rival.tfrc.next_rate(estimate.rate, flow, span).max(LEAST);
        true
    }
}
