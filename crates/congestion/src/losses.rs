//! Tells the loss that a link always has from loss that the receiver's own rate causes.

use trestle_wire::Gross;

use crate::sent::{MILLISECOND, Micros, PacketResult, rate_of};

/// A round is long enough to judge after this time and this many packets, or else the longer time.
const ROUND: Micros = 500 * MILLISECOND;
const LEAST_PACKETS: u32 = 30;
const LONGEST_ROUND: Micros = 2000 * MILLISECOND;

/// Loss this far above the background is put down to the rate. Less is left to repair.
const EXCESS: f64 = 0.1;

/// Losses come in bursts of about this many, which widens their spread from round to round.
const BURST: f64 = 4.0;

/// The weight of one round in the recent loss, and in the background.
const RECENT_WEIGHT: f64 = 0.3;
const BACKGROUND_WEIGHT: f64 = 0.1;

#[derive(Debug, Default)]
struct Round {
    first: Micros,
    last: Micros,
    packets: u32,
    lost: u32,
    bytes: u64,
    queued: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Losses {
    round: Round,
    recent: f64,
    background: f64,
    was_excessive: bool,
}

impl Losses {
    /// The share of packets that was lost in the last few rounds.
    pub(crate) fn recent(&self) -> f64 {
        self.recent
    }

    /// What is lost with no queue. Loss that outlasts cuts in the rate becomes part of it.
    pub(crate) fn background(&self) -> f64 {
        self.background
    }

    #[inline]
    pub(crate) fn observe(&mut self, packet: PacketResult) {
        let round = &mut self.round;
        if round.packets == 0 {
            round.first = packet.sent;
        }
        round.last = packet.sent;
        round.packets += 1;
        match packet.arrived {
            Some(_) => round.bytes += u64::from(packet.size),
            None => round.lost += 1,
        }
    }

    /// Ends the round if it is due. Returns the rate that got through, if too much was lost in it
    /// and in the one before: a single bad round is an outage, which no lower rate would have helped.
    /// What was lost before `settled` has had its answer.
    pub(crate) fn judge(&mut self, queued: bool, settled: Micros) -> Option<Gross> {
        self.round.queued |= queued;
        let span = self.round.last - self.round.first;
        if span < if self.round.packets < LEAST_PACKETS { LONGEST_ROUND } else { ROUND } {
            return None;
        }
        let Round { first, packets, lost, bytes, queued, .. } = std::mem::take(&mut self.round);
        let loss = f64::from(lost) / f64::from(packets);
        let excessive = first >= settled && loss > self.tolerated(packets);
        self.recent += (loss - self.recent) * RECENT_WEIGHT;
        if !queued {
            self.background += (loss - self.background).min(EXCESS) * BACKGROUND_WEIGHT;
        }
        let again = excessive && self.was_excessive;
        self.was_excessive = excessive && !again;
        again.then(|| rate_of(bytes, span))
    }

    /// The share of so many packets that can be lost by chance.
    pub(crate) fn tolerated(&self, packets: u32) -> f64 {
        self.background + EXCESS + 2.0 * (self.background * BURST / f64::from(packets)).sqrt()
    }
}
