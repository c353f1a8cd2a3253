//! The rate of a link, from how far it spreads out packets that were sent at once.

use trestle_wire::Gross;

use crate::sent::{MILLISECOND, Micros, PacketResult, rate_of};

/// A busy receiver stamps its packets this much late, on any link.
const NOISE: Micros = 20 * MILLISECOND;

#[derive(Debug)]
pub(crate) struct Train {
    sent: Micros,
    /// The first and the last arrival, and the bytes after the first.
    arrived: Option<(Micros, Micros)>,
    bytes: u64,
}

impl Train {
    /// Of the packets that are `sent` at this time.
    pub(crate) fn new(sent: Micros) -> Self {
        Self { sent, arrived: None, bytes: 0 }
    }

    pub(crate) fn sent(&self) -> Micros {
        self.sent
    }

    pub(crate) fn observe(&mut self, packet: PacketResult) {
        let Some(at) = packet.arrived.filter(|_| packet.sent == self.sent) else { return };
        self.bytes += self.arrived.map_or(0, |_| packet.size.into());
        self.arrived =
            Some(self.arrived.map_or((at, at), |(first, last)| (first.min(at), last.max(at))));
    }

    /// The least and the most that the link's rate can be. Each is `None` if nothing shows a limit.
    pub(crate) fn rates(&self) -> [Option<Gross>; 2] {
        [0, NOISE].map(|noise| self.rate(noise))
    }

    fn rate(&self, noise: Micros) -> Option<Gross> {
        let spread = self.arrived.map(|(first, last)| last - first - noise)?;
        (spread > 0).then(|| rate_of(self.bytes, spread))
    }
}
