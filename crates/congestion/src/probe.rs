//! Finds out whether a link has more room, by filling it up to a higher rate for a moment.
//!
//! The filling is padding, so a probe that fails costs no picture and no key frame.

use std::time::{Duration, Instant};

use trestle_wire::Gross;

use crate::sent::{Micros, PacketResult, rate_of};
use crate::transport::USABLE;

/// The wait after a probe that found nothing doubles between these. The longer one bounds how long
/// a link that has recovered goes unused.
const LEAST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(4);

/// Congestion this soon after a rise shows that the probe was wrong, as a short one is behind a
/// shaper that lets bursts through. Each time, probes become twice as long, and from the second
/// time twice as rare.
const REGRET: Duration = Duration::from_secs(8);
const MAX_DOUBT: u32 = 3;

/// A doubt is dropped after this long with no new one.
const DOUBT_MEMORY: Duration = Duration::from_secs(60);

/// Feedback on a probe is not waited for longer than this.
const PATIENCE: Duration = Duration::from_secs(2);

/// Fewer packets than this measure nothing.
const LEAST_PACKETS: u32 = 5;

/// A probe has found room if this share of its rate can be used.
const SUCCESS: f64 = 0.85;

/// How a link is probed.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Style {
    /// Its rate over the estimate: at first, and straight after a success.
    gains: [f64; 2],
    least: Gross,
    length: Duration,
    burst: Duration,
}

impl Style {
    /// The arrival times tell the rate, so a moment is enough, and a failure queues 50 ms.
    pub(crate) const MEASURED: Self = Self {
        gains: [1.5, 2.0],
        least: Gross::kbps(200),
        length: Duration::from_millis(100),
        burst: Duration::from_millis(5),
    };

    /// A receiver raises its REMB slowly, and never far above what it has been getting.
    pub(crate) const SUSTAINED: Self = Self {
        gains: [1.1, 1.1],
        least: Gross::kbps(30),
        length: Duration::from_secs(2),
        burst: Duration::from_millis(20),
    };
}

#[derive(Debug)]
struct Probe {
    rate: Gross,
    /// The estimate before it.
    from: Gross,
    start: Instant,
    end: Instant,
    burst: Duration,
    next_burst: Option<Instant>,
    /// The receiver's count of bytes at the start.
    bytes_before: u64,
    /// The same span, as the log of sent packets counts time.
    sent: (Micros, Micros),
    result: ProbeResult,
}

/// What feedback has said of a probe's packets, from the first that arrived.
#[derive(Debug, Default)]
struct ProbeResult {
    arrivals: Option<(Micros, Micros)>,
    packets: u32,
    lost: u32,
    bytes: u64,
    lost_bytes: u64,
    complete: bool,
}

#[derive(Debug)]
pub(crate) struct Prober {
    probe: Option<Box<Probe>>,
    not_before: Instant,
    wait: Duration,
    climbing: bool,
    last_rise: Option<Instant>,
    /// How many rises were regretted, and when the last was.
    doubt: (u32, Instant),
}

