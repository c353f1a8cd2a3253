//! When each frame of one stream was captured, in the recorder's seconds.
//!
//! Sender reports say so. Without them the quickest packets do, since delay only ever adds. Either way
//! every timestamp is checked against its arrival, so that a jump moves nothing far.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use trestle_wire::payload::{Codec, Kind};

/// From capture to arrival. It is negative where a sender's reports run ahead of its media.
const PLAUSIBLE_DELAY: RangeInclusive<f64> = -2.0..=5.0;

/// A frame that comes this much sooner than the quickest before it has a timestamp that jumped ahead.
const MAX_EARLINESS: f64 = 0.15;

/// A frame that is this much later than the one before has a timestamp that stood still or jumped back.
/// It is more than the wait for a retransmission.
const MAX_DELAY_STEP: f64 = 1.0;

/// How far B-frames take the timestamp back.
const MAX_REORDERING: f64 = 0.5;

/// Over a longer pause, clocks drift too far apart to carry on from the frame before.
const MAX_PAUSE: f64 = 30.0;

/// The least delay is taken over this long: enough for a quick packet, and for only 1 ms of drift.
const WINDOW: f64 = 5.0;

/// Reports come every 5 s at least. After three have failed, arrival takes over.
const REPORT_LIFETIME: f64 = 20.0;

/// More than come while a frame waits in its queue.
const MAX_REPORTS: usize = 16;

/// An RTP timestamp and a time: of capture in a report, of arrival for a frame.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stamp {
    pub(crate) timestamp: u32,
    pub(crate) time: f64,
}

/// A frame's place in time, and all that the next one is judged by.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Placement {
    captured: Stamp,
    delay: f64,
    /// The delay of the quickest recent frames.
    least_delay: f64,
    window_end: f64,
    least_in_window: f64,
    /// The time of the last report that was looked at, and until when reports set the time.
    last_report: f64,
    reported_until: f64,
}

impl Placement {
    fn first(frame: Stamp) -> Self {
        Self {
            captured: frame,
            delay: 0.0,
            least_delay: 0.0,
            window_end: frame.time + WINDOW,
            least_in_window: 0.0,
            last_report: f64::NEG_INFINITY,
            reported_until: f64::NEG_INFINITY,
        }
    }

    pub(crate) fn time(&self) -> f64 {
        self.captured.time
    }

    /// Moves to another opinion of the same frame's delay.
    fn rebase(&mut self, delay: f64) {
        let change = delay - self.delay;
        self.least_delay += change;
        self.least_in_window += change;
        self.delay = delay;
    }

    /// Follows the least delay: by measuring it while reports set the time, and else by holding it still.
    fn follow_arrival(&mut self, arrived: f64) {
        self.least_in_window = self.least_in_window.min(self.delay);
        let (before, window_ends) = (self.least_delay, arrived >= self.window_end);
        self.least_delay = if window_ends { self.least_in_window } else { before.min(self.delay) };
        if arrived >= self.reported_until {
            self.rebase(self.delay + before - self.least_delay);
        }
        self.least_delay = self.least_delay.clamp(*PLAUSIBLE_DELAY.start(), *PLAUSIBLE_DELAY.end());
        if window_ends {
            (self.window_end, self.least_in_window) = (arrived + WINDOW, self.delay);
        }
    }
}

#[derive(Debug)]
pub(crate) struct Clock {
    rate: f64,
    max_reordering: f64,
    reports: VecDeque<Stamp>,
    last: Option<Placement>,
}

impl Clock {
    pub(crate) fn new(kind: Kind) -> Self {
        let (codec, max_reordering) =
            if kind == Kind::Audio { (Codec::Opus, 0.0) } else { (Codec::Vp8, MAX_REORDERING) };
        Self {
            rate: codec.clock_rate().into(),
            max_reordering,
            reports: VecDeque::new(),
            last: None,
        }
    }

    pub(crate) fn report(&mut self, report: Stamp) {
        if self.reports.len() == MAX_REPORTS {
            self.reports.pop_front();
        }
        self.reports.push_back(report);
    }

    /// From the last frame's capture to its arrival.
    pub(crate) fn delay(&self) -> f64 {
        self.last.map_or(0.0, |last| last.delay)
    }

    /// Where the next frame belongs, by what is known so far. A `key_frame` may be the first of another
    /// sender, whose path is shorter.
    pub(crate) fn place(&self, frame: Stamp, key_frame: bool) -> Placement {
        let last = self.last.unwrap_or(Placement::first(frame));
        let step = self.seconds(last.captured, frame);
        let mut next = Placement { delay: frame.time - (last.time() + step), ..last };
        let least_delay = if key_frame { last.least_delay.min(0.0) } else { last.least_delay };
        let jumped = !(-self.max_reordering..MAX_PAUSE).contains(&step)
            || !PLAUSIBLE_DELAY.contains(&next.delay)
            || next.delay < least_delay - MAX_EARLINESS
            || next.delay > last.delay + MAX_DELAY_STEP;
        if jumped {
            next.delay = last.least_delay;
            (next.window_end, next.least_in_window) = (frame.time + WINDOW, next.delay);
            next.reported_until = next.reported_until.min(frame.time);
        }
        if let Some(report) = self.report_for(frame, &last) {
            next.last_report = report.time;
            let delay = frame.time - (report.time + self.seconds(report, frame));
            // At a jump, the report may be from either side of it.
            let fits = !jumped || (delay - next.delay).abs() < MAX_EARLINESS;
            if fits && PLAUSIBLE_DELAY.contains(&delay) {
                next.rebase(delay);
                next.reported_until = frame.time + REPORT_LIFETIME;
            }
        }
        next.follow_arrival(frame.time);
        next.captured = Stamp { timestamp: frame.timestamp, time: frame.time - next.delay };
        next
    }

    /// Moves on to the frame after this one.
    pub(crate) fn advance(&mut self, placement: Placement) {
        self.last = Some(placement);
    }

    /// The newest report from before the frame, unless it has been used. A stream that has had none
    /// takes a later one, so that its start is right too.
    fn report_for(&self, frame: Stamp, last: &Placement) -> Option<Stamp> {
        let before = self.reports.iter().rfind(|report| report.time <= frame.time);
        let later = self.reports.front().filter(|_| last.reported_until.is_infinite());
        let is_new = |report: &Stamp| report.time != last.last_report;
        before.or(later).copied().filter(is_new).filter(|it| frame.time - it.time < REPORT_LIFETIME)
    }

    fn seconds(&self, from: Stamp, to: Stamp) -> f64 {
        f64::from(to.timestamp.wrapping_sub(from.timestamp) as i32) / self.rate
    }
}
