//! Evens out the steps in a sender's timestamps, where its sequence numbers show that nothing else broke.
//!
//! A camera that sets its clock goes on with the same pictures, and may be minutes from its next key
//! frame. Everything after this sees only the evened timestamps.

use std::time::{Duration, Instant};

use trestle_wire::payload::{Codec, Kind};
use trestle_wire::rtp::Header;

use super::stream::{MAX_REORDERING, Stream};

/// A frame that is this much further from the last than its arrival was has stepped.
const MAX_LEAD: Duration = Duration::from_secs(1);
/// More where a frame may be sent ahead of several that are shown before it.
const MAX_LEAD_WITH_REORDERING: Duration = Duration::from_millis(2500);
/// Players keep time in milliseconds.
const LEAST_STEP: Duration = Duration::from_millis(1);
/// Half of what a receiver reads as a step forward, however long the sender slept.
const MAX_TICKS: f64 = (1u32 << 30) as f64;
/// Packets from before a step can come for as long as they can be resent.
const MEMORY: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct Timeline {
    offset: u32,
    last_step: Option<Step>,
    /// The part of the offset that audio has taken while its timestamp stood still. A sender that then
    /// makes a step for all of those packets pays it back.
    borrowed: u32,
}

#[derive(Debug, Clone, Copy)]
struct Step {
    sequence_number: u16,
    at: Instant,
    offset_before: u32,
}

impl Timeline {
    /// For a timestamp that the sender gives now, as in a report.
    pub(super) fn shifted(&self, timestamp: u32) -> u32 {
        timestamp.wrapping_add(self.offset)
    }

    /// The timestamp to use for a packet of `codec` that comes `at`.
    #[inline]
    pub(super) fn place(
        &mut self,
        header: &Header,
        codec: Codec,
        stream: Option<&Stream>,
        at: Instant,
    ) -> u32 {
        self.last_step.take_if(|step| at > step.at + MEMORY);
        let is_before =
            |step: &Step| (header.sequence_number.wrapping_sub(step.sequence_number) as i16) < 0;
        if let Some(step) = self.last_step.filter(is_before) {
            return header.timestamp.wrapping_add(step.offset_before);
        }
        let timestamp = self.shifted(header.timestamp);
        let Some(stream) = stream.filter(|stream| stream.format().codec == codec) else {
            return timestamp;
        };
        let last = stream.newest().timestamp;
        let step = match codec.kind() {
            Kind::Audio if timestamp == last || self.borrowed > 0 => {
                self.audio_step(stream, timestamp.wrapping_sub(last))
            }
            Kind::Audio => None,
            Kind::Video => video_step(stream, timestamp, at),
        };
        let Some(step) = step.filter(|_| stream.is_next(header)) else { return timestamp };
        let evened = last.wrapping_add(step);
        if codec.kind() == Kind::Audio {
            self.borrowed =
                self.borrowed.saturating_add_signed(evened.wrapping_sub(timestamp) as i32);
        }
        self.last_step =
            Some(Step { sequence_number: header.sequence_number, at, offset_before: self.offset });
        self.offset = evened.wrapping_sub(header.timestamp);
        evened
    }

    /// The step to make in place of one of `ticks`. Some senders cut long audio into packets as they would
    /// a picture, all under one timestamp.
    fn audio_step(&self, stream: &Stream, ticks: u32) -> Option<u32> {
        let codec = stream.format().codec;
        let length = in_ticks(
            codec.duration(&stream.cache().packet(stream.newest().number)?.payload)?,
            codec,
        );
        (ticks as i32 >= 0).then(|| ticks.saturating_sub(self.borrowed).max(length))
    }
}

fn in_ticks(span: Duration, codec: Codec) -> u32 {
    (span.as_secs_f64() * f64::from(codec.clock_rate())).round().min(MAX_TICKS) as u32
}

/// The step to make, if `timestamp` cannot be right for the next packet of `stream`.
#[inline]
fn video_step(stream: &Stream, timestamp: u32, at: Instant) -> Option<u32> {
    let (last, codec) = (stream.newest(), stream.format().codec);
    let ticks = Some(timestamp.wrapping_sub(last.timestamp) as i32).filter(|ticks| *ticks != 0)?;
    let elapsed = at.saturating_duration_since(stream.last_arrival());
    let (back, lead) = match codec.reorders() {
        true => (MAX_REORDERING, MAX_LEAD_WITH_REORDERING),
        false => (Duration::ZERO, MAX_LEAD),
    };
    let plausible = -back.as_secs_f64()..=(elapsed + lead).as_secs_f64();
    let seconds = f64::from(ticks) / f64::from(codec.clock_rate());
    (!plausible.contains(&seconds)).then(|| in_ticks(elapsed.max(LEAST_STEP), codec))
}
