//! The parameter sets that a slot is sent before a key frame that lacks them.

use trestle_wire::payload::Context;

use super::egress::Egress;
use super::outlet::{Outlet, Rewrite, Sending};
use crate::ingress::{Mark, Stream};

/// The packets of the last one, kept for resends: each with its index and its payload.
#[derive(Debug, Default)]
pub(super) struct Preamble {
    timestamp: u32,
    packets: Vec<(u64, Vec<u8>)>,
}

impl Preamble {
    /// The one for the key frame that `key` starts, under the indices that `spare` gives.
    pub(super) fn new(
        (context, stream): (&Context, &Stream),
        (key, first): (&Mark, bool),
        mut spare: impl FnMut() -> u64,
    ) -> Option<Box<Self>> {
        let payloads = context.preamble(stream.format.codec, &key.unit, first);
        let packets: Vec<_> = payloads.map(|payload| (spare(), payload.to_vec())).collect();
        (!packets.is_empty()).then(|| Box::new(Self { timestamp: key.timestamp, packets }))
    }

    pub(super) fn has(&self, sequence_number: u16) -> bool {
        self.packets.iter().any(|(index, _)| *index as u16 == sequence_number)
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
