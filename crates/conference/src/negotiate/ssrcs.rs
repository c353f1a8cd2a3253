//! The SSRCs of a leg's slots.

use trestle_wire::Ssrc;
use trestle_wire::sdp::{Crypto, Host, Media};

/// Enough for a new m-line every second for three months.
const LEAST_SUPPLY: u32 = 1 << 24;

/// The SSRCs that a leg has never had. An SRTP nonce is made of the SSRC and the packet index, so
/// two streams with one SSRC under one key would share nonces, even if one had long ended.
#[derive(Debug, Clone, Copy)]
pub(super) struct Unused {
    pub(super) first: u32,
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

/// The far end of an m-line with SDES keys.
#[derive(Debug, Clone)]
pub(super) struct SdesPeer {
    address: (Option<Host>, u16),
    crypto: Crypto,
}

impl SdesPeer {
    pub(super) fn of(offered: &Media) -> Option<Self> {
        let crypto = offered.chosen_crypto().filter(|_| offered.is_secure())?.clone();
        Some(Self { address: (offered.address.clone(), offered.port), crypto })
    }

    /// Whether it starts with a rollover counter of 0 (RFC 4568 section 7.1.4), and so cannot take up
    /// a stream whose sequence number has wrapped. That is so of another device, and under a new key
    /// of the bridge's, which comes with each change of suite.
    pub(super) fn starts_afresh(&self, before: Option<&Self>) -> bool {
        before.is_none_or(|before| {
            let other_device =
                self.address != before.address && self.crypto.key() != before.crypto.key();
            other_device || self.crypto.suite != before.crypto.suite
        })
    }
}
