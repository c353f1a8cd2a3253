//! The link to one receiver: picks the estimator to believe, and paces and probes to suit.

mod burst;

use std::time::{Duration, Instant};

use trestle_stream::Protection;
use trestle_wire::rtcp::TransportFeedback;
use trestle_wire::{Gross, Net};

use crate::config::Config;
use crate::estimate::{Allocation, Estimate, Flow, Limit, Method, Stats};
use crate::headroom::Headroom;
use crate::pacer::{self, Pacer};
use crate::probe::{Prober, Style};
use crate::repair;
use crate::reports::{LossSample, Reports};
use crate::sent::{Micros, SentLog};
use crate::traffic::{Purpose, Traffic};
use crate::transport::{TransportEstimator, USABLE, Verdict};

/// A receiver that goes on reporting for this long without transport-wide feedback has stopped giving it.
const FEEDBACK_TIMEOUT: Duration = Duration::from_secs(5);

/// After this long without it, what the last of it showed is over.
const SILENCE: Duration = Duration::from_secs(1);

/// Probes go on until the estimate is this far above all that the streams could take, since their
/// senders may be holding back for this very receiver.
const HEADROOM: f64 = 1.3;

/// An estimate that has had that room for this long is out of date, and is dropped.
const STALE: Duration = Duration::from_secs(60);

/// A key frame makes a stream seem this much larger for two seconds. What flows is not given up
/// for that, unless the link has objected within the time below.
const TOLERANCE: f64 = 1.25;
const AFTER_OVERRUN: Duration = Duration::from_secs(2);

/// After a cut, the streams leave room for the queue to drain in this time, but keep half of the rate.
const DRAIN: Duration = Duration::from_secs(1);

/// A link that has this share of the rate left or less has collapsed. Its buffer is full and frames are
/// lost, so the streams go down to half of the rate at once, where key frames are small.
const COLLAPSE: f64 = 0.5;

/// Video leaves this much faster than the estimate. Where the link's rate has been measured, that is
/// just about at it, so that a key frame waits at the sender, where audio can pass it. Where the last probe
/// did not fill the link, it is enough for a frame to leave as one train.
const MEASURED_PACING: f64 = 1.04;
const UNFILLED_PACING: f64 = 2.5;
const GUESSED_PACING: f64 = 1.5;

/// The longest that video stops outright for a queue to drain.
const LONGEST_PAUSE: Duration = Duration::from_millis(300);

/// Reports cannot tell congestion from a noisy link, so under this loss they stop no picture.
const BEARABLE_LOSS: f64 = 0.1;

/// Repair under this share of the media is within the margins of any allocation.
const NEGLIGIBLE_REPAIR: f64 = 0.02;

/// Congestion control for the link to one receiver.
#[derive(Debug)]
#[non_exhaustive]
pub struct Downlink {
    epoch: Instant,
    pacer: Pacer,
    protection: Protection,
    /// The session whose transport-wide feedback is used. What the others carry is counted in with it.
    counted_session: Option<u8>,
    log: SentLog,
    traffic: Traffic,
    transport: TransportEstimator,
    /// When transport-wide feedback last came, while it is being given.
    last_feedback: Option<Instant>,
    remb: Option<Net>,
    reports: Reports,
    reporting: bool,
    prober: Prober,
    allocation: Allocation,
    /// Until when the streams get only this share of the estimate, and may not hold on to more.
    squeeze: Option<(Instant, f64)>,
    roomy_since: Option<Instant>,
    headroom: Option<Box<Headroom>>,
}

impl Downlink {
    /// A link that has shown no limit.
    pub fn new(now: Instant) -> Self {
        Self {
            epoch: now,
            pacer: Pacer::new(now),
            protection: Protection::NONE,
            counted_session: None,
            log: SentLog::default(),
            traffic: Traffic::new(now),
            transport: TransportEstimator::default(),
            last_feedback: None,
            remb: None,
            reports: Reports::new(now),
            reporting: false,
            prober: Prober::new(now),
            allocation: Allocation::default(),
            squeeze: None,
            roomy_since: None,
            headroom: None,
        }
    }

