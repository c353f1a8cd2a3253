//! The runs of sequence numbers that a route has left open for packets that are missing upstream.

use std::collections::VecDeque;

use trestle_wire::payload::Role;

use crate::cache::PacketInfo;

/// A packet next to a hole.
#[derive(Debug, Clone, Copy)]
pub(super) struct Edge {
    pub(super) info: PacketInfo,
    /// Its frame was forwarded.
    pub(super) forwarded: bool,
}

/// A run of numbers that was left open, and what was known there.
#[derive(Debug, Clone, Copy)]
pub(super) struct Hole {
    pub(super) before: Edge,
    pub(super) after: Edge,
    /// The highest layer that a whole frame in between is forwarded in.
    pub(super) passing: u8,
}

impl Hole {
    /// Whether a packet that belongs in it is to be forwarded.
    pub(super) fn takes(&self, late: &PacketInfo) -> bool {
        match [self.before, self.after].into_iter().find(|edge| edge.info.same_frame(late)) {
            Some(edge) => edge.forwarded,
            // Its layer shows only when its slice comes, and a retransmission must be what went out first.
            None if late.unit.role == Role::Aside => true,
            // Without a TL0PICIDX, a receiver cannot tell that it may do without the picture that
            // was left open for this frame. So it gets the frame if that can be decoded.
            None => {
                late.unit.layer <= self.passing || (late.unit.sync_point && late.base.is_none())
            }
        }
    }
}

/// Oldest first.
#[derive(Debug, Default)]
pub(super) struct Holes(VecDeque<Hole>);

impl Holes {
    /// Adds a hole, and forgets those below the number `oldest`.
    pub(super) fn push(&mut self, hole: Hole, oldest: u64) {
        while self.0.front().is_some_and(|old| old.after.info.number <= oldest) {
            self.0.pop_front();
        }
        self.0.push_back(hole);
    }

    pub(super) fn around(&self, number: u64) -> Option<&Hole> {
        let next = self.0.partition_point(|hole| hole.after.info.number <= number);
        self.0.get(next).filter(|hole| hole.before.info.number < number)
    }
}
