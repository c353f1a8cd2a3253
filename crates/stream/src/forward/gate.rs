//! Which frames can be forwarded when temporal layers are withheld (RFC 7741 section 4.2).
//!
//! A frame may refer to earlier frames of its own layer and of those below. A sync frame refers to
//! the base layer alone, and promises that nothing after it reaches back past its base frame. So a
//! layer closes with the first frame that is withheld from it and opens only at a sync frame of its
//! own: one on layer 2 says nothing about layer 1. In H.264 SVC and H.265 it opens at a switching point
//! instead, which needs the layers below it to be open (RFC 9627 sections 4.1 and 4.3).

use trestle_wire::payload::Unit;

use crate::layers::LayerSet;

#[derive(Debug, Clone, Copy)]
pub(super) struct Gate {
    /// The receiver has all frames of these layers that later ones can refer to.
    open: LayerSet,
    /// A reference frame of these was withheld since the last base frame. A sync frame's promise
    /// does not cover it.
    spoiled: LayerSet,
    /// The receiver asked for a sync frame on these.
    requested: LayerSet,
    /// The receiver lost a frame of these, which a sync frame will mend.
    damaged: LayerSet,
}

impl Gate {
    /// As after a key frame.
    pub(super) const OPEN: Self = Self {
        open: LayerSet::ALL,
        spoiled: LayerSet::NONE,
        requested: LayerSet::NONE,
        damaged: LayerSet::NONE,
    };

    /// Decides on the frame that `unit` is part of.
    #[inline]
    pub(super) fn admit(&mut self, unit: &Unit, cap: u8) -> bool {
        if unit.refresh_point {
            *self = Self::OPEN;
            return true;
        }
        if unit.layer == 0 {
            self.spoiled = LayerSet::NONE;
            return true;
        }
        let layer = LayerSet::only(unit.layer);
        let steps =
            unit.step_point && !unit.above_top && unit.layer <= self.open.unbroken_top() + 1;
        let syncs = steps || (unit.sync_point && !self.spoiled.has(unit.layer));
        let passes = unit.layer <= cap && (syncs || unit.layer <= self.open.unbroken_top());
        if !passes {
            self.open = self.open - layer;
            if !unit.discardable {
                self.spoiled = self.spoiled | layer;
            }
        } else if syncs {
            self.open = self.open | layer;
            self.requested = self.requested - layer;
            self.damaged = self.damaged - layer;
        }
        passes
    }

    /// The highest layer of which every frame passes.
    #[inline]
    pub(super) fn passing(&self, cap: u8) -> u8 {
        self.open.unbroken_top().min(cap)
    }

    /// Whole frames have gone by unseen. Any of them that is above `passing` counts as withheld.
    pub(super) fn frames_missed(&mut self, passing: u8) {
        self.open = self.open & LayerSet::through(passing);
        self.spoiled = self.spoiled | (LayerSet::ALL - self.open);
    }

    pub(super) fn request(&mut self, layers: LayerSet) {
        self.requested = self.requested | layers;
    }

    pub(super) fn note_damage(&mut self, layers: LayerSet) {
        self.damaged = self.damaged | layers;
    }

    /// The layers that wait for a sync frame to be mended.
    pub(super) fn to_mend(self) -> LayerSet {
        self.damaged
    }

    /// The layers that wait for a sync frame to be joined, because they were withheld or asked for.
    pub(super) fn to_join(self) -> LayerSet {
        (LayerSet::ALL - self.open) | self.requested
    }
}
