//! How fast a slot may replay a backlog on its link, and when it has to give up.
//!
//! A replay begins at its sender's own pace. Where there is transport-wide feedback, the packets of its key
//! frame measure the link before it speeds up.

use std::time::{Duration, Instant};

use trestle_congestion::Downlink;
use trestle_stream::{Backlog, Replay};
use trestle_wire::Gross;

/// A backlog takes this many times less to replay than it took to come, which decoders keep up with.
const SPEED: f64 = 5.0;

/// The time to catch up where the link allows, and the most that a slower link is given. With the wait
/// for feedback and a jitter buffer, a browser is live in three seconds.
const USUAL_LENGTH: Duration = Duration::from_millis(1800);
const MAX_LENGTH: Duration = Duration::from_millis(2200);
const LEAST_LENGTH: Duration = Duration::from_millis(20);

/// Browsers send transport-wide feedback ten times a second. One that is further away is not waited for.
const FEEDBACK_PATIENCE: Duration = Duration::from_millis(250);

/// ffmpeg takes a stream's frame rate from its first 21 frames, and would then repeat every live frame to
/// fill a rate that it took from fast motion.
const PROBED_FRAMES: u32 = 24;

/// The share of a link's spare rate that a replay takes, so that audio meets no queue.
const SHARE_OF_SPARE: f64 = 0.85;

/// The pacer can make up for a link that lacks this share of a replay's rate.
const TOLERATED_LACK: f64 = 0.25;

/// What a replay has to make up.
#[derive(Debug, Clone, Copy)]
pub(super) struct Lag {
    time: Duration,
    bits: f64,
}

impl Lag {
    /// For one that `began` then, and has kept its sender's pace since.
    pub(super) fn of(backlog: Backlog, began: Instant, now: Instant) -> Self {
        let (time, age) = (began - backlog.seen, (now - backlog.seen).max(LEAST_LENGTH));
        Self { time, bits: backlog.bytes as f64 * 8.0 * time.div_duration_f64(age) }
    }

    /// How long that would take. `None` if the link has no room for it.
    pub(super) fn length(self, link: &Downlink, now: Instant) -> Option<Duration> {
        let usual = self.time.div_f64(SPEED).clamp(LEAST_LENGTH, USUAL_LENGTH);
        let seconds = |spare: Gross| self.bits / (spare.0 as f64 * SHARE_OF_SPARE).max(1.0);
        let [at_worst, at_best] = link.spare_rates(now).map(|spare| spare.map_or(0.0, seconds));
        let most = MAX_LENGTH.as_secs_f64();
        (at_best <= most).then(|| usual.max(Duration::from_secs_f64(at_worst.min(most))))
    }
}

/// What is known of a replay's receiver.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Receiver {
    Browser,
    Plain,
    /// It has yet to open its port, and will then probe whatever comes.
    Absent,
}

/// Speeds a replay up once its receiver and link allow. Returns whether it can go on.
pub(super) fn steer(
    replay: &mut Replay,
    backlog: Option<Backlog>,
    receiver: Receiver,
    link: &mut Downlink,
    now: Instant,
) -> bool {
    if replay.is_running() {
        return !link.is_overbooked(TOLERATED_LACK, now);
    }
    let probed = if receiver == Receiver::Plain { PROBED_FRAMES } else { 0 };
    let (age, lead_in) = (now - replay.began(), replay.frame_time() * probed);
    // The backlog is away for a moment while a packet of it is being retransmitted.
    let is_unsure = link.awaits_train() || backlog.is_none();
    if receiver == Receiver::Absent
        || age < lead_in
        || (is_unsure && age < lead_in + FEEDBACK_PATIENCE)
    {
        return true;
    }
    let lag = backlog.map(|backlog| Lag::of(backlog, replay.began(), now));
    let Some((lag, length)) = lag.and_then(|lag| Some((lag, lag.length(link, now)?))) else {
        return false;
    };
    link.book(Gross::bps((lag.bits / length.as_secs_f64()) as u64), length, now);
    replay.run(length, now);
    true
}
