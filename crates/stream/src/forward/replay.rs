//! Fast motion through a stream's backlog, from its key frame up to live.
//!
//! Each frame goes under the timestamp of the moment at which it is sent. A receiver then sees a punctual
//! stream with a high frame rate. Under their own timestamps, the frames would look seconds early to its
//! jitter buffer, which would hold them back and be slow to recover. Sender reports hold throughout.

use std::time::{Duration, Instant};

/// How long after it has caught up a retransmission may still need the timestamp of a replayed frame.
const AFTERMATH: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy)]
struct Schedule {
    /// In seconds after the key frame went out: when it speeds up, and when it is live.
    from: f64,
    until: f64,
}

/// A route's way from an old key frame to live. It keeps its sender's own pace until [`Self::run`] is called.
#[derive(Debug)]
#[non_exhaustive]
pub struct Replay {
    began: Instant,
    /// The incoming timestamps of the key frame, and of live when it began.
    key: u32,
    live: u32,
    clock_rate: f64,
    frame_time: Duration,
    schedule: Option<Schedule>,
}

impl Replay {
    /// `step` is from the key frame's timestamp to the next frame's.
    pub(super) fn new(key: u32, step: u32, live: u32, clock_rate: u32, now: Instant) -> Self {
        let frame_time = Duration::from_secs(step.into()) / clock_rate;
        Self { began: now, key, live, clock_rate: clock_rate.into(), frame_time, schedule: None }
    }

    /// The time between its first two frames.
    pub fn frame_time(&self) -> Duration {
        self.frame_time
    }

    /// When the key frame went out.
    pub fn began(&self) -> Instant {
        self.began
    }

    /// Whether it has sped up.
    pub fn is_running(&self) -> bool {
        self.schedule.is_some()
    }

    /// Speeds it up, so as to be live after `length`.
    pub fn run(&mut self, length: Duration, now: Instant) {
        let from = (now - self.began).as_secs_f64();
        self.schedule = Some(Schedule { from, until: from + length.as_secs_f64() });
    }

    fn seconds_after_key(&self, timestamp: u32) -> f64 {
        f64::from(timestamp.wrapping_sub(self.key) as i32) / self.clock_rate
    }

    /// How long after the key frame an incoming timestamp is sent; `None` once that is as it comes.
    fn delay(&self, timestamp: u32) -> Option<f64> {
        let position = self.seconds_after_key(timestamp).max(0.0);
        let Some(Schedule { from, until }) = self.schedule.filter(|it| position > it.from) else {
            return Some(position);
        };
        let end = self.seconds_after_key(self.live) + until;
        (position < end).then(|| from + (until - from) * (position - from) / (end - from))
    }

    /// When a frame is to be sent, unless it is live.
    pub fn due(&self, timestamp: u32) -> Option<Instant> {
        self.delay(timestamp).map(|seconds| self.began + Duration::from_secs_f64(seconds))
    }

    /// The timestamp of live when a frame is sent.
    pub(super) fn shifted(&self, timestamp: u32) -> u32 {
        let shift =
            |seconds: f64| self.live.wrapping_add((seconds * self.clock_rate).round() as u32);
        self.delay(timestamp).map_or(timestamp, shift)
    }

    pub(super) fn is_over(&self, last: u32, now: Instant) -> bool {
        let end = self.schedule.map(|it| self.began + Duration::from_secs_f64(it.until));
        end.is_some_and(|end| now > end + AFTERMATH) && self.delay(last).is_none()
    }
}