    /// Drops the estimates of a receiver that has fallen silent.
    pub fn forget(&mut self, now: Instant) {
        (self.last_feedback, self.transport) = (None, TransportEstimator::default());
        (self.reporting, self.reports, self.protection) =
            (false, Reports::new(now), Protection::NONE);
    }

    /// Chooses the RTP session whose transport-wide feedback is used.
    pub fn count_session(&mut self, session: Option<u8>) {
        if std::mem::replace(&mut self.counted_session, session) != session {
            (self.last_feedback, self.transport, self.log) = (None, <_>::default(), <_>::default());
        }
    }

    fn micros(&self, now: Instant) -> Micros {
        now.saturating_duration_since(self.epoch).as_micros() as Micros
    }

    /// Notes a packet of `size` bytes down to IP, with its session and its transport-wide number.
    #[inline]
    pub fn sent(
        &mut self,
        purpose: Purpose,
        size: u32,
        session: u8,
        number: Option<u16>,
        now: Instant,
    ) {
        self.traffic.count(purpose, size);
        if purpose != Purpose::Probe {
            self.pacer.charge(size, now);
        }
        match number.filter(|_| self.counted_session == Some(session)) {
            Some(number) => self.log.push(number, self.micros(now), size),
            None => self.log.push_unnumbered(size),
        }
    }

    /// Loads what sending a packet will need into the CPU's cache. Done for several receivers before any
    /// is sent to, their cache misses overlap.
    #[inline]
    pub fn prefetch(&self) {
        self.log.prefetch();
        let pacing = (self.is_paced(), self.protection.is_on());
        std::hint::black_box((pacing, self.traffic.total(), self.counted_session, self.epoch));
    }

    /// The value of the abs-send-time extension: seconds in 6.18 fixed point.
    #[inline]
    pub fn send_time(&self, now: Instant) -> [u8; 3] {
        let [_, time @ ..] =
            ((self.micros(now) % 64_000_000 * (1 << 18) / 1_000_000) as u32).to_be_bytes();
        time
    }

    fn method(&self) -> Option<Method> {
        match (self.last_feedback, self.remb) {
            (Some(_), _) => Some(Method::TransportCc),
            (None, Some(_)) => Some(Method::Remb),
            (None, None) => self.reporting.then_some(Method::Reports),
        }
    }

    fn estimate(&self) -> Option<Estimate> {
        match self.method()? {
            Method::TransportCc => self.transport.estimate(),
            Method::Remb => {
                self.remb.map(|rate| Estimate { rate: rate.safe_gross(), limit: Limit::Remb })
            }
            Method::Reports => self.reports.estimate(),
        }
    }

    /// The sender's own estimate. A REMB is the receiver's, and binds as its other limits do.
    pub fn own_estimate(&self) -> Option<Gross> {
        self.estimate()
            .filter(|estimate| estimate.limit != Limit::Remb)
            .map(|estimate| estimate.rate)
    }

    /// The share of any limit that repair leaves for media.
    pub fn media_share(&self) -> f64 {
        let repair = self.traffic.repair().max(repair::overhead(&self.protection));
        if repair < NEGLIGIBLE_REPAIR { 1.0 } else { 1.0 / (1.0 + repair) }
    }

    /// What the streams may spend on media, if they now take `held` and would take `least` at their lowest.
    pub fn allowance(&self, held: Gross, least: Gross, now: Instant) -> Option<Gross> {
        let rate = self.own_estimate()?.scaled(self.media_share());
        Some(match self.squeeze.filter(|(until, _)| now < *until) {
            _ if self.last_feedback.is_none() && self.reports.loss() < BEARABLE_LOSS => {
                rate.max(least)
            }
            _ if self.last_feedback.is_none() => rate,
            Some((_, share)) => rate.scaled(share).max(least.min(rate)),
            None if held <= rate.scaled(TOLERANCE) => rate.max(held),
            None => rate,
        })
    }

    /// How much FEC its video is to get.
    #[inline]
    pub fn protection(&self) -> Protection {
        self.protection
    }

