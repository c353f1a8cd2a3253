//! Watches the queue on a receiver's path, by the one-way delays of its packets.
//!
//! Jitter and a frame's own length only ever add delay, so each stretch of arrivals is known by its
//! least. And while there is a queue the link is never idle, so what arrives then is what it can carry.

use trestle_wire::Gross;

use crate::sent::{MILLISECOND, Micros, PacketResult, rate_of};

/// Longer than a frame's time, so that a stretch holds the first packet of some frame.
const STRETCH: Micros = 50 * MILLISECOND;

/// Each third of these spans more than a cycle of temporal layers, whose frames differ in size.
const STRETCHES: usize = 12;

/// Less delay than this is no queue.
const LEAST_QUEUE: Micros = 30 * MILLISECOND;

/// The delay of the empty path is the least in this time or twice as long. That follows clock drift
/// and a change of route.
const BASE_MEMORY: Micros = 15_000 * MILLISECOND;

/// A step in the delay that only a jump of the receiver's clock explains.
const CLOCK_JUMP: Micros = 5000 * MILLISECOND;

/// Delay gained for each unit of time that passes: over a surge, and in each of its stretches.
const SURGE_GRADIENT: f64 = 0.3;
const LEAST_GRADIENT: f64 = 0.1;

/// A queue that falls by this much from one third of the stretches to the next will go by itself.
const DRAINING: Micros = 5 * MILLISECOND;

/// Behind a queue, this share of loss means that its buffer is full.
const OVERFLOW_LOSS: f64 = 0.25;

#[derive(Debug, Clone, Copy, Default)]
struct Stretch {
    least_delay: Micros,
    /// Of its first packet: when it arrived and left, and the totals with it.
    arrived: Micros,
    sent: Micros,
    totals: Totals,
}

#[derive(Debug, Clone, Copy, Default)]
struct Totals {
    bytes: u32,
    packets: u16,
    lost: u16,
}

#[derive(Debug, Default)]
pub(crate) struct Queue {
    /// A ring, of which `count` have been begun.
    stretches: [Stretch; STRETCHES],
    count: usize,
    /// The stretches before this one were followed by a silence, and say nothing of the present.
    fresh_from: usize,
    totals: Totals,
    last_arrival: Micros,
    /// The least delay of the present and the previous period, and when the present one began.
    base: [Micros; 2],
    base_since: Micros,
}

impl Queue {
    #[inline]
    pub(crate) fn observe(&mut self, packet: PacketResult) {
        self.totals.packets = self.totals.packets.wrapping_add(1);
        let Some(arrived) = packet.arrived else {
            return self.totals.lost = self.totals.lost.wrapping_add(1);
        };
        self.totals.bytes = self.totals.bytes.wrapping_add(packet.size);
        let (delay, newest) = (arrived - packet.sent, *self.back(0));
        if self.count == 0 || (delay - newest.least_delay).abs() > CLOCK_JUMP {
            (self.count, self.base, self.base_since) = (0, [delay; 2], packet.sent);
            (self.fresh_from, self.last_arrival) = (0, arrived);
        }
        if self.count == 0 || arrived >= newest.arrived + STRETCH {
            self.stretches[self.count % STRETCHES] =
                Stretch { least_delay: delay, arrived, sent: packet.sent, totals: self.totals };
            self.count += 1;
            if packet.sent >= self.base_since + BASE_MEMORY {
                (self.base, self.base_since) = ([delay, self.base[0]], packet.sent);
            }
        } else if delay < newest.least_delay {
            self.stretches[(self.count - 1) % STRETCHES].least_delay = delay;
        }
        self.base[0] = self.base[0].min(delay);
        self.last_arrival = self.last_arrival.max(arrived);
    }

    /// Nothing has come for long enough that any queue has drained.
    pub(crate) fn forget(&mut self) {
        self.fresh_from = self.count;
    }

    /// The stretch that is `age` before the newest.
    fn back(&self, age: usize) -> &Stretch {
        &self.stretches[(self.count + STRETCHES - 1 - age) % STRETCHES]
    }

    /// The least queue over some of the stretches; none if there are not that many.
    fn least(&self, ages: std::ops::Range<usize>) -> Micros {
        let delay = ages
            .clone()
            .filter(|_| ages.end <= self.count - self.fresh_from)
            .map(|age| self.back(age).least_delay);
        delay.min().map_or(0, |delay| delay - self.base[0].min(self.base[1]))
    }

    /// How long packets have lately had to wait.
    pub(crate) fn delay(&self) -> Micros {
        self.least(0..2)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.delay() < LEAST_QUEUE
    }

    fn rate_since(&self, start: &Stretch) -> Gross {
        rate_of(
            self.totals.bytes.wrapping_sub(start.totals.bytes).into(),
            self.last_arrival - start.arrived,
        )
    }

    /// The link's rate, if the queue is growing fast.
    pub(crate) fn surging(&self) -> Option<Gross> {
        let gradient = |newer: usize, older: usize| {
            let (newer, older) = (self.back(newer), self.back(older));
            (newer.least_delay - older.least_delay) as f64 / (newer.arrived - older.arrived) as f64
        };
        let surges = self.count - self.fresh_from > 3
            && gradient(0, 3) > SURGE_GRADIENT
            && (0..3).all(|age| gradient(age, age + 1) > LEAST_GRADIENT);
        // The older stretches may be from before the link narrowed. The longer measure is the finer.
        let rates = || [2, 1].map(|age| self.rate_since(self.back(age)));
        surges.then(rates).map(|[long, short]| if short < long.scaled(0.8) { short } else { long })
    }

    /// The link's rate, if the queue cannot grow because its buffer is full.
    pub(crate) fn overflowing(&self) -> Option<Gross> {
        let start = self.back(3);
        let lost = f64::from(self.totals.lost.wrapping_sub(start.totals.lost));
        let packets = f64::from(self.totals.packets.wrapping_sub(start.totals.packets));
        (self.least(0..4) > LEAST_QUEUE && lost > packets * OVERFLOW_LOSS)
            .then(|| self.rate_since(start))
    }

    /// The rate that gets through, if a queue stands and does not drain, by packets sent after `since`.
    pub(crate) fn standing(&self, since: Micros) -> Option<Gross> {
        let (newer, older) =
            (self.least(0..STRETCHES / 3), self.least(STRETCHES / 3..STRETCHES * 2 / 3));
        let start = self.back(STRETCHES - 1);
        (self.least(0..STRETCHES) > LEAST_QUEUE && newer > older - DRAINING && start.sent >= since)
            .then(|| self.rate_since(start))
    }
}
