//! What one slot could carry within its own limits, in the order in which it would choose.

use std::time::{Duration, Instant};

use trestle_wire::Bitrate;
use trestle_wire::payload::{Kind, TOP_LAYER};
use trestle_wire::rtcp::TradeOff;

use super::allocate::Step;
use super::bounding_set::Tuple;
use super::decoder::FRAME_RATE_TOLERANCE;
use super::ladder::Rung;
use super::policy::heeded;
use super::shedding::Shed;
use crate::bitrate::{Ceiling, Gross};
use crate::forward::{Aim, Slot};
use crate::ingress::{Place, Source};
use crate::settings::{RatePolicy, Settings};
use crate::terms::FormatTerms;
use crate::view::Restraint;

/// A rise needs this much room, and more soon after a fall, so that a slot does not hover.
const RISE_MARGIN: f64 = 1.05;
const RISE_MARGIN_AFTER_FALL: f64 = 1.2;
const AFTER_FALL: Duration = Duration::from_secs(2);

/// The same goes for much longer for an encoding that was regretted, since each try costs two key frames.
const AFTER_REGRET: Duration = Duration::from_secs(60);

/// A sender that was asked to fit a limit hovers around it, and is not told of changes under 10%.
const OBLIGING_DISCOUNT: f64 = 0.9;

/// More still before the last layer goes, since coming back costs everyone a key frame.
const OBLIGING_LAST_LAYER_DISCOUNT: f64 = 1.0 / 1.25;

/// The first key frame can double what a young stream seems to take.
const UNTRUSTED_DISCOUNT: f64 = 0.5;

/// How long the lowest layer flows over a limit while its sender comes down: an encoder takes about
/// a second, and the meter two more to show it.
const GRACE: Duration = Duration::from_secs(4);

/// A slot, the source in it, and the limits on it.
pub(super) struct Situation<'a> {
    pub(super) slot: &'a Slot,
    pub(super) source: &'a Source,
    pub(super) settings: &'a Settings,
    pub(super) layer_cap: u8,
    pub(super) shed: Shed,
    /// The slot's format for the source, if it has one.
    pub(super) format: Option<&'a FormatTerms>,
    /// The limits on this slot alone, besides its TMMBR.
    pub(super) own_limit: Ceiling,
    pub(super) now: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Bid {
    /// In order of rising worth and cost.
    pub(super) rungs: Vec<Rung>,
    /// For each, the share of its cost that must be free for it to be chosen.
    factors: Vec<f64>,
    overhead: u16,
    /// The receiver can decode some of the source, and so has a say in what its sender is asked.
    pub(super) has_say: bool,
    /// Why the best of these is not the best that the source has.
    pub(super) restraint: Option<Restraint>,
}

