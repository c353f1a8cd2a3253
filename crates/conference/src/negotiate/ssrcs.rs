//! The SSRCs of a leg's slots.

use trestle_wire::Ssrc;

/// Enough for a new m-line every second for three months.
const LEAST_SUPPLY: u32 = 1 << 24;

/// The SSRCs that a leg has never had. An SRTP nonce is made of the SSRC and the packet index, so
/// two streams with one SSRC under one key would share nonces, even if one had long ended.
#[derive(Debug, Clone, Copy)]
pub(super) struct Unused {
    first: u32,
}

impl Unused {
    /// Browsers report under 0 and 1 while they send nothing.
    pub(super) fn new(rng: &mut fastrand::Rng) -> Self {
        Self { first: rng.u32(2..u32::MAX - LEAST_SUPPLY) }
    }

    /// One for a slot and one for its resends, and what then remains.
    pub(super) fn split(self) -> Option<([Ssrc; 2], Self)> {
        let rest = Self { first: self.first.checked_add(2)? };
        Some(([Ssrc(self.first), Ssrc(self.first + 1)], rest))
    }
}
