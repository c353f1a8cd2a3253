//! The estimate of a receiver that gives transport-wide feedback.
//!
//! It falls to what the link is seen to carry while it is full, and rises only by probes. A queue
//! that stays after a cut is another flow's. To go on yielding to that would leave nothing, so the
//! estimate then follows loss as TCP's does.

use std::time::Duration;

use trestle_wire::Gross;

use crate::estimate::{Estimate, Flow, Limit};
use crate::losses::Losses;
use crate::queue::Queue;
use crate::sent::{MILLISECOND, Micros, PacketResult};
use crate::tfrc::Tfrc;

/// The share of a measured rate that is used. The rest lets queues drain.
pub(crate) const USABLE: f64 = 0.95;

/// What is left after each cut for a standing queue.
const BACK_OFF: f64 = 0.85;

/// A measured rate is news if it is this far under the estimate.
const SIGNIFICANT_DROP: f64 = 0.9;

/// Enough for one voice.
const LEAST: Gross = Gross::kbps(30);

/// The time that a cut takes to show in what is sent.
const CUT_TAKES: Micros = 300 * MILLISECOND;

/// A queue is another flow's if it stands again this soon, with this little of the rate left.
const SOON: Micros = 5000 * MILLISECOND;
const YIELDED: f64 = 0.8;

/// The other flow has gone after this long with no queue. It is tested for again after the longer time.
const COMPETITOR_GONE: Micros = 3000 * MILLISECOND;
const COMPETITOR_RETEST: Micros = 60_000 * MILLISECOND;

/// Nobody can talk over a longer queue, whoever makes it.
const WORST_QUEUE: Micros = 500 * MILLISECOND;

/// What the estimate did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Steady,
    /// It fell to a rate that was measured over a moment.
    Narrowed,
    /// It fell because what is being sent has proved too much.
    Overrun,
}

/// Another flow keeps the queue full.
#[derive(Debug)]
struct CompetingFlow {
    since: Micros,
    last_queue: Micros,
    tfrc: Tfrc,
    rtt: Micros,
    /// When the packet that began the last loss event was sent.
    last_event: Micros,
    updated: Micros,
}

#[derive(Debug, Default)]
pub(crate) struct TransportEstimator {
    estimate: Option<Estimate>,
    queue: Queue,
    losses: Losses,
    last_cut: Micros,
    /// When the last run of cuts for a standing queue last went on, and the rate before it.
    yielding: Option<(Micros, Gross)>,
    competitor: Option<Box<CompetingFlow>>,
}

impl TransportEstimator {
    pub(crate) fn estimate(&self) -> Option<Estimate> {
        self.estimate
    }

    pub(crate) fn drop_estimate(&mut self) {
        self.estimate = None;
    }

    pub(crate) fn queue(&self) -> &Queue {
        &self.queue
    }

    pub(crate) fn losses(&self) -> &Losses {
        &self.losses
    }

    #[inline]
    pub(crate) fn observe(&mut self, packet: PacketResult) {
        self.queue.observe(packet);
        self.losses.observe(packet);
        if let Some(competitor) = &mut self.competitor {
            let is_event =
                packet.arrived.is_none() && packet.sent > competitor.last_event + competitor.rtt;
            competitor.last_event = if is_event { packet.sent } else { competitor.last_event };
            competitor.tfrc.count(1.0, u32::from(is_event));
        }
    }

    /// There has been no feedback for a while, most likely since nothing is being sent.
    pub(crate) fn rest(&mut self) {
        self.queue.forget();
        self.competitor = None;
    }

    pub(crate) fn has_competitor(&self) -> bool {
        self.competitor.is_some()
    }

    /// Draws the conclusions from a message's packets.
    pub(crate) fn judge(&mut self, flow: Flow, now: Micros) -> Verdict {
        let queued = !self.queue.is_empty();
        let settled = self.last_cut + CUT_TAKES;
        let policed = self.losses.judge(queued, settled);
        if !queued && policed.is_none() && self.competitor.is_none() {
            return Verdict::Steady;
        }
        if self.compete(flow, now) && policed.is_none() {
            return Verdict::Steady;
        }
        let before = self.estimate.map_or(Gross::MAX, |estimate| estimate.rate);
        let full = self.queue.surging().or(self.queue.overflowing()).map(|rate| self.usable(rate));
        if let Some(rate) = full.filter(|rate| *rate < before.scaled(SIGNIFICANT_DROP)) {
            self.cut(rate, Limit::Delay, now);
            return Verdict::Narrowed;
        }
        if let Some(rate) = self.queue.standing(settled) {
            let first =
                self.yielding.filter(|(at, _)| now < at + SOON).map_or(rate, |(_, rate)| rate);
            self.yielding = Some((now, first));
            let own = self.losses.recent() > self.losses.tolerated(u32::MAX);
            if rate < first.scaled(YIELDED) && !own && self.queue.delay() < WORST_QUEUE {
                self.start_competing(rate.max(first.scaled(0.5)), flow, now);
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
        rate.scaled(USABLE / (1.0 - self.losses.background().min(0.5)))
    }

    fn cut(&mut self, rate: Gross, limit: Limit, now: Micros) {
        self.estimate = Some(Estimate { rate: rate.max(LEAST), limit });
        (self.last_cut, self.competitor) = (now, None);
    }

    /// Takes the rate that a probe got through. That never puts the estimate under what flows.
    pub(crate) fn probed(&mut self, rate: Gross, flow: Flow) {
        if let Some(estimate) = &mut self.estimate {
            estimate.rate = rate.max(estimate.rate.min(flow.sent)).max(LEAST);
        }
    }

    fn start_competing(&mut self, rate: Gross, flow: Flow, now: Micros) {
        let (tfrc, rtt) = (Tfrc::starting_at(rate, flow), flow.rtt.as_micros() as Micros);
        let competitor =
            CompetingFlow { since: now, last_queue: now, tfrc, rtt, last_event: now, updated: now };
        self.estimate = Some(Estimate { rate: rate.max(LEAST), limit: Limit::Competition });
        (self.competitor, self.yielding) = (Some(Box::new(competitor)), None);
    }

    /// Follows the TCP-friendly rate. Returns whether there still is a competitor.
    fn compete(&mut self, flow: Flow, now: Micros) -> bool {
        let (Some(competitor), Some(estimate)) = (&mut self.competitor, &mut self.estimate) else {
            return false;
        };
        competitor.last_queue = if self.queue.is_empty() { competitor.last_queue } else { now };
        if now > (competitor.last_queue + COMPETITOR_GONE).min(competitor.since + COMPETITOR_RETEST)
            || self.queue.delay() > WORST_QUEUE
        {
            (self.competitor, estimate.limit) = (None, Limit::Delay);
            return false;
        }
        let span =
            Duration::from_micros((now - std::mem::replace(&mut competitor.updated, now)) as u64);
        competitor.rtt = flow.rtt.as_micros() as Micros;
        estimate.rate = competitor.tfrc.next_rate(estimate.rate, flow, span).max(LEAST);
        true
    }
}
