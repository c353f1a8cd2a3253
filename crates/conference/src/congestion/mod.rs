//! What the link to a leg can carry.
//!
//! There is one estimate for each leg, from the best feedback that it gives. A link has none until it
//! shows a limit: a leg starts with all that it wants, and a good link is never paced or probed.

mod drive;
mod losses;
mod pacer;
mod probe;
mod queue;
mod reports;
mod sent;
mod tfrc;
mod traffic;
mod transport;
mod view;

use std::time::{Duration, Instant};

use trestle_wire::rtcp::TransportFeedback;

pub(crate) use reports::{Ledger, Sample};
pub(crate) use traffic::Purpose;
pub use view::{Limit, LinkSample, LinkView, Method};

use crate::bitrate::{Gross, Net};
use crate::repair::Protection;
use crate::settings::Settings;
use crate::timers::{Alarm, earliest};
use pacer::Pacer;
use probe::{Prober, Style};
use reports::Reports;
use sent::{Micros, SentLog};
use traffic::Traffic;
use transport::{TransportEstimator, USABLE, Verdict};

/// A leg that goes on reporting for this long without transport-wide feedback has stopped giving it.
const FEEDBACK_TIMEOUT: Duration = Duration::from_secs(5);

/// After this long without it, what the last of it showed is over.
const SILENCE: Duration = Duration::from_secs(1);

/// Probes go on until the estimate is this far above all that the slots could take, since their
/// senders may be holding back for this very leg.
const HEADROOM: f64 = 1.3;

/// An estimate that has had that room for this long is out of date, and is dropped.
const STALE: Duration = Duration::from_secs(60);

/// A key frame makes a stream seem this much larger for two seconds. What flows is not given up
/// for that, unless the link has objected within the time below.
const TOLERANCE: f64 = 1.25;
const AFTER_OVERRUN: Duration = Duration::from_secs(2);

/// After a cut, the slots leave room for the queue to drain in this time, but keep half of the rate.
const DRAIN: Duration = Duration::from_secs(1);

/// A link that has this share of the rate left or less has collapsed. Its buffer is full and frames are
/// lost, so the slots go down to half of the rate at once, where key frames are small.
const COLLAPSE: f64 = 0.5;

/// Video leaves this much faster than the estimate. Where the link's rate has been measured, that is
/// just about at it, so that a key frame waits at the bridge, where audio can pass it. Where the last probe
/// did not fill the link, it is enough for a frame to leave as one train.
const MEASURED_HASTE: f64 = 1.04;
const UNFILLED_HASTE: f64 = 2.5;
const GUESSED_HASTE: f64 = 1.5;

/// The longest that video stops outright for a queue to drain.
const LONGEST_PAUSE: Duration = Duration::from_millis(300);

/// Reports cannot tell congestion from a noisy link, so under this loss they stop no picture.
const BEARABLE_LOSS: f64 = 0.1;

/// Repair under this share of the media is within the margins of any plan.
const NEGLIGIBLE_REPAIR: f64 = 0.02;

fn rate_of(bytes: u64, span: Micros) -> Gross {
    Gross(bytes.saturating_mul(8_000_000) / span.max(1) as u64)
}

#[derive(Debug, Clone, Copy)]
struct Estimate {
    rate: Gross,
    limit: Limit,
}

/// How the leg is being served.
#[derive(Debug, Clone, Copy)]
struct Flow {
    sent: Gross,
    rtt: Duration,
    /// All of its video has stopped for want of rate.
    paused: bool,
}

/// What a plan of the leg's slots came to. The rates are of media alone.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Appetite {
    /// What the slots take between key frames.
    pub(crate) spent: Gross,
    /// What the slots would take if the link were no object.
    pub(crate) wanted: Gross,
    /// Some slot gets less for want of rate.
    pub(crate) short: bool,
    /// And a higher estimate would give it more.
    pub(crate) starved: bool,
    pub(crate) paused: bool,
    /// What TMMBR, `b=` and the operator allow in all, repair included.
    pub(crate) ceiling: Option<(Gross, Limit)>,
}

/// The way from the bridge to a leg.
#[derive(Debug)]
pub(crate) struct Downlink {
    epoch: Instant,
    pub(crate) pacer: Pacer,
    pub(crate) protection: Protection,
    /// The session whose transport-wide feedback is used. What the others carry is counted in with it.
    counted_session: Option<u8>,
    log: SentLog,
    traffic: Traffic,
    transport: TransportEstimator,
    /// When transport-wide feedback last came, while it is being given.
    fed: Option<Instant>,
    remb: Option<Net>,
    reports: Reports,
    reporting: bool,
    prober: Prober,
    appetite: Appetite,
    /// Until when the slots get only this share of the estimate, and may not hold on to more.
    squeeze: Option<(Instant, f64)>,
    roomy_since: Option<Instant>,
    alarm: Alarm,
}