impl Situation<'_> {
    pub(super) fn bid(&self) -> Bid {
        let mut bid = Bid {
            rungs: self.source.ladder.0.clone(),
            overhead: self.slot.overhead(),
            ..Bid::default()
        };
        let Some(format) = self.format else { return Bid::default() };
        // The mixer makes shorter ones.
        if !self.slot.terms().allows_packets_of(self.source.packet_time()) {
            return Bid::default();
        }
        bid.keep(Restraint::FrameSize, |rung, _| format.takes_size_of(rung));
        bid.keep(Restraint::FrameRate, |rung, _| format.takes_pace_of(rung));
        bid.has_say = !bid.rungs.is_empty() || self.source.ladder.0.is_empty();
        let max_height = self.slot.wishes.max_height.unwrap_or(u16::MAX);
        bid.keep(Restraint::Height, |rung, lowest| {
            rung.rank == lowest.rank || rung.resolution.is_none_or(|size| size.height <= max_height)
        });
        bid.keep(Restraint::LayerCap, |rung, _| rung.layer <= self.layer_cap);
        let max_frames = format.max_frame_rate.map_or(f64::INFINITY, f64::from);
        bid.keep(Restraint::FrameRate, |rung, _| {
            rung.layer == 0 || rung.load.frame_rate <= max_frames * FRAME_RATE_TOLERANCE
        });
        let max_packets = format.feedback.smaxpr.map_or(f64::INFINITY, |rate| rate as f64);
        bid.keep(Restraint::PacketRate, |rung, lowest| {
            (rung.rank, rung.layer) == (lowest.rank, 0) || rung.load.packet_rate <= max_packets
        });

        if self.source.terms.kind == Kind::Video {
            bid.keep(Restraint::Overload, |rung, lowest| self.shed.spares(rung, lowest));
        }

        // A rung that costs more than a better one is never the one to choose.
        bid.rungs.sort_by_key(|rung| (self.cost(rung), rung.rank, rung.layer));
        let mut best = i32::MIN;
        bid.rungs.retain(|rung| {
            let better = self.worth(rung) > best;
            best = best.max(self.worth(rung));
            better
        });
        let last_resort = bid.rungs.first().map(|rung| (rung.rank, rung.layer));
        let factor = |rung: &Rung| self.factor(rung, Some((rung.rank, rung.layer)) == last_resort);
        let limits = self.own_limit.tuples(bid.overhead).chain(self.slot.requests.limit.in_force());
        bid.keep(Restraint::Bitrate, |rung, _| {
            limits.clone().all(|limit| fits(rung, factor(rung), &limit))
        });
        bid.factors = bid.rungs.iter().map(factor).collect();
        bid
    }

    fn cost(&self, rung: &Rung) -> Gross {
        rung.load.gross(self.slot.overhead())
    }

    /// An encoding doubles the height of the one below it, and a layer the frame rate. The TSTR index
    /// weighs the one against the other; a layer that the receiver asked for by LRR outweighs both.
    fn worth(&self, rung: &Rung) -> i32 {
        let requests = &self.slot.requests;
        let smooth = i32::from(requests.trade_off.index()) + 1;
        let sharp = i32::from(TradeOff::SMOOTHEST) + 2 - smooth;
        let lacking = requests.wanted_layer.min(rung.top_layer).saturating_sub(rung.layer);
        sharp * i32::from(rung.rank)
            - smooth * i32::from(rung.top_layer - rung.layer)
            - 1000 * i32::from(lacking)
    }

    /// The share of a rung's cost that must be free for it to be chosen.
    fn factor(&self, rung: &Rung, last_resort: bool) -> f64 {
        let fit = &self.slot.fit;
        let held = fit.rung.is_some_and(|(rank, layer)| (rung.rank, rung.layer) <= (rank, layer));
        let rising = fit.restraint == Some(Restraint::Bitrate) && !held;
        let obliging = self.sender_obliges()
            && (last_resort || self.settings.rate_policy == RatePolicy::Slowest);
        let in_grace = fit.over_since.is_none_or(|since| self.now < since + GRACE);
        let wary = fit.fell.is_some_and(|at| self.now < at + AFTER_FALL)
            || fit
                .regret
                .is_some_and(|(rank, at)| rung.rank >= rank && self.now < at + AFTER_REGRET);
        match (last_resort, obliging, rising) {
            _ if self.source.terms.kind == Kind::Audio => 0.0,
            (true, true, true) => OBLIGING_DISCOUNT,
            (false, true, true) => 1.0,
            (_, false, true) if wary => RISE_MARGIN_AFTER_FALL,
            (_, false, true) => RISE_MARGIN,
            (true, true, false) if in_grace => 0.0,
            (true, _, false) if !rung.trusted => UNTRUSTED_DISCOUNT,
            (true, true, false) => OBLIGING_LAST_LAYER_DISCOUNT,
            (false, true, false) => OBLIGING_DISCOUNT,
            (_, false, false) => 1.0,
        }
    }

    /// Whether the sender can be asked to fit this slot's limits, and will be.
    fn sender_obliges(&self) -> bool {
        let feedback = self.source.format().feedback;
        (feedback.tmmbr || feedback.remb)
            && self.slot.tuples().all(|tuple| heeded(tuple, self.source, self.settings))
    }

    /// Whether even the lowest rung is well over a limit.
    pub(super) fn is_overdrawn(&self) -> bool {
        let over = |rung| {
            self.slot.tuples().any(|limit| !fits(rung, OBLIGING_LAST_LAYER_DISCOUNT, &limit))
        };
        self.source.ladder.0.first().is_some_and(over)
    }

    /// How to get to `rung`. While an encoding of the same source is still flowing, it is thinned to
    /// what the new one will take, if rate is short.
    pub(super) fn aim(&self, place: Place, rung: &Rung, short_of_rate: bool) -> Aim {
        let old = self.slot.route();
        let old_rungs =
            self.source.ladder.0.iter().filter(|other| {
                old.is_some_and(|old| old.place.is_in((place.source, other.encoding)))
            });
        let affordable = old_rungs.clone().filter(|other| self.cost(other) <= self.cost(rung));
        let old_cap = match old_rungs.clone().next() {
            Some(old) if self.format.is_some_and(|format| !format.takes_size_of(old)) => None,
            Some(_) if short_of_rate => Some(affordable.map(|old| old.layer).max().unwrap_or(0)),
            _ => Some(TOP_LAYER),
        };
        Aim {
            place,
            // A layer that the stream gains is let through until it has been measured.
            cap: if rung.layer == rung.top_layer { self.layer_cap } else { rung.layer },
            old_cap: old_cap.min(Some(self.layer_cap)).min(old.and_then(|old| old.cap())),
        }
    }
}

fn fits(rung: &Rung, factor: f64, limit: &Tuple) -> bool {
    let total = Gross::of(limit.bitrate);
    total > Gross::ZERO && rung.load.gross(limit.overhead).scaled(factor) <= total
}

impl Bid {
    pub(super) fn gross(&self, step: usize) -> Gross {
        self.rungs[step].load.gross(self.overhead)
    }

    /// Its rungs as steps that cost `cost`.
    pub(super) fn steps(&self, cost: impl Fn(&Self, usize) -> Bitrate) -> Vec<Step> {
        let step = |(step, factor)| Step {
            cost: cost(self, step),
            price: cost(self, step).scaled(factor),
        };
        self.factors.iter().copied().enumerate().map(step).collect()
    }

    /// What it costs to stay on the rung of this rank and layer, and to go down to the lowest.
    pub(super) fn holding(&self, rung: (u8, u8)) -> Option<(Gross, Gross)> {
        self.rungs.first()?;
        let held = self.rungs.iter().rposition(|other| (other.rank, other.layer) <= rung);
        Some((self.gross(held.unwrap_or(0)), self.gross(0)))
    }

    /// Keeps the rungs that pass `test`, which also sees the lowest of them.
    fn keep(&mut self, restraint: Restraint, test: impl Fn(&Rung, &Rung) -> bool) {
        let (Some(&lowest), count) = (self.rungs.first(), self.rungs.len()) else { return };
        self.rungs.retain(|rung| test(rung, &lowest));
        if self.rungs.len() < count {
            self.restraint = Some(restraint);
        }
    }
}
