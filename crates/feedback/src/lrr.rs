//! Layer refresh requests (RFC 9627), from receivers and to senders.

use std::time::{Duration, Instant};

use trestle_stream::{LAYERS, LayerSet};
use trestle_wire::payload::{Codec, FormatTerms, Unit};
use trestle_wire::rtcp::{LayerIndex, Lrr};

use crate::fir::CommandNumber;
use crate::request::{Addressee, Cause};
use crate::retry::Retry;

/// Encoders with layers sync every eight frames or so. One that has not in this time never will.
const SYNC_PATIENCE: Duration = Duration::from_secs(1);

/// A sender that negotiated LRR gets several tries before it is taken to ignore it.
const LRR_PATIENCE: Duration = Duration::from_secs(4);

/// A sync frame costs little, but takes up to a few frames to come round.
const LEAST_LRR_GAP: Duration = Duration::from_millis(200);

/// What a receiver's LRR asks for.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct LayerRequest {
    /// The temporal layer that it wants to reach.
    pub target: u8,
    /// The layers that need a sync frame for that. `None` if it takes a key frame.
    pub layers: Option<LayerSet>,
}

impl LayerRequest {
    /// `None` unless it is an upgrade within a stream that has layers up to `top` (sections 3.1 and 7).
    pub fn read(lrr: &Lrr, codec: Codec, top: LayerIndex) -> Option<Self> {
        let read = |index: LayerIndex| (index.temporal, codec.spatial_layer(index.layer));
        let ((target, spatial), current) = (read(lrr.target), lrr.current.map(read));
        let is_upgrade = current
            .is_none_or(|now| now.0 <= target && now.1 <= spatial && now != (target, spatial));
        // A spatial layer is refreshed with all the others.
        let current = current.filter(|now| now.1 == spatial).map(|now| now.0);
        let layers = current.map(|current| LayerSet::through(target) - LayerSet::through(current));
        (target <= top.temporal && spatial <= top.layer && is_upgrade)
            .then_some(Self { target, layers })
    }
}

#[derive(Debug, Clone, Copy)]
struct Wait {
    since: Instant,
    /// A frame of the layer has come since, and was no sync frame.
    passed_over: bool,
}

/// The sync frames that the receivers of one encoding wait for, and the LRRs that ask for them.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct LayerRefresh {
    waits: [Option<Wait>; LAYERS],
    /// The layers that are to be joined. Those that are to be mended are not asked for, since LRR
    /// must not be a reaction to loss (section 3.2).
    to_join: LayerSet,
    /// The layers that have had a reference frame since the last base frame. A sync frame after
    /// one does not open its layer for the receivers that were not sent it.
    spoiled: LayerSet,
    retry: Option<Retry>,
    /// The command that is being repeated.
    sent: Option<Lrr>,
    not_before: Option<Instant>,
    /// The stream's highest spatial layer, which every index names: all of them are forwarded.
    spatial: u8,
    numbers: CommandNumber,
}

impl LayerRefresh {
    /// The sequence number of the last LRR.
    pub fn last_number(&self) -> u8 {
        self.numbers.last()
    }

    /// For a sender that has had LRRs up to this number.
    pub fn continue_from(&mut self, last_number: u8) {
        self.numbers = CommandNumber::after(last_number);
    }

    /// Takes the stream's highest spatial layer.
    pub fn set_spatial(&mut self, spatial: u8) {
        self.spatial = spatial;
    }

    fn index(&self, temporal: u8) -> LayerIndex {
        LayerIndex { temporal, layer: self.spatial }
    }

    /// Takes what all receivers together now wait for.
    pub fn update(&mut self, to_join: LayerSet, to_mend: LayerSet, now: Instant) {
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
    pub fn observe(&mut self, unit: &Unit) {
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
    pub fn overdue(&self, format: &FormatTerms, now: Instant) -> Option<Cause> {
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

    /// When an LRR is next to be sent, if the sender takes them.
    pub fn due(&self, format: &FormatTerms) -> Option<Instant> {
        let asking = format.feedback.lrr && self.to_join != LayerSet::NONE;
        self.retry.filter(|_| asking).map(|retry| retry.due())
    }

    /// The LRR to send now. It keeps its number for as long as it asks for the same.
    pub fn poll(&mut self, to: &Addressee<'_>, now: Instant) -> Option<Lrr> {
        let Addressee { ssrc, format, rtt, .. } = *to;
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
        self.sent = Some(same.unwrap_or_else(|| self.command(to, Some(current), target)));
        self.sent
    }

    /// A new command.
    pub(crate) fn command(&mut self, to: &Addressee<'_>, current: Option<u8>, target: u8) -> Lrr {
        Lrr {
            ssrc: to.ssrc,
            number: self.numbers.raise(),
            payload_type: to.format.payload_type,
            target: self.index(target),
            current: current.map(|current| self.index(current)),
        }
    }
}