impl Downlink {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            epoch: now,
            pacer: Pacer::new(now),
            protection: Protection::NONE,
            counted_session: None,
            log: SentLog::default(),
            traffic: Traffic::new(now),
            transport: TransportEstimator::default(),
            fed: None,
            remb: None,
            reports: Reports::new(now),
            reporting: false,
            prober: Prober::new(now),
            appetite: Appetite::default(),
            squeeze: None,
            roomy_since: None,
            alarm: Alarm::default(),
        }
    }

    /// Drops the estimates of a leg that has fallen silent.
    pub(crate) fn forget(&mut self, now: Instant) {
        (self.fed, self.transport) = (None, TransportEstimator::default());
        (self.reporting, self.reports, self.protection) =
            (false, Reports::new(now), Protection::NONE);
    }

    pub(crate) fn count_session(&mut self, session: Option<u8>) {
        if std::mem::replace(&mut self.counted_session, session) != session {
            (self.fed, self.transport, self.log) = (None, <_>::default(), <_>::default());
        }
    }

    fn micros(&self, now: Instant) -> Micros {
        now.saturating_duration_since(self.epoch).as_micros() as Micros
    }

    /// Notes a packet of `size` bytes down to IP, with its session and its transport-wide number.
    #[inline]
    pub(crate) fn sent(
        &mut self,
        purpose: Purpose,
        size: u32,
        (session, number): (u8, Option<u16>),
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

    /// The value of the send time extension: seconds in 6.18 fixed point.
    pub(crate) fn send_time(&self, now: Instant) -> [u8; 3] {
        let [_, time @ ..] =
            ((self.micros(now) % 64_000_000 * (1 << 18) / 1_000_000) as u32).to_be_bytes();
        time
    }

    fn method(&self) -> Option<Method> {
        match (self.fed, self.remb) {
            (Some(_), _) => Some(Method::TransportCc),
            (None, Some(_)) => Some(Method::Remb),
            (None, None) => self.reporting.then_some(Method::Reports),
        }
    }

    fn estimate(&self) -> Option<Estimate> {
        match self.method()? {
            Method::TransportCc => self.transport.estimate,
            Method::Remb => {
                self.remb.map(|rate| Estimate { rate: rate.safe_gross(), limit: Limit::Remb })
            }
            Method::Reports => self.reports.estimate,
        }
    }

    /// The bridge's own estimate. A REMB is the receiver's, and binds as its other limits do.
    pub(crate) fn own_estimate(&self) -> Option<Gross> {
        self.estimate()
            .filter(|estimate| estimate.limit != Limit::Remb)
            .map(|estimate| estimate.rate)
    }

    /// The share of any limit that repair leaves for media.
    pub(crate) fn media_share(&self) -> f64 {
        let repair = self.traffic.repair.max(self.protection.overhead());
        if repair < NEGLIGIBLE_REPAIR { 1.0 } else { 1.0 / (1.0 + repair) }
    }

    /// What the slots may spend on media, if they now take `held` and would take `least` at their lowest.
    pub(crate) fn allowance(&self, held: Gross, least: Gross, now: Instant) -> Option<Gross> {
        let rate = self.own_estimate()?.scaled(self.media_share());
        Some(match self.squeeze.filter(|(until, _)| now < *until) {
            _ if self.fed.is_none() && self.reports.loss < BEARABLE_LOSS => rate.max(least),
            _ if self.fed.is_none() => rate,
            Some((_, share)) => rate.scaled(share).max(least.min(rate)),
            None if held <= rate.scaled(TOLERANCE) => rate.max(held),
            None => rate,
        })
    }

    /// The share of packets that the link loses whatever the rate, as far as can be told.
    fn background_loss(&self) -> f64 {
        if self.fed.is_some() { self.transport.losses.background } else { self.reports.loss }
    }

    /// How long a packet would now wait on its way.
    pub(crate) fn queue_delay(&self) -> Duration {
        Duration::from_micros(self.fed.map_or(0, |_| self.transport.queue.delay()) as u64)
    }

    /// The longest that the pacer may have held any packet back.
    pub(crate) fn longest_wait(&self) -> Duration {
        if self.pacer.is_on() { pacer::LONGEST_WAIT } else { Duration::ZERO }
    }

    /// Whether it has just been found full.
    pub(crate) fn is_squeezed(&self, now: Instant) -> bool {
        self.squeeze.is_some_and(|(until, _)| now < until)
    }

    /// How far what has been sent is ahead of the leg's rate.
    pub(crate) fn debt(&self, now: Instant) -> Duration {
        self.pacer.backlog(now)
    }

    fn flow(&mut self, rtt: Duration, now: Instant) -> Flow {
        self.traffic.measure(now);
        Flow { sent: self.traffic.rate, rtt, paused: self.appetite.paused }
    }

    /// Returns whether the slots should be planned again at once.
    pub(crate) fn on_transport_feedback(
        &mut self,
        (session, feedback): (u8, &TransportFeedback),
        rtt: Duration,
        now: Instant,
    ) -> bool {
        if self.counted_session != Some(session) {
            return false;
        }
        let (micros, Self { log, transport, prober, .. }) = (self.micros(now), &mut *self);
        let observe = |fate| {
            transport.observe(fate);
            prober.observe(fate);
        };
        if !log.settle(feedback, micros, observe) {
            return false;
        }
        self.fed = Some(now);
        let flow = self.flow(rtt, now);
        // A leg that nothing has limited is not planned as its sources change.
        let spent = if self.transport.estimate.is_some() { self.appetite.spent } else { flow.sent };
        let verdict = self.transport.judge(flow, micros);
        if verdict == Verdict::Steady {
            let tolerated = |packets| self.transport.losses.tolerated(packets);
            let measured = self.prober.measured(tolerated, self.log.is_empty(), now);
            let Some(rate) = measured else { return false };
            self.transport.probed(rate, flow);
            self.pacer.pause(self.queue_delay().min(LONGEST_PAUSE), now);
            return true;
        }
        self.prober.back_off(now);
        let (queue, rate) = (self.queue_delay(), self.own_estimate().unwrap_or(Gross::MAX));
        if verdict == Verdict::Overrun || spent > rate.scaled(TOLERANCE) {
            let collapsed = rate < spent.scaled(COLLAPSE) && !self.transport.queue.is_empty();
            let share = if collapsed { 0.0 } else { 1.0 - queue.div_duration_f64(DRAIN) }.max(0.5);
            self.squeeze = Some((now + AFTER_OVERRUN, share));
            self.pacer.pause(queue.min(LONGEST_PAUSE), now);
        }
        true
    }

    pub(crate) fn on_report_block(&mut self, sample: Sample) {
        self.reports.add(sample);
    }

    /// Takes a report that closes a round. Returns how long the round was, if it was long enough.
    fn on_report(&mut self, rtt: Duration, settings: &Settings, now: Instant) -> Option<Duration> {
        if self.fed.take_if(|at| now > *at + FEEDBACK_TIMEOUT && !self.log.is_empty()).is_some() {
            self.transport = TransportEstimator::default();
        }
        let flow = self.flow(rtt, now);
        let span = self.reports.step(flow, settings, now)?;
        self.reporting = true;
        if self.method() != Some(Method::Reports) {
            self.reports.estimate = None;
        }
        Some(span)
    }

    /// Takes the outcome of a plan and the leg's REMB, and paces and probes to suit.
    pub(crate) fn planned(&mut self, appetite: Appetite, remb: Option<Net>, now: Instant) {
        (self.appetite, self.remb) = (appetite, remb);
        if self.fed.is_some_and(|at| now > at + SILENCE) {
            self.transport.rest();
        }
        self.traffic.measure(now);
        let gross = |media: Gross| media.scaled(1.0 / self.media_share());
        let (spent, goal) = (gross(appetite.spent), gross(appetite.wanted).scaled(HEADROOM));
        let roomy =
            self.estimate().is_some_and(|known| known.rate >= goal && known.limit != Limit::Cap);
        self.roomy_since = roomy.then(|| self.roomy_since.unwrap_or(now));
        if self.roomy_since.take_if(|since| now > *since + STALE).is_some() {
            (self.transport.estimate, self.reports.estimate) = (None, None);
        }
        let Some(Estimate { rate, .. }) = self.estimate() else {
            self.prober.stop();
            return self.pacer.set_rate(None, now);
        };
        let haste = match self.fed {
            Some(_) if self.prober.climbing => UNFILLED_HASTE,
            Some(_) => MEASURED_HASTE,
            None => GUESSED_HASTE,
        };
        self.pacer.set_rate(Some(rate.max(spent).scaled(haste)), now);
        let ceiling = appetite.ceiling.map_or(Gross::MAX, |(rate, _)| rate);
        let (style, most) = match self.method() {
            Some(Method::TransportCc) if rate < goal && !self.transport.has_rival() => {
                (Style::MEASURED, ceiling.min(goal.scaled(1.2)))
            }
            Some(Method::Remb) if appetite.starved && rate > Gross::ZERO => {
                self.prober.answered(rate, now);
                (Style::SUSTAINED, ceiling)
            }
            _ => return self.prober.stop(),
        };
        if rate.scaled(1.05) < most.scaled(USABLE) && self.transport.queue.is_empty() {
            self.prober.start(style, (rate, most), self.traffic.total(), (now, self.micros(now)));
        }
    }

    /// When the pacer or a probe next has something to send.
    #[inline]
    fn due(&self, now: Instant) -> Option<Instant> {
        earliest([self.pacer.due(now), self.prober.due()])
    }
}
