//! Where an outgoing stream's numbers stand between two routes, so that they run on unbroken.

use std::time::Instant;

use trestle_wire::NtpTime;
use trestle_wire::payload::{Codec, Indices, Kind, RunningNumbers};

/// Sender reports that disagree with arrival times by more seconds than this are not believed.
const MAX_CAPTURE_SKEW: f64 = 0.5;

/// Half of what a receiver reads as a step forward, however long the stream was idle.
const MAX_STEP: f64 = (1u32 << 30) as f64;

/// When a frame was made, as well as is known.
#[derive(Debug, Clone, Copy)]
pub(super) struct Moment {
    pub(super) arrived: Instant,
    pub(super) captured: Option<NtpTime>,
}

/// The sequence number, timestamp and running numbers from which an outgoing stream goes on.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Handover {
    next_index: u64,
    /// Of the last frame.
    timestamp: u32,
    indices: Indices,
    last_frame: Option<Moment>,
}

impl Handover {
    /// For a stream whose first packet is to have these numbers.
    pub fn new(sequence_number: u16, timestamp: u32) -> Self {
        let next_index = sequence_number.into();
        Self { next_index, timestamp, indices: Indices::default(), last_frame: None }
    }

    /// For a stream that starts at random numbers (RFC 3550 section 5.1). The sequence number is in the
    /// lower half, so that an SRTP receiver that misses the first packets cannot misjudge the rollover counter.
    pub fn random(rng: &mut fastrand::Rng) -> Self {
        Self {
            next_index: rng.u64(1..1 << 15),
            timestamp: rng.u32(..),
            indices: Indices { picture: rng.u16(..), base: rng.u8(..), key: rng.u8(..) },
            last_frame: None,
        }
    }

    /// The sequence number of the next packet, with its wraps.
    pub fn next_index(&self) -> u64 {
        self.next_index
    }

    /// The timestamp of the last frame.
    pub fn timestamp(&self) -> u32 {
        self.timestamp
    }

    /// The timestamp for a frame that is of no route, and is made `at` this time.
    pub fn timestamp_at(&self, at: Instant, codec: Codec) -> u32 {
        self.next_timestamp(Moment { arrived: at, captured: None }, codec)
    }

    /// Takes a sequence number for a packet that is of no route.
    pub fn take_index(&mut self) -> u64 {
        self.next_index += 1;
        self.next_index - 1
    }

    /// Notes that a frame which is of no route was made `at` this time.
    pub fn note_frame(&mut self, timestamp: u32, at: Instant) {
        (self.timestamp, self.last_frame) =
            (timestamp, Some(Moment { arrived: at, captured: None }));
    }

    /// Goes on from where an earlier run would be `now`.
    pub fn resume(&mut self, sequence_number: u16, timestamp: u32, now: Instant) {
        self.next_index = sequence_number.into();
        self.note_frame(timestamp, now);
    }

    pub(super) fn indices(&self) -> Indices {
        self.indices
    }

    pub(super) fn skip_to(&mut self, next_index: u64) {
        self.next_index = next_index;
    }

    /// Notes the last frame of a route.
    pub(super) fn end_with(&mut self, timestamp: u32, numbers: RunningNumbers, made: Moment) {
        let before = self.indices;
        self.indices = Indices {
            picture: numbers.picture.unwrap_or(before.picture),
            base: numbers.base.unwrap_or(before.base),
            key: numbers.key.unwrap_or(before.key),
        };
        (self.timestamp, self.last_frame) = (timestamp, Some(made));
    }

    /// The timestamp of a new route's first frame: as far after the last frame as it was captured,
    /// which keeps the outgoing clock straight, and in any case after it.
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
