//! How fast a slot may replay a backlog on its link, and when it has to give up.
//!
//! The key frame goes first, as it would at any start. Where there is transport-wide feedback, its packets
//! measure the link before the rest follows.

use std::time::{Duration, Instant};

use trestle_congestion::Downlink;
use trestle_stream::{Backlog, Replay};
use trestle_wire::Gross;

/// A backlog takes this many times less to replay than it took to come, which decoders keep up with.
const SPEED: f64 = 5.0;

/// The time to catch up where the link allows, and the most that a slower link is given. With the wait
/// for feedback and a jitter buffer, the viewer is live in three seconds.
const USUAL_LENGTH: Duration = Duration::from_millis(1800);
const MAX_LENGTH: Duration = Duration::from_millis(2200);

/// Browsers send transport-wide feedback ten times a second. One that is further away is not waited for.
const FEEDBACK_PATIENCE: Duration = Duration::from_millis(250);
const FEEDBACK_POLL: Duration = Duration::from_millis(20);

/// The share of a link's spare rate that a replay takes, so that audio meets no queue.
const SHARE_OF_SPARE: f64 = 0.85;

/// The pacer can make up for a link that lacks this share of a replay's rate.
const TOLERATED_LACK: f64 = 0.25;

fn bits(backlog: Backlog) -> f64 {
    backlog.bytes as f64 * 8.0
}

/// How long the replay of a backlog would take. `None` if the link has no room for it.
pub(super) fn length(backlog: Backlog, link: &Downlink, now: Instant) -> Option<Duration> {
    let usual = USUAL_LENGTH.min((now - backlog.seen).div_f64(SPEED)).max(FEEDBACK_POLL);
    let seconds = |spare: Gross| bits(backlog) / (spare.0 as f64 * SHARE_OF_SPARE).max(1.0);
    let [at_worst, at_best] = link.spare_rates(now).map(|spare| spare.map_or(0.0, seconds));
    let most = MAX_LENGTH.as_secs_f64();
    (at_best <= most).then(|| usual.max(Duration::from_secs_f64(at_worst.min(most))))
}

/// Runs a replay once the link is known. Returns whether it can go on.
pub(super) fn steer(
    replay: &mut Replay,
    backlog: Option<Backlog>,
    link: &mut Downlink,
    now: Instant,
) -> bool {
    if replay.is_running() {
        return !link.is_overbooked(TOLERATED_LACK, now);
    }
    // The backlog is away for a moment while a packet of it is being retransmitted.
    if (link.awaits_train() || backlog.is_none()) && now < replay.began() + FEEDBACK_PATIENCE {
        link.wake_at(now + FEEDBACK_POLL);
        return true;
    }
    let planned = backlog.and_then(|backlog| Some((backlog, length(backlog, link, now)?)));
    let Some((backlog, length)) = planned else { return false };
    link.book(Gross::bps((bits(backlog) / length.as_secs_f64()) as u64), length, now);
    replay.run(length, now);
    true
}
