//! The estimate of a receiver that gives only receiver reports.

use std::time::{Duration, Instant};

use trestle_wire::Gross;
use trestle_wire::rtcp::ReportBlock;

use crate::config::{Config, ReportEstimator};
use crate::estimate::{Estimate, Flow, Limit};
use crate::tfrc::Tfrc;

/// The weight of one report in the loss.
const WEIGHT: f64 = 0.3;

/// Above this loss the rate is multiplied; below the lower one it is added to.
const CONGESTED: f64 = 0.04;
const UNLOADED: f64 = 0.02;
const DECREASE: f64 = 0.875;
const INCREASE: Gross = Gross::kbps(50);

/// Reports that come with every piece of feedback are taken together, so that a step is not a matter
/// of two or three packets.
const LEAST_ROUND: Duration = Duration::from_millis(400);

/// A report misses the packets that are under way, and the next one makes up for it. This is the most
/// that is carried from one to the next.
const MAX_CARRIED: f64 = 30.0;

/// Turns the report blocks about one stream into loss on this link. It keeps the counts at the last block.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct LossCounter {
    packets: u64,
    unsent: i64,
    lost: i32,
    carried: f64,
}

/// Some packets, and how many of them were lost.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct LossSample {
    pub packets: f64,
    pub lost: f64,
}

impl LossSample {
    /// The share that was lost.
    pub fn loss(self) -> f64 {
        self.lost / self.packets.max(1.0)
    }
}

impl LossCounter {
    /// For a receiver that counts its losses from nothing.
    #[must_use]
    pub fn restarted(self) -> Self {
        Self { lost: 0, carried: 0.0, ..self }
    }

    /// What this link has lost since the last block, of a stream that has sent `packets` in all. A receiver
    /// also counts the numbers that were left `unsent` for loss upstream, and does not count what was
    /// retransmitted in place.
    pub fn settle(&mut self, block: &ReportBlock, packets: u64, unsent: i64) -> LossSample {
        let before = std::mem::replace(
            self,
            Self { packets, unsent, lost: block.cumulative_lost, carried: 0.0 },
        );
        let (packets, unsent) =
            ((packets - before.packets) as f64, (unsent - before.unsent) as f64);
        let reported = match f64::from(block.cumulative_lost) - f64::from(before.lost) {
            // Some receivers fill in only the fraction.
            0.0 => f64::from(block.fraction_lost) / 256.0 * (packets + unsent),
            lost => lost,
        };
        let lost = reported - unsent + before.carried;
        self.carried = lost.clamp(-MAX_CARRIED, 0.0);
        LossSample { packets, lost: lost.clamp(0.0, packets) }
    }
}

#[derive(Debug)]
pub(crate) struct Reports {
    estimate: Option<Estimate>,
    loss: f64,
    round: LossSample,
    since: Instant,
    tfrc: Option<Box<Tfrc>>,
}

impl Reports {
    pub(crate) fn new(now: Instant) -> Self {
        Self { estimate: None, loss: 0.0, round: LossSample::default(), since: now, tfrc: None }
    }

    pub(crate) fn estimate(&self) -> Option<Estimate> {
        self.estimate
    }

    pub(crate) fn drop_estimate(&mut self) {
        self.estimate = None;
    }

    /// The smoothed share of packets that are lost.
    pub(crate) fn loss(&self) -> f64 {
        self.loss
    }

    pub(crate) fn add(&mut self, sample: LossSample) {
        self.round.packets += sample.packets;
        self.round.lost += sample.lost;
    }

    /// Takes a step, if the round is long enough for one. Returns how long it was.
    pub(crate) fn step(&mut self, flow: Flow, config: &Config, now: Instant) -> Option<Duration> {
        let span = Some(now - self.since).filter(|span| *span >= LEAST_ROUND.max(flow.rtt))?;
        let round = std::mem::take(&mut self.round);
        self.since = now;
        self.loss += (round.loss() - self.loss) * WEIGHT;
        let rate = self.estimate.map(|estimate| estimate.rate);
        let rate = match config.report_estimator {
            ReportEstimator::Aimd => self.aimd(rate, round, flow),
            ReportEstimator::Tfrc => self.tfrc(rate, round, flow, span),
        };
        self.estimate = match (rate, config.max_estimate.map(Gross::of)) {
            (Some(rate), most) if most.is_none_or(|most| rate < most) => {
                let least = Gross::of(config.min_estimate).min(most.unwrap_or(Gross::MAX));
                Some(Estimate { rate: rate.max(least), limit: Limit::Loss })
            }
            (_, most) => most.map(|rate| Estimate { rate, limit: Limit::Cap }),
        };
        Some(span)
    }

    fn aimd(&self, rate: Option<Gross>, round: LossSample, flow: Flow) -> Option<Gross> {
        match rate {
            // The receiver began with all that it wanted, which may be many times what arrives.
            None => {
                (self.loss > CONGESTED).then(|| flow.sent.scaled(DECREASE.min(1.0 - round.loss())))
            }
            Some(rate) if self.loss < UNLOADED => Some(rate + INCREASE),
            Some(rate) if self.loss <= CONGESTED => Some(rate),
            Some(rate) if flow.paused => Some(rate.scaled(DECREASE)),
            // Steps in a range far above what arrives would relieve nothing.
            Some(rate) => {
                Some(rate.min(flow.sent.scaled(2.0 * (1.0 - round.loss()))).scaled(DECREASE))
            }
        }
    }

    fn tfrc(
        &mut self,
        rate: Option<Gross>,
        round: LossSample,
        flow: Flow,
        span: Duration,
    ) -> Option<Gross> {
        let arrived = flow.sent.scaled(1.0 - round.loss());
        let Some((rate, tfrc)) = rate.zip(self.tfrc.as_mut()) else {
            self.tfrc = (round.lost >= 1.0).then(|| Box::new(Tfrc::starting_at(arrived, flow)));
            return self.tfrc.as_ref().map(|_| arrived).or(rate);
        };
        tfrc.count_report(round.packets, round.loss(), flow, span);
        let rate = tfrc.next_rate(rate, flow, span);
        // After a loss, no more than twice what arrived (RFC 5348 section 4.3).
        Some(if round.lost >= 1.0 { rate.min(arrived.scaled(2.0)) } else { rate })
    }
}
