//! A mix flowing into a slot, under numbers that run on from whatever it carried before.

use std::time::Instant;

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
    /// Those who could be heard in it.
    pub(crate) speakers: ArrayVec<SourceKey, MAX_SPEAKERS>,
}

impl Mixed {
    /// Sends a frame that was due `at`, and brings `mixed` up to date.
    pub(super) fn send(
        mixed: &mut Option<Self>,
        (portion, at, format): (&Portion, Instant, FormatTerms),
        (speakers, csrcs): (&[SourceKey], &[Ssrc]),
        (handover, outlet): (&mut Handover, &mut Outlet),
        io: &mut Egress<'_>,
    ) {
        let moment = Moment { arrived: at, captured: None };
        let before =
            mixed.as_ref().filter(|before| before.format == format).map(|before| before.last);
        let timestamp = before.map_or_else(
            || handover.next_timestamp(moment, format.codec),
            |(last, timestamp)| {
                let frames =
                    at.saturating_duration_since(last).div_duration_f32(FRAME).round().max(1.0)
                        as u32;
                timestamp.wrapping_add(frames.wrapping_mul(format.codec.clock_rate() / 50))
            },
        );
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
            last: (at, timestamp),
            speakers: speakers.iter().copied().collect(),
        });
    }

    /// The timestamp of the sound that reaches the bridge `now`, so that it is shown with its picture.
    pub(crate) fn timestamp_at(&self, now: Instant) -> u32 {
        let ahead = now.saturating_duration_since(self.last.0) + USUAL_DELAY;
        self.last
            .1
            .wrapping_add((ahead.as_secs_f64() * f64::from(self.format.codec.clock_rate())) as u32)
    }
}
