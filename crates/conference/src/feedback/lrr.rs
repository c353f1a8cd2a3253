//! Layer refresh requests (RFC 9627), from receivers and to senders.

use std::time::{Duration, Instant};

use trestle_wire::Ssrc;
use trestle_wire::payload::Unit;
use trestle_wire::rtcp::{LayerIndex, Lrr};

use super::key_frames::Cause;
use super::receive::Heard;
use super::retry::Retry;
use super::rtt::Rtt;
use crate::conference::Conference;
use crate::layers::{LAYERS, LayerSet};
use crate::terms::FormatTerms;

/// Encoders with layers sync every eight frames or so. One that has not in this time never will.
const SYNC_PATIENCE: Duration = Duration::from_secs(1);

/// A sender that negotiated LRR gets several tries before it is taken to ignore it.
const LRR_PATIENCE: Duration = Duration::from_secs(4);

/// A sync frame costs little, but takes up to a few frames to come round.
const LEAST_LRR_GAP: Duration = Duration::from_millis(200);

#[derive(Debug, Clone, Copy)]
struct Wait {
    since: Instant,
    /// A frame of the layer has come since, and was no sync frame.
    passed_over: bool,
}

/// The sync frames that the slots of one encoding wait for.
#[derive(Debug, Default)]
pub(crate) struct LayerRefresh {
    waits: [Option<Wait>; LAYERS],
    /// The layers that are to be joined. Those that are to be mended are not asked for, since LRR
    /// must not be a reaction to loss (section 3.2).
    to_join: LayerSet,
    /// The layers that have had a reference frame since the last base frame. A sync frame after
    /// one does not open its layer for the slots that were not sent it.
    spoiled: LayerSet,
    retry: Option<Retry>,
    /// The command that is being repeated.
    sent: Option<Lrr>,
    not_before: Option<Instant>,
    /// The stream's highest spatial layer, which every index names: all of them are forwarded.
    spatial: u8,
    last_number: u8,
}

impl LayerRefresh {
    pub(crate) fn last_number(&self) -> u8 {
        self.last_number
    }

    /// For a sender that has had commands up to this number.
    pub(crate) fn continue_from(&mut self, last_number: u8) {
        self.last_number = last_number;
    }

    pub(crate) fn set_spatial(&mut self, spatial: u8) {
        self.spatial = spatial;
    }

    fn index(&self, temporal: u8) -> LayerIndex {
        LayerIndex { temporal, layer: self.spatial }
    }

    /// Takes what all slots together now wait for.
    pub(super) fn update(&mut self, to_join: LayerSet, to_mend: LayerSet, now: Instant) {
        for (layer, wait) in (0..).zip(&mut self.waits) {
            let fresh = Wait { since: now, passed_over: false };
            *wait = (to_join | to_mend).has(layer).then(|| wait.unwrap_or(fresh));
        }
        if to_join - self.to_join != LayerSet::NONE {
            self.retry = Some(Retry::at(self.not_before.map_or(now, |at| at.max(now))));
            self.sent = None;
        }
        self.to_join = to_join;
    }

    /// Takes the first packet of each frame.
    pub(crate) fn observe(&mut self, unit: &Unit) {
        let (wait, layer) = (&mut self.waits[usize::from(unit.layer)], LayerSet::only(unit.layer));
        let lower_awaited =
            self.to_join & LayerSet::through(unit.layer.saturating_sub(1)) != LayerSet::NONE;
        let steps = unit.step_point && !unit.above_top && !lower_awaited;
        if unit.refresh_point {
            (self.waits, self.to_join) = <_>::default();
        } else if (unit.sync_point && !self.spoiled.has(unit.layer)) || steps {
            (*wait, self.to_join) = (None, self.to_join - layer);
        } else if let Some(wait) = wait {
            wait.passed_over = true;
        }
        self.spoiled = match unit.layer {
            0 => LayerSet::NONE,
            _ if unit.discardable => self.spoiled,
            _ => self.spoiled | layer,
        };
    }

