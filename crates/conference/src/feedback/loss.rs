//! Loss on a receiver's leg: NACK, PLI and SLI (RFC 4585 sections 6.2.1, 6.3.1 and 6.3.2).
//!
//! A key frame costs every receiver of the encoding. So where the bridge can tell that the loss was
//! above the base layer, it waits for a sync frame instead.

use std::time::{Duration, Instant};

use super::key_frames::Cause;
use super::receive::Heard;
use crate::conference::Conference;
use crate::host::{Fact, Io, Repair};
use crate::layers::LayerSet;
use crate::repair::is_worth_resending;

/// A PLI is taken to be about the packets that were NACKed within this time.
const NACK_MEMORY: Duration = Duration::from_secs(2);

/// A receiver that says again this soon that its picture is lost is believed, whatever it NACKed.
const SECOND_PLI: Duration = Duration::from_secs(5);

/// The lowest layer that a loss harmed; `None` if no other frame needs what was lost.
type Harm = Option<u8>;

#[derive(Debug, Default)]
pub(super) struct LossReports {
    /// The worst of the recent NACKs, and when the last came.
    nacked: Option<(Harm, Instant)>,
    /// When a PLI was last left to a sync frame.
    excused: Option<Instant>,
    /// When loss of any kind was last reported.
    pub(super) last: Option<Instant>,
}

impl LossReports {
    fn recent_harm(&self, now: Instant) -> Option<Harm> {
        self.nacked.filter(|(_, at)| now < *at + NACK_MEMORY).map(|(harm, _)| harm)
    }
}

impl Conference {
    pub(super) fn on_nack(&mut self, heard: Heard, lost: &[u16], io: &mut Io<'_>) -> bool {
        let found =
            self.legs.get_mut(heard.slot.leg).and_then(|leg| leg.egress(heard.slot.line, io));
        let Some((slot, mut egress)) = found else { return false };
        let Some((_, _, stream)) = slot.route().and_then(|route| route.place.find(&self.sources))
        else {
            return false;
        };
        let (now, mut worst, mut resent) =
            (heard.now, slot.requests.loss.recent_harm(heard.now).flatten(), false);
        // A full link is better spent on the key frame that will replace this stream.
        let outdated = slot.awaits().is_some() && egress.link.is_squeezed(now);
        for &lost in lost {
            if slot.route().is_some_and(|route| route.was_own(lost)) {
                continue;
            }
            let number = slot.route().and_then(|route| route.stream_number(lost));
            let harm = number.map_or(Some(0), |number| stream.harm_of(number));
            worst = worst.into_iter().chain(harm).min();
            let age = number
                .and_then(|number| stream.cache.packet(number))
                .map(|packet| now - packet.arrived);
            // The way there is as long for a resend as it was for the packet, but for any queue.
            let (late, debt) =
                (age.map(|age| age + egress.link.queue_delay()), egress.link.debt(now));
            if late.is_none_or(|late| {
                !outdated && is_worth_resending(late, harm == Some(0), debt, &self.settings)
            }) {
                resent |= slot.resend(lost, &self.sources, &mut egress);
            } else {
                slot.outlet.too_late += 1;
                egress.host.record(Fact::Repair(Repair::TooLate));
            }
        }
        (slot.requests.loss.nacked, slot.requests.loss.last) = (Some((worst, now)), Some(now));
        resent
    }

    pub(super) fn on_pli(&mut self, heard: Heard) -> bool {
        let Some(slot) = heard.slot(&mut self.legs) else { return false };
        let reports = &mut slot.requests.loss;
        let insists = reports.excused.is_some_and(|at| heard.now < at + SECOND_PLI);
        let harm = reports.recent_harm(heard.now).filter(|_| !insists).unwrap_or(Some(0));
        if harm != Some(0) {
            reports.excused = Some(heard.now);
        }
        self.mend(heard, harm)
    }

    /// `picture` is the low six bits of the slot's picture id.
    pub(super) fn on_sli(&mut self, heard: Heard, picture: u8) -> bool {
        let Some(slot) = heard.slot(&mut self.legs) else { return false };
        let harm = slot.route().and_then(|route| {
            let (_, _, stream) = route.place.find(&self.sources)?;
            Some(stream.harm_of(route.find_picture(stream, picture.into(), 0x3F)?.number))
        });
        self.mend(heard, harm.unwrap_or(Some(0)))
    }

    /// Returns whether that took a new request for a key frame.
    fn mend(&mut self, heard: Heard, harm: Harm) -> bool {
        let Some(slot) = heard.slot(&mut self.legs) else { return false };
        slot.requests.loss.last = Some(heard.now);
        let (Some(place), Some(layer)) = (slot.settled_at(), harm) else { return false };
        if layer == 0 {
            return self.ask_key_frame(place, Cause::Loss, heard.now);
        }
        if let Some(route) = slot.route_mut() {
            route.gate.damaged =
                route.gate.damaged | (LayerSet::ALL - LayerSet::through(layer - 1));
        }
        self.review_soon(place.source, heard.now);
        false
    }
}
