//! The parameter sets that a slot is sent before a frame that needs them and lacks them.

use super::egress::Egress;
use super::outlet::{Outlet, Rewrite, Sending};

/// The packets of the last one, kept for resends: each with its index and its payload.
#[derive(Debug, Default)]
pub(super) struct Preamble {
    timestamp: u32,
    packets: Vec<(u64, Vec<u8>)>,
}

impl Preamble {
    /// The one for the frame with this timestamp, under the indices that `spare` gives.
    pub(super) fn new<'a>(
        payloads: impl Iterator<Item = &'a [u8]>,
        timestamp: u32,
        mut spare: impl FnMut() -> u64,
    ) -> Option<Box<Self>> {
        let packets: Vec<_> = payloads.map(|payload| (spare(), payload.to_vec())).collect();
        (!packets.is_empty()).then(|| Box::new(Self { timestamp, packets }))
    }

    /// Whether a number is still that of one of its packets, in a slot that has come to `next_index`.
    pub(super) fn has(&self, sequence_number: u16, next_index: u64) -> bool {
        let is_it = |index: u64| index as u16 == sequence_number && next_index - index <= 1 << 15;
        self.packets.iter().any(|(index, _)| is_it(*index))
    }

    /// Sends all of it, or one packet again.
    pub(super) fn send(
        &self,
        again: Option<u16>,
        rewrite: &Rewrite,
        outlet: &mut Outlet,
        io: &mut Egress<'_>,
    ) {
        let sending = if again.is_some() { Sending::Again } else { Sending::First };
        for (index, payload) in self
            .packets
            .iter()
            .filter(|(index, _)| again.is_none_or(|number| number == *index as u16))
        {
            outlet.send_own((rewrite, *index), (self.timestamp, payload), sending, io);
        }
    }
}