    /// Why to ask for a key frame instead, if some layer has waited too long.
    pub(super) fn overdue(&self, format: &FormatTerms, now: Instant) -> Option<Cause> {
        let overdue = (0..).zip(&self.waits).filter_map(|(layer, wait)| {
            let (patience, cause) = match self.to_join.has(layer) {
                true if format.feedback.lrr => (LRR_PATIENCE, Cause::Start),
                true => (SYNC_PATIENCE, Cause::Start),
                false => (SYNC_PATIENCE, Cause::Loss),
            };
            wait.filter(|wait| wait.passed_over && now >= wait.since + patience).map(|_| cause)
        });
        overdue.max()
    }

    pub(super) fn due(&self, format: &FormatTerms) -> Option<Instant> {
        let asking = format.feedback.lrr && self.to_join != LayerSet::NONE;
        self.retry.filter(|_| asking).map(|retry| retry.due)
    }

    /// The LRR to send now. It keeps its number for as long as it asks for the same.
    pub(super) fn poll(
        &mut self,
        ssrc: Ssrc,
        format: &FormatTerms,
        rtt: Rtt,
        now: Instant,
    ) -> Option<Lrr> {
        self.due(format)?;
        let gap = (rtt.get() * 2).max(LEAST_LRR_GAP);
        self.retry.as_mut()?.fire(gap, now).then_some(())?;
        self.not_before = Some(now + gap);
        let (lowest, target) = (self.to_join.iter().next()?, self.to_join.iter().next_back()?);
        let current = lowest.saturating_sub(1);
        let same = self.sent.filter(|sent| {
            (sent.ssrc, sent.target, sent.current)
                == (ssrc, self.index(target), Some(self.index(current)))
        });
        self.sent = Some(same.unwrap_or_else(|| self.command(ssrc, format, Some(current), target)));
        self.sent
    }

    /// A new command.
    pub(super) fn command(
        &mut self,
        ssrc: Ssrc,
        format: &FormatTerms,
        current: Option<u8>,
        target: u8,
    ) -> Lrr {
        self.last_number = self.last_number.wrapping_add(1);
        Lrr {
            ssrc,
            number: self.last_number,
            payload_type: format.payload_type,
            target: self.index(target),
            current: current.map(|current| self.index(current)),
        }
    }
}

impl Conference {
    pub(super) fn on_lrr(&mut self, heard: Heard, lrr: Lrr) -> bool {
        let Some(slot) = heard.slot(&mut self.legs) else { return false };
        let Some(place) = slot.settled_at() else { return false };
        let Some((_, encoding, stream)) = place.find(&self.sources) else { return false };
        // Sections 3.1 and 7: it must be an upgrade, within the stream that is being sent.
        let read =
            |index: LayerIndex| (index.temporal, stream.format.codec.spatial_layer(index.layer));
        let ((target, spatial), current) = (read(lrr.target), lrr.current.map(read));
        let valid = lrr.payload_type == slot.format().payload_type
            && target <= encoding.meter.top_layer()
            && spatial <= stream.top_spatial
            && current
                .is_none_or(|now| now.0 <= target && now.1 <= spatial && now != (target, spatial));
        // A spatial layer is refreshed with all the others.
        let current = current.filter(|now| now.1 == spatial).map(|now| now.0);
        if !valid || !slot.requests.lrr.is_new(lrr.number, Some, heard.rtt, heard.now) {
            return false;
        }
        slot.requests.wanted_layer = target;
        let Some((current, route)) = current.zip(slot.route_mut()) else {
            return self.ask_key_frame(place, Cause::AllLayers(target), heard.now);
        };
        let layers = LayerSet::through(target) - LayerSet::through(current);
        route.gate.requested = route.gate.requested | layers;
        self.review_soon(place.source, heard.now);
        true
    }
}
