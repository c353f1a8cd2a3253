//! What a leg remembers of one m-line from offer to offer, also while the m-line is on hold or has port 0.
//!
//! A device does not forget its FIR numbers or the bridge's TMMBR because a direction changed, and an
//! operator's mute is not the device's to lift.

use std::net::SocketAddr;

use trestle_wire::payload::Kind;
use trestle_wire::sdp::Direction;

use crate::settings::SlotPreferences;
use crate::source::SourceMemory;
use crate::terms::LineTerms;

#[derive(Debug)]
pub(super) struct LineMemory {
    /// `None` until the m-line is first accepted.
    kind: Option<Kind>,
    /// The ways in which media has ever flowed.
    widest: Direction,
    /// The last address that the peer named.
    address: Option<SocketAddr>,
    /// Of the slot and of the source, while there is none.
    preferences: SlotPreferences,
    source: SourceMemory,
}

impl LineMemory {
    pub(super) fn new() -> Self {
        Self {
            kind: None,
            widest: Direction::Inactive,
            address: None,
            preferences: SlotPreferences::default(),
            source: SourceMemory::default(),
        }
    }

    /// Takes the m-line's new terms. Returns whether the peer has moved to another address.
    pub(super) fn renew(&mut self, terms: &LineTerms) -> bool {
        if self.kind.is_some_and(|kind| kind != terms.kind) {
            *self = Self::new();
        }
        self.kind = Some(terms.kind);
        let (before, now) = (self.widest, terms.direction);
        self.widest =
            Direction::new(before.sends() || now.sends(), before.receives() || now.receives());
        let moved = self.address.zip(terms.address).is_some_and(|(old, new)| old != new);
        self.address = terms.address.or(self.address);
        moved
    }

    /// Whether `terms` take back a direction or the address, which is how every style of hold is
    /// written (RFC 3264 section 8.4). An m-line that has never been used says nothing either way.
    pub(super) fn is_held_by(&self, terms: Option<&LineTerms>) -> Option<bool> {
        let held = terms.is_none_or(|terms| {
            terms.direction != self.widest || (self.address.is_some() && terms.address.is_none())
        });
        (self.widest != Direction::Inactive).then_some(held)
    }

    pub(super) fn keep_preferences(&mut self, preferences: SlotPreferences) {
        self.preferences = preferences;
    }

    pub(super) fn take_preferences(&mut self) -> SlotPreferences {
        std::mem::take(&mut self.preferences)
    }

    pub(super) fn keep_source(&mut self, memory: SourceMemory) {
        self.source = memory;
    }

    pub(super) fn take_source(&mut self) -> SourceMemory {
        std::mem::take(&mut self.source)
    }

    pub(super) fn set_muted(&mut self, muted: bool) {
        self.source.set_muted(muted);
    }
}
