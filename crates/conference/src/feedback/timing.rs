//! When RTCP may be sent (RFC 3550 section 6.3, RFC 4585 section 3.5).
//!
//! A leg is a session of two members, so T_dither_max is zero and both share the RTCP bandwidth.
//! That bandwidth allows a packet every T_rr, which for video is a few tens of milliseconds. Most of
//! those regular packets would hold no feedback, and are suppressed as by `trr-int`. No timer runs
//! for them: the schedule is rolled forward when there is something to send.

use std::time::{Duration, Instant};

use trestle_wire::Bitrate;
use trestle_wire::payload::Kind;

use crate::terms::LineTerms;

/// The session bandwidth that is assumed for an m-line with no `b=`.
const VIDEO_BANDWIDTH: Bitrate = Bitrate::kbps(2000);
const AUDIO_BANDWIDTH: Bitrate = Bitrate::kbps(80);

/// RTCP's share of the session bandwidth (RFC 3550 section 6.2).
const RTCP_SHARE: f64 = 0.05;

/// Reports often enough for round-trip time and lip sync, as browsers do.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// The fixed minimum of RFC 3550 section 6.2, where the reduced one is not lower.
const AVP_MINIMUM: Duration = Duration::from_secs(5);

/// Bounds in seconds on the interval, whatever bandwidth an offer states.
const SHORTEST_INTERVAL: f64 = 0.002;
const LONGEST_INTERVAL: f64 = 3600.0;

/// A timer that fires this late still counts as on time.
const LATENESS: Duration = Duration::from_millis(5);

/// Reports go at multiples of this, so that one waking serves many legs.
const REPORT_GRID: Duration = Duration::from_millis(40);

#[derive(Debug)]
pub(super) struct Timing {
    /// In bit/s. Zero turns RTCP off (RFC 3556 section 2).
    bandwidth: f64,
    report_interval: Duration,
    /// The running average of the bridge's own packets, with lower-layer headers. Leaving the peer's
    /// out keeps the bridge to its half of the bandwidth whatever the peer sends.
    average_size: f64,
    overhead: f64,
    /// The time of the next regular packet, `tn`.
    next_regular: Instant,
    allow_early: bool,
    next_report: Instant,
}

impl Timing {
    /// For the session of `lines`, the first of which owns it.
    pub(super) fn new(lines: &[&LineTerms], now: Instant) -> Self {
        let nominal = |line: &&LineTerms| match line.kind {
            Kind::Audio => line.bandwidth.limit().unwrap_or(AUDIO_BANDWIDTH),
            Kind::Video => line.bandwidth.limit().unwrap_or(VIDEO_BANDWIDTH),
        };
        let (session, owner) = (lines.iter().map(nominal).sum::<Bitrate>().0 as f64, lines[0]);
        let stated =
            |rate: Option<Bitrate>, default: f64| rate.map_or(default, |rate| rate.0 as f64);
        let report_interval = if owner.early_feedback {
            owner.formats[0].feedback.trr_int.unwrap_or_default()
        } else {
            AVP_MINIMUM.min(Duration::from_secs_f64(360_000.0 / session))
        };
        Self {
            bandwidth: stated(owner.bandwidth.rtcp_senders, session * RTCP_SHARE * 0.25)
                + stated(owner.bandwidth.rtcp_receivers, session * RTCP_SHARE * 0.75),
            report_interval: report_interval.max(REPORT_INTERVAL),
            average_size: 100.0,
            overhead: owner.overhead.into(),
            next_regular: now,
            allow_early: true,
            next_report: now + REPORT_INTERVAL / 2,
        }
    }

    /// When to send next, given when feedback is next due.
    pub(super) fn due(&self, feedback: Option<Instant>) -> Option<Instant> {
        let wanted = feedback.map_or(self.next_report, |at| at.min(self.next_report));
        let allowed = if self.allow_early { wanted } else { wanted.max(self.next_regular) };
        (self.bandwidth > 0.0).then_some(allowed)
    }

    pub(super) fn is_report_due(&self, now: Instant) -> bool {
        self.next_report <= now
    }

    pub(super) fn count(&mut self, datagram_len: usize) {
        self.average_size += (datagram_len as f64 + self.overhead - self.average_size) / 16.0;
    }

    /// Notes that a packet went out now. Returns whether it was a regular one rather than early.
    /// `epoch` is where the grid starts.
    pub(super) fn sent(
        &mut self,
        (epoch, now): (Instant, Instant),
        rng: &mut fastrand::Rng,
    ) -> bool {
        let mut spread = |interval: Duration| interval.mul_f64(0.5 + rng.f64());
        let seconds = 2.0 * self.average_size * 8.0 / self.bandwidth;
        let interval =
            spread(Duration::from_secs_f64(seconds.clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL)));
        let reporting = self.is_report_due(now);
        if reporting {
            let at = now + spread(self.report_interval).max(interval);
            let micros = at.saturating_duration_since(epoch).as_micros();
            let on_grid = epoch
                + Duration::from_micros(micros.next_multiple_of(REPORT_GRID.as_micros()) as u64);
            let latest = now + self.report_interval.mul_f64(1.5);
            self.next_report = if on_grid <= latest { on_grid } else { at };
        }
        let regular = reporting
            || (self.next_regular..=self.next_regular + LATENESS).contains(&now)
                && !self.allow_early;
        // An early packet takes the place of the next regular one, which is on average half an
        // interval away if the schedule has been running idle.
        self.next_regular = match regular {
            true => now + interval,
            false if now < self.next_regular => self.next_regular + interval,
            false => now + interval.mul_f64(1.5),
        };
        self.allow_early = regular;
        regular
    }
}