    /// Chooses that anew, for a receiver that `takes_fec` or not. `nack_rtt` is the round trip of one that
    /// sends NACKs.
    pub fn choose_protection(
        &mut self,
        takes_fec: bool,
        nack_rtt: Option<Duration>,
        config: &Config,
    ) {
        // Only the loss that the link has whatever the rate is worth mending.
        let loss = match self.last_feedback {
            Some(_) => self.transport.losses().background(),
            None => self.reports.loss(),
        };
        self.protection = match takes_fec {
            true => repair::protection(loss, nack_rtt, self.allocation.short, config),
            false => Protection::NONE,
        };
    }

    /// Whether a packet that came in `age` ago can still be of use if it is retransmitted now. The way there
    /// is as long as it was the first time, but for any queue.
    pub fn is_worth_retransmitting(
        &self,
        age: Duration,
        in_base_layer: bool,
        config: &Config,
        now: Instant,
    ) -> bool {
        let (late, debt) = (age + self.queue_delay(), self.pacer.backlog(now));
        repair::is_worth_retransmitting(late, in_base_layer, debt, config)
    }

    /// How long a packet would now wait on its way.
    fn queue_delay(&self) -> Duration {
        Duration::from_micros(
            self.last_feedback.map_or(0, |_| self.transport.queue().delay()) as u64
        )
    }

    /// The longest that the pacer may have held any packet back.
    pub fn longest_wait(&self) -> Duration {
        if self.pacer.is_on() { pacer::LONGEST_WAIT } else { Duration::ZERO }
    }

    /// Whether it has just been found full.
    pub fn is_squeezed(&self, now: Instant) -> bool {
        self.squeeze.is_some_and(|(until, _)| now < until)
    }

    /// Its state, for an API or for metrics.
    pub fn stats(&self) -> Stats {
        let estimate = self.estimate().map(|estimate| (estimate.rate, estimate.limit));
        let by_reports = self.reporting.then_some(self.reports.loss());
        Stats {
            limit: estimate
                .into_iter()
                .chain(self.allocation.ceiling)
                .min_by_key(|(rate, _)| *rate),
            method: self.method(),
            sent: self.traffic.rate(),
            loss: self.last_feedback.map(|_| self.transport.losses().recent()).or(by_reports),
            queue: self.last_feedback.map(|_| self.queue_delay()),
            repair: self.traffic.repair(),
        }
    }

    fn flow(&mut self, rtt: Duration, now: Instant) -> Flow {
        self.traffic.measure(now);
        Flow { sent: self.traffic.rate(), rtt, paused: self.allocation.paused }
    }

    /// Takes transport-wide feedback. Returns whether the estimate is to be allocated again at once.
    pub fn on_transport_feedback(
        &mut self,
        session: u8,
        feedback: &TransportFeedback,
        rtt: Duration,
        now: Instant,
    ) -> bool {
        if self.counted_session != Some(session) {
            return false;
        }
        let (micros, Self { log, transport, prober, headroom, .. }) =
            (self.micros(now), &mut *self);
        let observe = |packet| {
            transport.observe(packet);
            prober.observe(packet);
            headroom.iter_mut().for_each(|headroom| headroom.observe(packet));
        };
        if !log.settle(feedback, micros, observe) {
            return false;
        }
        self.last_feedback = Some(now);
        let flow = self.flow(rtt, now);
        // A receiver that nothing has limited is not allocated anew as its streams change.
        let spent =
            if self.transport.estimate().is_some() { self.allocation.spent } else { flow.sent };
        let verdict = self.transport.judge(flow, micros);
        if verdict == Verdict::Steady {
            let tolerated = |packets| self.transport.losses().tolerated(packets);
            let measured = self.prober.measured(tolerated, self.log.is_empty(), now);
            let Some(rate) = measured else { return false };
            self.transport.probed(rate, flow);
            self.pacer.pause(self.queue_delay().min(LONGEST_PAUSE), now);
            return true;
        }
        self.prober.back_off(now);
        let (queue, rate) = (self.queue_delay(), self.own_estimate().unwrap_or(Gross::MAX));
        if verdict == Verdict::Overrun || spent > rate.scaled(TOLERANCE) {
            let collapsed = rate < spent.scaled(COLLAPSE) && !self.transport.queue().is_empty();
            let share = if collapsed { 0.0 } else { 1.0 - queue.div_duration_f64(DRAIN) }.max(0.5);
            self.squeeze = Some((now + AFTER_OVERRUN, share));
            self.pacer.pause(queue.min(LONGEST_PAUSE), now);
        }
        true
    }

