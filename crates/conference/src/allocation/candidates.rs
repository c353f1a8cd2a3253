//! The rungs that one slot could carry within its own limits, in the order in which it would choose them.

use std::time::Instant;

use trestle_feedback::Tuple;
use trestle_wire::payload::{FormatTerms, Kind, TOP_LAYER};
use trestle_wire::rtcp::TradeOff;
use trestle_wire::{Bitrate, Gross};

use super::cost::Cost;
use crate::ceiling::Ceiling;
use crate::keys::{EncodingKey, SourceKey, StreamKey};
use crate::leg::Leg;
use crate::rate::{Pressure, Shed, Step};
use crate::settings::{RatePolicy, Settings};
use crate::slot::{Slot, Target};
use crate::source::{Quality, Rung, Source, Sources};
use crate::view::Restraint;

/// A rise needs this much room, and more after one has gone wrong, so that a slot does not hover.
const RISE_MARGIN: f64 = 1.05;
const WARY_RISE_MARGIN: f64 = 1.2;

/// A sender that was asked to fit a limit hovers around it, and is not told of changes under 10%.
const ADAPTING_DISCOUNT: f64 = 0.9;

/// More still before the last layer goes, since coming back costs everyone a key frame.
const ADAPTING_LAST_LAYER_DISCOUNT: f64 = 1.0 / 1.25;

/// The first key frame can double what a young stream seems to take.
const UNTRUSTED_DISCOUNT: f64 = 0.5;

/// A slot, the source that is seated in it, and the limits on it.
pub(super) struct Constraints<'a> {
    slot: &'a Slot,
    key: SourceKey,
    source: &'a Source,
    settings: &'a Settings,
    layer_cap: u8,
    shed: Shed,
    /// The slot's format for the source, if it has one.
    format: Option<&'a FormatTerms>,
    own_limit: Ceiling,
    now: Instant,
}

impl<'a> Constraints<'a> {
    /// `None` for a slot with no source.
    pub(super) fn new(
        leg: &Leg,
        slot: &'a Slot,
        sources: &'a Sources,
        settings: &'a Settings,
        pressure: Pressure,
        now: Instant,
    ) -> Option<Self> {
        let key = slot.seated()?;
        let source = sources.get(key)?;
        let format = source.format_for(slot.terms()).ok();
        let decodable = format.and_then(|format| source.bitrate_limit_of(format));
        let (layer_cap, shed) = (leg.layer_cap(slot), pressure.on(leg.handle()));
        let own_limit = leg.own_limit(slot).and(decodable.into());
        Some(Self { slot, key, source, settings, layer_cap, shed, format, own_limit, now })
    }

