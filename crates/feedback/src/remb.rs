//! A receiver's own estimate of what it can take (draft-alvestrand-rmcat-remb-03). It counts payload alone.
//!
//! On a clean link it is no measure of the link: it starts at the rate that arrives, and creeps up from
//! there. Such an estimate holds back the upper layers, but stops no picture.

use std::time::{Duration, Instant};

use trestle_wire::Net;

/// A receiver that sees congestion goes down to 85% of what arrives. One that is above this has seen none.
const UNCONGESTED: f64 = 0.9;
/// Receivers repeat their estimate about every second. One that has gone quiet is taken at its last word.
const FRESH: Duration = Duration::from_secs(3);

/// A receiver's last REMB.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Remb {
    rate: Net,
    /// When it came, if it only follows the rate that is being sent.
    trailing: Option<Instant>,
    /// What keeps every picture going, while it does.
    floor: Net,
}

impl Remb {
    /// The estimate that comes after `before`, while the receiver is being `sent` so much.
    pub fn new(rate: Net, before: Option<Self>, sent: Net, now: Instant) -> Self {
        let catching_up = before.is_some_and(|old| old.trailing.is_some() && rate > old.rate);
        let trails = sent > Net::ZERO && (rate >= sent.scaled(UNCONGESTED) || catching_up);
        Self { rate, trailing: trails.then_some(now), floor: Net::ZERO }
    }

    /// As the receiver gave it.
    pub fn stated(self) -> Net {
        self.rate
    }

    /// What its streams are held to.
    pub fn limit(self) -> Net {
        self.rate.max(self.floor)
    }

    /// Takes the least that the streams which flow can go down to.
    pub fn settle(&mut self, least: Net, now: Instant) {
        self.trailing.take_if(|came| now >= *came + FRESH);
        self.floor = self.trailing.map_or(Net::ZERO, |_| least);
    }
}
