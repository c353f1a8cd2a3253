//! Shares a leg's limits of both kinds among the bids of its slots.

use trestle_wire::Bitrate;

use super::allocate::allocate;
use super::bid::Bid;
use crate::bitrate::{Ceiling, Gross, Net};

/// A rate both ways.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Cost {
    pub(super) gross: Gross,
    pub(super) net: Net,
}

impl std::iter::Sum for Cost {
    fn sum<I: Iterator<Item = Self>>(costs: I) -> Self {
        costs.fold(Self::default(), |sum, cost| Self {
            gross: sum.gross + cost.gross,
            net: sum.net + cost.net,
        })
    }
}

impl Bid {
    pub(super) fn cost(&self, step: Option<usize>) -> Cost {
        let cost = |step| Cost { gross: self.gross(step), net: self.rungs[step].load.net };
        step.map(cost).unwrap_or_default()
    }
}

/// Chooses a step of each bid, or none, within what `fixed` leaves of `limit`.
pub(super) fn choose(bids: &[Bid], limit: Ceiling, fixed: Cost) -> Vec<Option<usize>> {
    let within = |budget: Bitrate, cost: fn(&Bid, usize) -> Bitrate| {
        let steps: Vec<_> = bids.iter().map(|bid| bid.steps(cost)).collect();
        allocate(budget, &Vec::from_iter(steps.iter().map(Vec::as_slice)))
    };
    let gross = limit.gross.unwrap_or(Gross::MAX) - fixed.gross;
    let mut choices = within(gross.bitrate(), |bid, step| bid.gross(step).bitrate());
    if let Some(net) = limit.net {
        let by_net =
            within((net - fixed.net).bitrate(), |bid, step| bid.rungs[step].load.net.bitrate());
        choices.iter_mut().zip(by_net).for_each(|(choice, other)| *choice = other.min(*choice));
    }
    choices
}

/// What a leg's slots have come to spend.
pub(super) struct Spending {
    pub(super) all: Cost,
    pub(super) audio: Cost,
    pub(super) video_slots: u64,
}

impl Spending {
    /// The part of `budget` for a video slot that spends `own`: what the others leave, but no less than
    /// an equal part.
    pub(super) fn share(&self, budget: Ceiling, own: Cost) -> Ceiling {
        let Self { all, audio, video_slots } = *self;
        Ceiling {
            gross: budget.gross.map(|rate| {
                (rate - (all.gross - own.gross)).max(Gross((rate - audio.gross).0 / video_slots))
            }),
            net: budget.net.map(|rate| {
                (rate - (all.net - own.net)).max(Net((rate - audio.net).0 / video_slots))
            }),
        }
    }
}