    pub(super) fn slot(&self) -> &'a Slot {
        self.slot
    }

    /// The limits on this slot alone, besides its TMMBR.
    pub(super) fn own_limit(&self) -> Ceiling {
        self.own_limit
    }

    pub(super) fn candidates(&self) -> Candidates {
        // The mixer makes shorter audio packets.
        let fits_packets = self.slot.terms().allows_packets_of(self.source.packet_time());
        let Some(format) = self.format.filter(|_| fits_packets) else {
            return Candidates::default();
        };
        let (ladder, overhead) = (self.source.ladder().rungs(), self.slot.overhead());
        let mut all = Candidates { rungs: ladder.to_vec(), overhead, ..Candidates::default() };
        all.keep(Restraint::FrameSize, |rung, _| rung.fits_size(format));
        all.keep(Restraint::FrameRate, |rung, _| rung.fits_macroblock_rate(format));
        all.has_say = !all.rungs.is_empty() || ladder.is_empty();
        let max_height = self.slot.preferences().max_height.unwrap_or(u16::MAX);
        all.keep(Restraint::Height, |rung, lowest| {
            rung.rank == lowest.rank || rung.resolution.is_none_or(|size| size.height <= max_height)
        });
        all.keep(Restraint::LayerCap, |rung, _| rung.layer <= self.layer_cap);
        all.keep(Restraint::FrameRate, |rung, _| rung.layer == 0 || rung.fits_frame_rate(format));
        let max_packets = format.feedback.smaxpr.map_or(f64::INFINITY, |rate| rate as f64);
        all.keep(Restraint::PacketRate, |rung, lowest| {
            (rung.rank, rung.layer) == (lowest.rank, 0) || rung.load.packet_rate <= max_packets
        });
        if self.source.kind() == Kind::Video {
            all.keep(Restraint::Overload, |rung, lowest| self.shed.spares(rung, lowest));
        }

        // A rung that costs more than a better one is never the one to choose.
        all.rungs.sort_by_key(|rung| (self.cost(rung), rung.quality()));
        let mut best = i32::MIN;
        all.rungs.retain(|rung| {
            let better = self.worth(rung) > best;
            best = best.max(self.worth(rung));
            better
        });
        let cheapest = all.rungs.first().map(Rung::quality);
        let factor = |rung: &Rung| self.factor(rung, Some(rung.quality()) == cheapest);
        let limits = self.own_limit.tuples(overhead).chain(self.slot.requests().limit().in_force());
        all.keep(Restraint::Bitrate, |rung, _| {
            limits.clone().all(|limit| fits(rung, factor(rung), &limit))
        });
        all.factors = all.rungs.iter().map(factor).collect();
        all
    }

    fn cost(&self, rung: &Rung) -> Gross {
        rung.load.gross(self.slot.overhead())
    }

    /// An encoding doubles the height of the one below it, and a layer the frame rate. The TSTR index
    /// weighs the one against the other; a layer that the receiver asked for by LRR outweighs both.
    fn worth(&self, rung: &Rung) -> i32 {
        let requests = self.slot.requests();
        let smooth = i32::from(requests.trade_off().index()) + 1;
        let sharp = i32::from(TradeOff::SMOOTHEST) + 2 - smooth;
        let lacking = requests.wanted_layer().min(rung.top_layer).saturating_sub(rung.layer);
        sharp * i32::from(rung.rank)
            - smooth * i32::from(rung.top_layer - rung.layer)
            - 1000 * i32::from(lacking)
    }

    /// The share of a rung's cost that must be free for it to be chosen.
    fn factor(&self, rung: &Rung, is_cheapest: bool) -> f64 {
        let past = self.slot.allocation();
        let sender_adapts = self.sender_adapts()
            && (is_cheapest || self.settings.rate_policy == RatePolicy::Slowest);
        match (is_cheapest, sender_adapts, past.would_rise_to(rung.quality())) {
            _ if self.source.kind() == Kind::Audio => 0.0,
            (true, true, true) => ADAPTING_DISCOUNT,
            (false, true, true) => 1.0,
            (_, false, true) if past.is_wary_of(rung.rank, self.now) => WARY_RISE_MARGIN,
            (_, false, true) => RISE_MARGIN,
            (true, true, false) if past.is_in_grace(self.now) => 0.0,
            (true, _, false) if !rung.trusted => UNTRUSTED_DISCOUNT,
            (true, true, false) => ADAPTING_LAST_LAYER_DISCOUNT,
            (false, true, false) => ADAPTING_DISCOUNT,
            (_, false, false) => 1.0,
        }
    }

    /// Whether the sender can be asked to fit this slot's limits, and will be.
    fn sender_adapts(&self) -> bool {
        let feedback = self.source.format().feedback;
        (feedback.tmmbr || feedback.remb || self.source.is_fallback())
            && self.slot.tuples().all(|tuple| self.source.would_meet(tuple, self.settings))
    }

    /// Whether even the lowest rung is well over a limit.
    pub(super) fn is_overdrawn(&self) -> bool {
        let over = |rung| {
            self.slot.tuples().any(|limit| !fits(rung, ADAPTING_LAST_LAYER_DISCOUNT, &limit))
        };
        self.source.ladder().rungs().first().is_some_and(over)
    }

    /// How to get to `rung`. While an encoding of the same source is still flowing, it is thinned to
    /// what the new one will take, if rate is short.
    pub(super) fn target(&self, rung: &Rung, short_of_rate: bool) -> Target {
        let encoding = |rung: &Rung| EncodingKey { source: self.key, index: rung.encoding };
        let flowing = self.slot.output().flowing().map(|stream| stream.encoding);
        let old_rungs =
            self.source.ladder().rungs().iter().filter(|old| flowing == Some(encoding(old)));
        let affordable = old_rungs.clone().filter(|other| self.cost(other) <= self.cost(rung));
        let old_cap = match old_rungs.clone().next() {
            Some(old) if self.format.is_some_and(|format| !old.fits_size(format)) => None,
            Some(_) if short_of_rate => Some(affordable.map(|old| old.layer).max().unwrap_or(0)),
            _ => Some(TOP_LAYER),
        };
        Target {
            stream: StreamKey { encoding: encoding(rung), epoch: rung.epoch },
            // A layer that the stream gains is let through until it has been measured.
            cap: if rung.layer == rung.top_layer { self.layer_cap } else { rung.layer },
            old_cap: old_cap.min(Some(self.layer_cap)).min(self.slot.output().cap()),
        }
    }
}

fn fits(rung: &Rung, factor: f64, limit: &Tuple) -> bool {
    let total = Gross::of(limit.bitrate);
    total > Gross::ZERO && rung.load.gross(limit.overhead).scaled(factor) <= total
}

#[derive(Debug, Default)]
pub(super) struct Candidates {
    /// In order of rising worth and cost.
    rungs: Vec<Rung>,
    /// For each, the share of its cost that must be free for it to be chosen.
    factors: Vec<f64>,
    overhead: u16,
    has_say: bool,
    restraint: Option<Restraint>,
}

impl Candidates {
    pub(super) fn rung(&self, step: usize) -> &Rung {
        &self.rungs[step]
    }

    pub(super) fn best(&self) -> Option<usize> {
        self.rungs.len().checked_sub(1)
    }

    /// Whether the receiver can decode some of the source, and so has a say in what its sender is asked.
    pub(super) fn has_say(&self) -> bool {
        self.has_say
    }

    /// Why the best of these is not the best that the source has.
    pub(super) fn restraint(&self) -> Option<Restraint> {
        self.restraint
    }

    pub(super) fn cost(&self, step: Option<usize>) -> Cost {
        let load = step.and_then(|step| self.rungs.get(step)).map(|rung| rung.load);
        load.map(|load| Cost { gross: load.gross(self.overhead), net: load.net })
            .unwrap_or_default()
    }

    /// Its rungs as steps, by one `kind` of rate.
    pub(super) fn steps(&self, kind: fn(Cost) -> Bitrate) -> Vec<Step> {
        let step = |(step, factor)| {
            let cost = kind(self.cost(Some(step)));
            Step { cost, price: cost.scaled(factor) }
        };
        self.factors.iter().copied().enumerate().map(step).collect()
    }

    /// What it costs to stay at `quality`.
    pub(super) fn cost_of_staying(&self, quality: Quality) -> Gross {
        let held = self.rungs.iter().rposition(|rung| rung.quality() <= quality);
        self.cost(held.or(Some(0))).gross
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
