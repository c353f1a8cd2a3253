//! What a link has to spare for a short while, beyond its streams' own rates.

use std::time::{Duration, Instant};

use trestle_wire::Gross;

use crate::sent::{MILLISECOND, Micros, PacketResult};
use crate::train::Train;

/// A measurement says nothing of the link after this long.
const TRAIN_LIFE: Micros = 30_000 * MILLISECOND;

#[derive(Debug, Default)]
pub(crate) struct Headroom {
    train: Option<Train>,
    /// Feedback has come on a packet that was sent after the train.
    is_measured: bool,
    /// The rates that have been given out, each with its end.
    booked: Vec<(Gross, Instant)>,
}

impl Headroom {
    pub(crate) fn measure(&mut self, now: Micros) {
        if self.train.as_ref().is_none_or(|train| train.sent() != now) {
            (self.train, self.is_measured) = (Some(Train::new(now)), false);
        }
    }

    pub(crate) fn observe(&mut self, packet: PacketResult) {
        if let Some(train) = &mut self.train {
            train.observe(packet);
            self.is_measured |= packet.sent > train.sent();
        }
    }

    /// Whether feedback has covered all of the train, while that on some packet is `pending` or not.
    pub(crate) fn is_measured(&self, pending: bool) -> bool {
        self.is_measured || !pending
    }

    /// As [`Train::rates`].
    pub(crate) fn rates(&self, now: Micros) -> [Option<Gross>; 2] {
        let fresh = self.train.as_ref().filter(|train| now < train.sent() + TRAIN_LIFE);
        fresh.map(Train::rates).unwrap_or_default()
    }

    pub(crate) fn book(&mut self, rate: Gross, length: Duration, now: Instant) {
        self.booked.retain(|(_, until)| now < *until);
        self.booked.push((rate, now + length));
    }

    pub(crate) fn cancel_bookings(&mut self) {
        self.booked.clear();
    }

    pub(crate) fn booked(&self, now: Instant) -> Gross {
        self.booked.iter().filter(|(_, until)| now < *until).map(|(rate, _)| *rate).sum()
    }
}
