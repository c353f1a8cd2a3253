//! The parameter sets that a route sends before a frame that needs them and lacks them.

use super::sink::{Outgoing, Sending, Sink};

/// The packets of the last one, kept for retransmission: each with its index and its payload.
#[derive(Debug, Default)]
pub(super) struct Preamble {
    timestamp: u32,
    packets: Vec<(u64, Vec<u8>)>,
}

impl Preamble {
    /// The one for the frame with this outgoing timestamp, under the indices that `spare` gives.
    pub(super) fn new<'a>(
        payloads: impl Iterator<Item = &'a [u8]>,
        timestamp: u32,
        mut spare: impl FnMut() -> u64,
    ) -> Option<Box<Self>> {
        let packets: Vec<_> = payloads.map(|payload| (spare(), payload.to_vec())).collect();
        (!packets.is_empty()).then(|| Box::new(Self { timestamp, packets }))
    }

    /// Whether a number is still that of one of its packets, in a route that has come to `next_index`.
    pub(super) fn has(&self, sequence_number: u16, next_index: u64) -> bool {
        let is_it = |index: u64| index as u16 == sequence_number && next_index - index <= 1 << 15;
        self.packets.iter().any(|(index, _)| is_it(*index))
    }

    pub(super) fn send(&self, sink: &mut impl Sink) {
        for (index, payload) in &self.packets {
            sink.send(&Outgoing::added(*index, self.timestamp, payload, Sending::First));
        }
    }

    pub(super) fn retransmit(&self, sequence_number: u16, sink: &mut impl Sink) {
        for (index, payload) in self.packets.iter().filter(|own| own.0 as u16 == sequence_number) {
            sink.send(&Outgoing::added(*index, self.timestamp, payload, Sending::Retransmission));
        }
    }
}
