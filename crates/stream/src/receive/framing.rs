//! Tells whether a sender's marker bit ends its frames, as it should (RFC 3551 section 5).
//!
//! Some cameras set it on every slice, and some proxies on none. A browser goes by it alone, so for such
//! a sender the last packet of a frame waits for the next timestamp, and is given a marker then.

use trestle_wire::payload::{Role, Unit};

use crate::cache::PacketInfo;

/// One wrong marker may be a frame that its sender gave up on.
const TOLERATED: u8 = 1;
/// Packets with right markers after which the wrong ones are forgotten: more than between two key frames.
const CLEAN_RUN: u16 = 20_000;

#[derive(Debug, Default)]
pub(super) struct Framing {
    /// As the newest packet's sender set it.
    marker: bool,
    /// It has ended a frame with a marker.
    marks_ends: bool,
    faults: u8,
    clean: u16,
}

/// Whether a packet cannot be the first of its frame.
pub(super) fn continues(unit: &Unit) -> bool {
    unit.role == Role::Rest || (unit.role == Role::Complete && !unit.starts_frame)
}

impl Framing {
    /// Whether a frame that lacks its marker was cut short.
    pub(super) fn expects_marker(&self) -> bool {
        self.marks_ends && self.trusts_marker()
    }

    pub(super) fn note_fault(&mut self) {
        (self.faults, self.clean) = (self.faults.saturating_add(1), 0);
    }

    pub(super) fn set_trust(&mut self, trusted: bool) {
        self.faults = if trusted { 0 } else { TOLERATED + 1 };
    }

    pub(super) fn trusts_marker(&self) -> bool {
        self.faults <= TOLERATED
    }

    /// Takes the newest packet, and the one before it if none is missing in between.
    #[inline]
    pub(super) fn observe(&mut self, last: Option<&PacketInfo>, next: &PacketInfo) {
        let ended = std::mem::replace(&mut self.marker, next.unit.ends_frame);
        let Some(last) = last.filter(|last| last.unit.role != Role::Aside) else { return };

        let is_wrong =
            if last.timestamp == next.timestamp { ended && continues(&next.unit) } else { !ended };
        self.marks_ends |= ended && !is_wrong;
        match is_wrong {
            true => self.note_fault(),
            false if self.clean == CLEAN_RUN => (self.faults, self.clean) = (0, 0),
            false => self.clean += 1,
        }
    }
}
