//! Where a slot's numbers stand between one stream and the next, so that they run on unbroken.

use std::time::Instant;

use trestle_wire::NtpTime;
use trestle_wire::payload::{Codec, Indices, Kind};

/// Sender reports that disagree with arrival times by more seconds than this are not believed.
const MAX_CAPTURE_SKEW: f64 = 0.5;

/// Half of what a receiver reads as a step forward, however long the slot was idle.
const MAX_STEP: f64 = (1u32 << 30) as f64;

/// When a frame was made, as well as the bridge knows.
#[derive(Debug, Clone, Copy)]
pub(super) struct Moment {
    pub(super) arrived: Instant,
    pub(super) captured: Option<NtpTime>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Handover {
    /// The sequence number of the next packet, with its wraps.
    pub(super) next_index: u64,
    /// The timestamp and indices of the last frame.
    pub(super) timestamp: u32,
    pub(super) indices: Indices,
    pub(super) last_frame: Option<Moment>,
}

impl Handover {
    /// The sequence number starts in the lower half, so that an SRTP receiver that misses the first
    /// packets cannot misjudge the rollover counter.
    pub(super) fn random(rng: &mut fastrand::Rng) -> Self {
        Self {
            next_index: rng.u64(1..1 << 15),
            timestamp: rng.u32(..),
            indices: Indices { picture: rng.u16(..), base: rng.u8(..), key: rng.u8(..) },
            last_frame: None,
        }
    }

    /// The timestamp of a new stream's first frame: as far after the last frame as it was captured,
    /// which keeps the slot's clock straight, and in any case after it.
    pub(super) fn next_timestamp(&self, first: Moment, codec: Codec) -> u32 {
        let Some(last) = self.last_frame else { return self.timestamp };
        let by_arrival = first.arrived.saturating_duration_since(last.arrived).as_secs_f64();
        let by_capture = first.captured.zip(last.captured).map(|(new, old)| new.seconds_since(old));
        let seconds = by_capture.filter(|seconds| (seconds - by_arrival).abs() < MAX_CAPTURE_SKEW);
        let least = match codec.kind() {
            // The usual length of a packet, so that two speakers do not overlap.
            Kind::Audio => 0.020,
            // Players keep time in milliseconds.
            Kind::Video => 0.001,
        };
        let ticks = seconds.unwrap_or(by_arrival).max(least) * f64::from(codec.clock_rate());
        self.timestamp.wrapping_add(ticks.min(MAX_STEP) as u32)
    }
}
