//! A mix flowing into a slot, under numbers that run on from whatever it carried before.

use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use trestle_mix::{FRAME, MAX_SPEAKERS, Portion, USUAL_DELAY};
use trestle_wire::Ssrc;

use super::egress::Egress;
use super::handover::{Handover, Moment};
use super::outlet::Outlet;
use crate::conference::SourceKey;
use crate::terms::FormatTerms;

#[derive(Debug)]
pub(crate) struct Mixed {
    format: FormatTerms,
    /// When the last frame was due, and its timestamp.
    last: (Instant, u32),
    /// How much of that frame has been sent. Short packets hold half of one each.
    sent: Duration,
    /// Those who could be heard in it.
    pub(crate) speakers: ArrayVec<SourceKey, MAX_SPEAKERS>,
}

impl Mixed {
    /// Sends all or the next half of a frame that was due `at`, and brings `mixed` up to date.
    pub(super) fn send(
        mixed: &mut Option<Self>,
        (portion, at, format): (&Portion, Instant, FormatTerms),
        (speakers, csrcs): (&[SourceKey], &[Ssrc]),
        (handover, outlet): (&mut Handover, &mut Outlet),
        io: &mut Egress<'_>,
    ) {
        let before = mixed.as_ref().filter(|before| before.format == format);
        let same_frame = before.filter(|before| before.last.0 == at && before.sent < FRAME);
        let offset = same_frame.map_or(Duration::ZERO, |before| before.sent);
        let moment = Moment { arrived: at + offset, captured: None };
        let frame_timestamp = match (same_frame, before) {
            (Some(same), _) => same.last.1,
            (None, Some(before)) => before.timestamp_of_later_frame(at),
            (None, None) => handover.next_timestamp(moment, format.codec),
        };
        let ticks = offset.as_millis() as u32 * (format.codec.clock_rate() / 1000);
        let timestamp = frame_timestamp.wrapping_add(ticks);
        outlet.send_mix(
            (format, handover.next_index),
            (timestamp, before.is_none()),
            (portion, csrcs),
            io,
        );
        (handover.next_index, handover.timestamp) = (handover.next_index + 1, timestamp);
        handover.last_frame = Some(moment);
        *mixed = Some(Self {
            format,
            last: (at, frame_timestamp),
            sent: offset + portion.duration(),
            speakers: speakers.iter().copied().collect(),
        });
    }

    /// The mixer may have skipped some frames since the last.
    fn timestamp_of_later_frame(&self, at: Instant) -> u32 {
        let (last, timestamp) = self.last;
        let frames = at.saturating_duration_since(last).div_duration_f32(FRAME).round().max(1.0);
        timestamp.wrapping_add((frames as u32).wrapping_mul(self.format.codec.clock_rate() / 50))
    }

    /// The timestamp of the sound that reaches the bridge `now`, so that it is shown with its picture.
    pub(crate) fn timestamp_at(&self, now: Instant) -> u32 {
        let ahead = now.saturating_duration_since(self.last.0) + USUAL_DELAY;
        self.last
            .1
            .wrapping_add((ahead.as_secs_f64() * f64::from(self.format.codec.clock_rate())) as u32)
    }
}
