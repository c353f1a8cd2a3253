//! What slots cost, with headers and without.

use trestle_wire::{Gross, Net};

use crate::ceiling::Ceiling;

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
                (rate - (all.gross - own.gross))
                    .max(Gross::bps((rate - audio.gross).0 / video_slots))
            }),
            net: budget.net.map(|rate| {
                (rate - (all.net - own.net)).max(Net::bps((rate - audio.net).0 / video_slots))
            }),
        }
    }
}