impl Prober {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            probe: None,
            not_before: now,
            wait: LEAST_WAIT,
            climbing: false,
            last_rise: None,
            doubt: (0, now),
        }
    }

    /// Starts a probe from `estimate` towards `most`, if it is time for one.
    pub(crate) fn start(
        &mut self,
        style: Style,
        estimate: Gross,
        most: Gross,
        bytes_before: u64,
        now: Instant,
        micros: Micros,
    ) {
        if self.probe.as_ref().is_some_and(|probe| now > probe.end + PATIENCE) {
            self.conclude(false, now);
        }
        if self.probe.is_some() || now < self.not_before {
            return;
        }
        if now > self.doubt.1 + DOUBT_MEMORY {
            self.doubt = (self.doubt.0.saturating_sub(1), now);
        }
        let length = style.length.max(Style::MEASURED.length * (1 << self.doubt.0));
        self.probe = Some(Box::new(Probe {
            rate: estimate
                .scaled(style.gains[usize::from(self.climbing)])
                .max(style.least)
                .min(most),
            from: estimate,
            start: now,
            end: now + length,
            burst: style.burst,
            next_burst: Some(now),
            bytes_before,
            sent: (micros, micros + length.as_micros() as Micros),
            result: ProbeResult::default(),
        }));
    }

    /// Whether the last probe found room.
    pub(crate) fn is_climbing(&self) -> bool {
        self.climbing
    }

    #[inline]
    pub(crate) fn due(&self) -> Option<Instant> {
        self.probe.as_ref()?.next_burst
    }

    /// If a burst is due, what the receiver's count of bytes should be after it.
    pub(crate) fn burst(&mut self, now: Instant) -> Option<u64> {
        let probe =
            self.probe.as_mut().filter(|probe| probe.next_burst.is_some_and(|at| at <= now))?;
        probe.next_burst = (now < probe.end).then(|| probe.end.min(now + probe.burst));
        let seconds = (now.min(probe.end) + probe.burst - probe.start).as_secs_f64();
        Some(probe.bytes_before + (probe.rate.0 as f64 * seconds / 8.0) as u64)
    }

    #[inline]
    pub(crate) fn observe(&mut self, packet: PacketResult) {
        let Some(probe) = self.probe.as_mut().filter(|probe| packet.sent >= probe.sent.0) else {
            return;
        };
        let result = &mut probe.result;
        result.complete |= packet.sent >= probe.sent.1;
        match (&mut result.arrivals, packet.arrived) {
            _ if packet.sent > probe.sent.1 => {}
            (None, first) => result.arrivals = first.map(|at| (at, at)),
            (Some((_, last)), Some(at)) => {
                *last = at.max(*last);
                (result.packets, result.bytes) =
                    (result.packets + 1, result.bytes + u64::from(packet.size));
            }
            (Some(_), None) => {
                (result.lost, result.lost_bytes) =
                    (result.lost + 1, result.lost_bytes + u64::from(packet.size));
            }
        }
    }

    /// The rate that can be used, once feedback has covered a probe. `tolerated` is the share of so
    /// many packets that the link loses by chance. A receiver that is `quiet` sends nothing after the probe.
    pub(crate) fn measured(
        &mut self,
        tolerated: impl Fn(u32) -> f64,
        quiet: bool,
        now: Instant,
    ) -> Option<Gross> {
        let over = |probe: &&Probe| probe.result.complete || (quiet && probe.next_burst.is_none());
        let Probe { rate: tried, from, result, .. } = self.probe.as_deref().filter(over)?;
        let sent = result.packets + result.lost;
        let by_chance = f64::from(result.lost) <= tolerated(sent) * f64::from(sent);
        let bytes = result.bytes + if by_chance { result.lost_bytes } else { 0 };
        let span = result
            .arrivals
            .filter(|_| result.packets >= LEAST_PACKETS)
            .map(|(first, last)| last - first);
        let rate = span.map(|span| rate_of(bytes, span).min(*tried).scaled(USABLE));
        let found_room = rate.is_some_and(|rate| rate >= tried.scaled(SUCCESS) && rate > *from);
        if rate.is_some_and(|rate| rate > from.scaled(1.1)) {
            self.last_rise = Some(now);
        }
        self.conclude(found_room, now);
        rate
    }

    /// Judges a sustained probe that has run out by the receiver's estimate.
    pub(crate) fn answered(&mut self, remb: Gross, now: Instant) {
        match self.probe.as_deref() {
            Some(probe) if remb < probe.from.scaled(0.95) => self.conclude(false, now),
            Some(probe) if probe.next_burst.is_none() => {
                self.conclude(remb > probe.from.scaled(1.03), now)
            }
            _ => {}
        }
    }

    fn conclude(&mut self, found_room: bool, now: Instant) {
        (self.probe, self.climbing) = (None, found_room);
        (self.not_before, self.wait) = match found_room {
            true => (now, LEAST_WAIT),
            false => (
                now + self.wait * (1 << self.doubt.0.saturating_sub(1)),
                LONGEST_WAIT.min(self.wait * 2),
            ),
        };
    }

    /// The estimate was cut.
    pub(crate) fn back_off(&mut self, now: Instant) {
        if self.last_rise.take().is_some_and(|at| now < at + REGRET) {
            self.doubt = (MAX_DOUBT.min(self.doubt.0 + 1), now);
        }
        self.wait = if self.doubt.0 > 0 { LONGEST_WAIT } else { LEAST_WAIT };
        self.conclude(false, now);
    }

    /// Nothing more is wanted.
    pub(crate) fn stop(&mut self) {
        self.probe = None;
    }
}
