//! The narrow part of a path: a drop-tail queue, which a TCP download may share.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// IP, UDP and the SRTP tag.
pub(crate) const OVERHEAD: usize = 44;

const SEGMENT: usize = 1500;

/// A packet of the bridge's that came to the queue.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Passage {
    pub(crate) at: Instant,
    pub(crate) size: usize,
    /// `None` if it was dropped.
    pub(crate) wait: Option<Duration>,
}

/// Slow start, congestion avoidance, and one halving for the losses of each window.
struct Reno {
    rtt: Duration,
    window: f64,
    threshold: f64,
    /// When the fate of each segment in flight will be known, when it was sent, and whether it came.
    flight: VecDeque<(Instant, Instant, bool)>,
    halved: Option<Instant>,
}

pub(crate) struct Bottleneck {
    /// In bit/s.
    pub(crate) rate: u64,
    /// The longest wait.
    pub(crate) buffer: Duration,
    /// What a token bucket lets through at once after an idle time.
    pub(crate) burst_bytes: usize,
    free_at: Option<Instant>,
    reno: Option<Reno>,
    pub(crate) passages: Vec<Passage>,
    /// When each of the download's segments got through.
    pub(crate) downloaded: Vec<(Instant, usize)>,
}

impl Bottleneck {
    pub(crate) fn new(rate: u64, buffer: Duration) -> Self {
        Self {
            rate,
            buffer,
            burst_bytes: 0,
            free_at: None,
            reno: None,
            passages: Vec::new(),
            downloaded: Vec::new(),
        }
    }

    pub(crate) fn start_download(&mut self, rtt: Duration, now: Instant) {
        let flight = VecDeque::from([(now, now, true)]);
        self.reno = Some(Reno { rtt, window: 3.0, threshold: f64::MAX, flight, halved: None });
    }

    pub(crate) fn stop_download(&mut self) {
        self.reno = None;
    }

    /// Lets nothing through for a while, as a radio link does.
    pub(crate) fn stall(&mut self, span: Duration, now: Instant) {
        self.free_at = Some(now + span);
    }

    fn time_for(&self, bytes: usize) -> Duration {
        Duration::from_secs_f64(bytes as f64 * 8.0 / self.rate as f64)
    }

    fn enqueue(&mut self, size: usize, now: Instant) -> Option<Instant> {
        let start = self.free_at.unwrap_or(now).max(now - self.time_for(self.burst_bytes));
        let end = Some(start + self.time_for(size)).filter(|_| start <= now + self.buffer)?;
        self.free_at = Some(end);
        Some(end.max(now))
    }

    /// When a datagram will be through, unless it is dropped.
    pub(super) fn pass(&mut self, len: usize, now: Instant) -> Option<Instant> {
        let size = len + OVERHEAD;
        let through = self.enqueue(size, now);
        self.passages.push(Passage { at: now, size, wait: through.map(|at| at - now) });
        through
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.reno.as_ref()?.flight.front().map(|(at, ..)| *at)
    }

    pub(super) fn advance(&mut self, now: Instant) {
        let Some(mut reno) = self.reno.take() else { return };
        while let Some(&(_, sent, came)) = reno.flight.front().filter(|(at, ..)| *at <= now) {
            reno.flight.pop_front();
            if came {
                reno.window += if reno.window < reno.threshold { 1.0 } else { 1.0 / reno.window };
            } else if reno.halved.is_none_or(|at| sent > at) {
                reno.threshold = (reno.window / 2.0).max(2.0);
                (reno.window, reno.halved) = (reno.threshold, Some(now));
            }
            while (reno.flight.len() as f64) < reno.window.floor() {
                let through = self.enqueue(SEGMENT, now);
                self.downloaded.extend(through.map(|at| (at, SEGMENT)));
                let known = through.or(self.free_at).unwrap_or(now) + reno.rtt;
                reno.flight.push_back((known, now, through.is_some()));
            }
        }
        self.reno = Some(reno);
    }
}