    /// Takes the loss that one block of a report shows.
    pub fn on_report_block(&mut self, sample: LossSample) {
        self.reports.add(sample);
    }

    /// Takes a report that closes a round. Returns how long the round was, if it was long enough.
    pub fn on_report(&mut self, rtt: Duration, config: &Config, now: Instant) -> Option<Duration> {
        if self
            .last_feedback
            .take_if(|at| now > *at + FEEDBACK_TIMEOUT && !self.log.is_empty())
            .is_some()
        {
            self.transport = TransportEstimator::default();
        }
        let flow = self.flow(rtt, now);
        let span = self.reports.step(flow, config, now)?;
        self.reporting = true;
        if self.method() != Some(Method::Reports) {
            self.reports.drop_estimate();
        }
        Some(span)
    }

    /// Takes the outcome of an allocation and the receiver's REMB, and paces and probes to suit.
    pub fn allocated(&mut self, allocation: Allocation, remb: Option<Net>, now: Instant) {
        (self.allocation, self.remb) = (allocation, remb);
        if self.last_feedback.is_some_and(|at| now > at + SILENCE) {
            self.transport.rest();
        }
        self.traffic.measure(now);
        let gross = |media: Gross| media.scaled(1.0 / self.media_share());
        let (spent, goal) = (gross(allocation.spent), gross(allocation.wanted).scaled(HEADROOM));
        let roomy =
            self.estimate().is_some_and(|known| known.rate >= goal && known.limit != Limit::Cap);
        self.roomy_since = roomy.then(|| self.roomy_since.unwrap_or(now));
        if self.roomy_since.take_if(|since| now > *since + STALE).is_some() {
            self.transport.drop_estimate();
            self.reports.drop_estimate();
        }
        let Some(Estimate { rate, .. }) = self.estimate() else {
            self.prober.stop();
            return self.pacer.set_rate(None, now);
        };
        let factor = match self.last_feedback {
            Some(_) if self.prober.is_climbing() => UNFILLED_PACING,
            Some(_) => MEASURED_PACING,
            None => GUESSED_PACING,
        };
        self.pacer.set_rate(Some(rate.max(spent).scaled(factor)), now);
        let ceiling = allocation.ceiling.map_or(Gross::MAX, |(rate, _)| rate);
        let (style, most) = match self.method() {
            Some(Method::TransportCc) if rate < goal && !self.transport.has_competitor() => {
                (Style::MEASURED, ceiling.min(goal.scaled(1.2)))
            }
            Some(Method::Remb) if allocation.starved && rate > Gross::ZERO => {
                self.prober.answered(rate, now);
                (Style::SUSTAINED, ceiling)
            }
            _ => return self.prober.stop(),
        };
        if rate.scaled(1.05) < most.scaled(USABLE) && self.transport.queue().is_empty() {
            self.prober.start(style, rate, most, self.traffic.total(), now, self.micros(now));
        }
    }

    /// Whether video is being paced.
    #[inline]
    pub fn is_paced(&self) -> bool {
        self.pacer.is_on()
    }

    /// Whether a video packet that came in at `arrived` has to wait until [`Self::due`].
    #[inline]
    pub fn holds(&mut self, arrived: Instant, now: Instant) -> bool {
        self.pacer.holds(arrived, now)
    }

    /// When the pacer or a probe next has something to send.
    #[inline]
    pub fn due(&self, now: Instant) -> Option<Instant> {
        self.pacer.due(now).into_iter().chain(self.prober.due()).min()
    }

    /// At that time, call this and then try the packets that had to wait.
    pub fn release(&mut self) {
        self.pacer.release();
    }

    /// If a burst of a probe is due, what [`Self::bytes_sent`] is to be after it.
    pub fn probe_target(&mut self, now: Instant) -> Option<u64> {
        self.prober.burst(now)
    }

    /// All that it was ever sent, down to IP.
    pub fn bytes_sent(&self) -> u64 {
        self.traffic.total()
    }
}
