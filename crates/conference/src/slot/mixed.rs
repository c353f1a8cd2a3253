//! The mixer's audio flowing into a slot, under numbers that run on from whatever it carried before.

use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use trestle_mix::{FRAME, MAX_SPEAKERS, Notes, Portion, SHORT_PACKET, USUAL_DELAY};
use trestle_stream::{Handover, Sending};
use trestle_wire::payload::{Codec, FormatTerms};
use trestle_wire::rtp::MAX_CSRCS;
use trestle_wire::{Gross, Net, Ssrc};

use super::outlet::{Contents, Egress, Outlet};
use crate::keys::SourceKey;

/// What a slot gets from the mixer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Feed {
    pub(crate) codec: Codec,
    /// The one source that is transcoded for it; `None` for a mix of all.
    pub(crate) only: Option<SourceKey>,
    /// The peer's `a=maxptime` is under a frame, so it gets each in two packets.
    pub(crate) short: bool,
    /// What is played over it.
    pub(crate) tone: Option<Notes>,
}

impl Feed {
    pub(crate) fn packet_time(self) -> Duration {
        if self.short { SHORT_PACKET } else { FRAME }
    }

    pub(super) fn payload_rate(self) -> Net {
        Net::of(trestle_mix::bitrate(self.codec))
    }

    pub(super) fn rate(self, overhead: u16) -> Gross {
        self.payload_rate().gross(1.0 / self.packet_time().as_secs_f64(), overhead)
    }
}

/// All or half of a frame of the mixer's.
pub(crate) struct MixedFrame<'a> {
    pub(crate) portion: &'a Portion,
    /// When the frame was due.
    pub(crate) at: Instant,
    /// Those who can be heard in it, and their CSRCs.
    pub(crate) speakers: &'a [SourceKey],
    pub(crate) csrcs: &'a [Ssrc],
}

/// The last frame of the mixer's that a slot has sent.
#[derive(Debug)]
pub(super) struct Mixed {
    format: FormatTerms,
    due: Instant,
    timestamp: u32,
    /// How much of it has been sent. Short packets hold half of one each.
    sent: Duration,
    speakers: ArrayVec<SourceKey, MAX_SPEAKERS>,
}

impl Mixed {
    /// Sends the `frame` that follows `before`.
    pub(super) fn send(
        before: Option<&Self>,
        frame: &MixedFrame<'_>,
        format: FormatTerms,
        handover: &mut Handover,
        outlet: &mut Outlet,
        egress: &mut Egress<'_>,
    ) -> Self {
        let before = before.filter(|before| before.format == format);
        let same_frame = before.filter(|before| before.due == frame.at && before.sent < FRAME);
        let offset = same_frame.map_or(Duration::ZERO, |before| before.sent);
        let timestamp = match (same_frame, before) {
            (Some(same), _) => same.timestamp,
            (None, Some(before)) => before.timestamp_of_later_frame(frame.at),
            (None, None) => handover.timestamp_at(frame.at, format.codec),
        };
        let named = frame.csrcs.iter().copied().filter(|csrc| outlet.may_name(csrc));
        let csrcs: ArrayVec<_, MAX_CSRCS> = named.take(MAX_CSRCS).collect();
        let ticks = offset.as_millis() as u32 * (format.codec.clock_rate() / 1000);
        let contents = Contents {
            index: handover.take_index(),
            timestamp: timestamp.wrapping_add(ticks),
            marker: before.is_none(),
            csrcs: &csrcs,
            audio_level: Some(frame.portion.level),
            body: &frame.portion.payload,
            ..<_>::default()
        };
        outlet.send_own(format, &contents, Sending::First, egress);
        handover.note_frame(contents.timestamp, frame.at + offset);
        Self {
            format,
            due: frame.at,
            timestamp,
            sent: offset + frame.portion.duration(),
            speakers: frame.speakers.iter().copied().collect(),
        }
    }

    pub(super) fn speakers(&self) -> &[SourceKey] {
        &self.speakers
    }

    /// The mixer may have skipped some frames since the last.
    fn timestamp_of_later_frame(&self, at: Instant) -> u32 {
        let frames =
            at.saturating_duration_since(self.due).div_duration_f32(FRAME).round().max(1.0);
        self.timestamp
            .wrapping_add((frames as u32).wrapping_mul(self.format.codec.clock_rate() / 50))
    }

    /// The timestamp of the sound that reaches the bridge `now`, so that it is shown with its picture.
    pub(super) fn timestamp_at(&self, now: Instant) -> u32 {
        let ahead = now.saturating_duration_since(self.due) + USUAL_DELAY;
        let ticks = ahead.as_secs_f64() * f64::from(self.format.codec.clock_rate());
        self.timestamp.wrapping_add(ticks as u32)
    }
}
