//! The legs that are still to be seated afresh after a change of sources.
//!
//! Seating costs slots × formats × sources for every leg, and peers choose all three. So it is done in
//! turns of bounded work, between which the host serves its other conferences.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use trestle_wire::payload::Kind;

use crate::keys::LegKey;

/// In the units of [`crate::seating::Seating::effort`]. That is some milliseconds, and enough for a few
/// thousand ordinary viewers, who then share one key frame.
const EFFORT_OF_A_TURN: usize = 1 << 19;

const BETWEEN_TURNS: Duration = Duration::from_millis(1);

#[derive(Debug, Default)]
pub(crate) struct Reseating {
    waiting: VecDeque<LegKey>,
    /// The kind of sources that changed, unless both did.
    kind: Option<Kind>,
    spent: usize,
    next_turn: Option<Instant>,
}

impl Reseating {
    /// Has all `legs` wait, those first that still do from an earlier change. Returns whether a turn may
    /// begin now.
    pub(crate) fn begin(&mut self, mut legs: Vec<LegKey>, kind: Option<Kind>) -> bool {
        let next = self.waiting.iter().find_map(|next| legs.binary_search(next).ok());
        legs.rotate_left(next.unwrap_or(0));
        self.kind = kind.filter(|_| self.waiting.is_empty() || self.kind == kind);
        self.waiting = legs.into();
        self.next_turn.is_none()
    }

    pub(crate) fn kind(&self) -> Option<Kind> {
        self.kind
    }

    /// The next leg of this turn. `None` ends the turn.
    pub(crate) fn next(&mut self, now: Instant) -> Option<LegKey> {
        if self.spent < EFFORT_OF_A_TURN && !self.waiting.is_empty() {
            return self.waiting.pop_front();
        }
        self.next_turn = (self.spent >= EFFORT_OF_A_TURN).then_some(now + BETWEEN_TURNS);
        self.spent = 0;
        None
    }

    pub(crate) fn spend(&mut self, effort: usize) {
        self.spent += effort;
    }

    pub(crate) fn next_turn(&self) -> Option<Instant> {
        self.next_turn
    }
}
