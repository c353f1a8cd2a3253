//! The round-trip time to a peer (RFC 3550 section 6.4.1).

use std::time::Duration;

use trestle_wire::NtpTime;

/// Assumed until a report tells better. A peer that only sends, without RFC 3611, never tells.
const ASSUMED: Duration = Duration::from_millis(100);

/// A longer round trip is a broken report, not a link that anyone can talk over.
const LONGEST: f64 = 5.0;

/// The fields count in 1/65536 s, and a peer's timer may be coarser than that.
const ROUNDING: f64 = 0.01;

/// A key frame costs about ten ordinary frames, and every receiver of the encoding pays for it.
const MIN_KEY_FRAME_GAP: Duration = Duration::from_millis(500);

/// A smoothed round-trip time.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Rtt(Option<Duration>);

impl Rtt {
    /// Takes a report's LSR and DLSR, or the same fields of RFC 3611's DLRR.
    pub fn sample(&mut self, now: NtpTime, echoed: u32, held: u32) {
        let units = now.compact().wrapping_sub(echoed).wrapping_sub(held) as i32;
        let seconds = f64::from(units) / 65536.0;
        if echoed != 0 && (-ROUNDING..LONGEST).contains(&seconds) {
            let sample = Duration::from_secs_f64(seconds.max(0.0));
            self.0 = Some(self.0.map_or(sample, |smoothed| (smoothed * 3 + sample) / 4));
        }
    }

    /// `None` until a report has told it.
    pub fn measured(self) -> Option<Duration> {
        self.0
    }

    /// The measured one, or else an assumed one.
    pub fn get(self) -> Duration {
        self.0.unwrap_or(ASSUMED)
    }

    /// The time after which a command has had its effect, and may be given again.
    pub(crate) fn command_gap(self) -> Duration {
        (self.get() * 2).max(MIN_KEY_FRAME_GAP)
    }
}
