//! When RTCP may be sent (RFC 3550 section 6.3, RFC 4585 section 3.5).
//!
//! A session here has two members, so T_dither_max is zero and both share the RTCP bandwidth.
//! That bandwidth allows a packet every T_rr, which for video is a few tens of milliseconds. Most of
//! those regular packets would hold no feedback, and are suppressed as by `trr-int`. No timer runs
//! for them: the schedule is rolled forward when there is something to send.

use std::time::{Duration, Instant};

use trestle_wire::Bitrate;
use trestle_wire::payload::Kind;
use trestle_wire::sdp::Bandwidth;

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

/// Reports go at multiples of this, so that one wake-up serves many sessions.
const REPORT_GRID: Duration = Duration::from_millis(40);

/// The RTCP schedule of one RTP session.
#[derive(Debug)]
#[non_exhaustive]
pub struct Timing {
    /// In bit/s. Zero turns RTCP off (RFC 3556 section 2).
    bandwidth: f64,
    report_interval: Duration,
    /// The running average of this end's packets, with lower-layer headers. Leaving the peer's out keeps
    /// this end to its half of the bandwidth whatever the peer sends.
    average_size: f64,
    overhead: f64,
    /// The time of the next regular packet, `tn`.
    next_regular: Instant,
    allow_early: bool,
    next_report: Instant,
}

impl Timing {
    /// What an m-line with these `b=` lines adds to its session's bandwidth.
    pub fn session_bandwidth(kind: Kind, lines: Bandwidth) -> Bitrate {
        lines.limit().unwrap_or(match kind {
            Kind::Audio => AUDIO_BANDWIDTH,
            Kind::Video => VIDEO_BANDWIDTH,
        })
    }

    /// For a `session` of this bandwidth, whose `lines` may state RTCP's own (RFC 3556), and whose packets
    /// have `overhead` bytes of lower-layer headers. `trr_int` is `None` under AVP, and zero under AVPF
    /// where the offer gives none.
    pub fn new(
        session: Bitrate,
        lines: Bandwidth,
        trr_int: Option<Duration>,
        overhead: u16,
        now: Instant,
    ) -> Self {
        let session = session.0 as f64;
        let stated =
            |rate: Option<Bitrate>, default: f64| rate.map_or(default, |rate| rate.0 as f64);
        let report_interval = trr_int
            .unwrap_or_else(|| AVP_MINIMUM.min(Duration::from_secs_f64(360_000.0 / session)));
        Self {
            bandwidth: stated(lines.rtcp_senders, session * RTCP_SHARE * 0.25)
                + stated(lines.rtcp_receivers, session * RTCP_SHARE * 0.75),
            report_interval: report_interval.max(REPORT_INTERVAL),
            average_size: 100.0,
            overhead: overhead.into(),
            next_regular: now,
            allow_early: true,
            next_report: now + REPORT_INTERVAL / 2,
        }
    }

    /// When to send next, given when feedback is next due.
    pub fn due(&self, feedback: Option<Instant>) -> Option<Instant> {
        let wanted = feedback.map_or(self.next_report, |at| at.min(self.next_report));
        let allowed = if self.allow_early { wanted } else { wanted.max(self.next_regular) };
        (self.bandwidth > 0.0).then_some(allowed)
    }

    /// Whether a packet that is sent now is to be a regular report.
    pub fn is_report_due(&self, now: Instant) -> bool {
        self.next_report <= now
    }

    /// Takes the length of a packet that was sent.
    pub fn count(&mut self, datagram_len: usize) {
        self.average_size += (datagram_len as f64 + self.overhead - self.average_size) / 16.0;
    }

    /// Notes that a packet went out now. Returns whether it was a regular one rather than early.
    /// `epoch` is where the grid starts.
    pub fn sent(&mut self, epoch: Instant, now: Instant, rng: &mut fastrand::Rng) -> bool {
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
