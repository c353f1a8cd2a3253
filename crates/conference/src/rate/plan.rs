//! Fits all of a leg's slots to its limits, and points each at the stream that it should carry.

use std::time::{Duration, Instant};

use trestle_wire::Bitrate;
use trestle_wire::payload::{Kind, TOP_LAYER};

use super::allocate::allocate;
use super::bid::{Bid, Situation};
use super::bounding_set::Tuple;
use crate::conference::{Conference, LegKey, SlotKey};
use crate::feedback::key_frames::Cause;
use crate::forward::{Aim, Slot};
use crate::host::Io;
use crate::ingress::Place;
use crate::leg::Leg;
use crate::view::Restraint;

/// As often as the sources are measured.
const PLAN_INTERVAL: Duration = Duration::from_millis(250);

/// What a slot's last plan came to.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Fit {
    /// The rank and layer that were chosen.
    pub(super) rung: Option<(u8, u8)>,
    pub(crate) restraint: Option<Restraint>,
    /// The tightest limit besides the slot's TMMBR, its share of the leg's rate included.
    ceiling: Option<Bitrate>,
    /// When rate last forced it down.
    pub(super) fell: Option<Instant>,
    /// Since when even the lowest layer has been too much.
    pub(super) over_since: Option<Instant>,
}

impl Slot {
    /// The bytes of each packet that are not payload, down to IP.
    pub(crate) fn overhead(&self) -> u16 {
        self.terms().overhead + self.outlet.header_len
    }

    /// Whether its receiver has a say in what the sender is asked.
    pub(crate) fn has_demands(&self) -> bool {
        self.tuples().next().is_some() || self.requests.trade_off.requested().is_some()
    }

    /// The limits that this slot puts into its source's bounding set.
    pub(crate) fn tuples(&self) -> impl Iterator<Item = Tuple> + use<> {
        let ceiling = self.fit.ceiling.map(|bitrate| Tuple { bitrate, overhead: self.overhead() });
        self.requests.limit.tuple().into_iter().chain(ceiling)
    }
}

impl Leg {
    /// The limit on all slots together. A REMB is one only where they share its session.
    fn budget(&self) -> Option<Bitrate> {
        let remb = if let [only] = &self.sessions[..] { only.remb } else { None };
        tightest([self.caps.max_bitrate, self.offered_limit, remb])
    }

    /// The limit on one slot, besides its TMMBR.
    fn own_limit(&self, slot: &Slot) -> Option<Bitrate> {
        let remb = self.session(slot.terms().session).and_then(|session| session.remb);
        let stopped = self.budget().filter(|budget| *budget == Bitrate::ZERO);
        tightest([slot.wishes.caps.max_bitrate, slot.terms().bandwidth.limit(), remb, stopped])
    }
}

fn tightest<const N: usize>(limits: [Option<Bitrate>; N]) -> Option<Bitrate> {
    limits.into_iter().flatten().min()
}

impl Conference {
    /// Decides what each slot of a leg carries, and sets that going.
    pub(crate) fn plan(&mut self, key: LegKey, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        leg.lines.iter_mut().flatten().for_each(|line| line.slot.requests.limit.settle(io.now));
        let mut decisions = self.decide(key, io.now);
        let leg = &mut self.legs[key];
        let limited = decisions
            .iter()
            .any(|(line, ..)| leg.line(*line).is_some_and(|l| leg.is_limited(&l.slot)));
        leg.next_plan = limited.then_some(io.now + PLAN_INTERVAL);
        for line in 0..leg.lines.len() {
            let decided = decisions.iter().position(|decision| decision.0 == line);
            let (_, aim, fit) = decided.map(|at| decisions.swap_remove(at)).unwrap_or_default();
            self.carry_out(SlotKey { leg: key, line }, aim, fit, io);
        }
        self.schedule(key, io.now);
    }

    /// The m-line, aim and fit of each slot that has a source and can be reached.
    fn decide(&self, key: LegKey, now: Instant) -> Vec<(usize, Option<Aim>, Fit)> {
        let leg = &self.legs[key];
        let mut situations: Vec<_> = (leg.slots())
            .filter(|(_, slot)| leg.session(slot.terms().session).is_some_and(|s| s.reachable))
            .filter_map(|(line, slot)| Some((line, slot.source?, self.situation(leg, slot, now)?)))
            .collect();
        // Audio first, then pins, then the order of the m-lines.
        situations.sort_by_key(|(.., s)| {
            (s.slot.terms().kind == Kind::Video, s.slot.wishes.pin.is_none())
        });
        let bids: Vec<Bid> = situations.iter().map(|(.., situation)| situation.bid()).collect();
        let steps: Vec<_> = bids.iter().map(|bid| &bid.steps[..]).collect();
        let budget = leg.budget();
        let choices = allocate(budget.unwrap_or(Bitrate::MAX), &steps);

        let is_video = |i: &usize| situations[*i].2.slot.terms().kind == Kind::Video;
        let cost = |i: usize| choices[i].map_or(Bitrate::ZERO, |step| steps[i][step].cost);
        let videos = (0..bids.len()).filter(is_video).count().max(1) as u64;
        let audio: Bitrate = (0..bids.len()).filter(|i| !is_video(i)).map(cost).sum();
        let spent: Bitrate = (0..bids.len()).map(cost).sum();
        // What the others leave, but no less than an equal part.
        let share = |i: usize, budget: Bitrate| {
            (budget - (spent - cost(i))).max(Bitrate((budget - audio).0 / videos))
        };

        let decide = |(i, (line, source, situation)): (usize, &(usize, _, Situation<'_>))| {
            let (bid, before) = (&bids[i], situation.slot.fit);
            let rung = choices[i].map(|step| &bid.rungs[step]);
            let outbid = choices[i] != bid.rungs.len().checked_sub(1);
            let restraint = if outbid { Some(Restraint::Bitrate) } else { bid.restraint };
            let short_of_rate = restraint == Some(Restraint::Bitrate);
            let chosen = rung.map(|rung| (rung.rank, rung.layer));
            let share = budget.filter(|_| is_video(&i)).map(|budget| share(i, budget));
            let fit = Fit {
                rung: chosen,
                restraint,
                ceiling: tightest([leg.own_limit(situation.slot), share]),
                fell: if short_of_rate && chosen < before.rung { Some(now) } else { before.fell },
                over_since: situation.is_overdrawn().then(|| before.over_since.unwrap_or(now)),
            };
            let aim = rung.map(|rung| {
                let place = Place { source: *source, encoding: rung.encoding, epoch: rung.epoch };
                situation.aim(place, rung, short_of_rate)
            });
            (*line, aim, fit)
        };
        situations.iter().enumerate().map(decide).collect()
    }

    fn situation<'a>(&'a self, leg: &Leg, slot: &'a Slot, now: Instant) -> Option<Situation<'a>> {
        let layer_caps = [leg.caps.max_temporal_layer, slot.wishes.caps.max_temporal_layer];
        let own = leg.own_limit(slot).map(|bitrate| Tuple { bitrate, overhead: slot.overhead() });
        Some(Situation {
            slot,
            source: self.sources.get(slot.source?)?,
            settings: &self.settings,
            layer_cap: layer_caps.into_iter().flatten().fold(TOP_LAYER, u8::min),
            shed: self.pressure.on(leg),
            limits: [slot.requests.limit.in_force(), own],
            now,
        })
    }

    fn carry_out(&mut self, key: SlotKey, aim: Option<Aim>, fit: Fit, io: &mut Io<'_>) {
        let Some(slot) = self.legs[key.leg].slot_mut(key.line) else { return };
        let before = std::mem::replace(&mut slot.fit, fit);
        let old_cap = slot.route().and_then(|route| route.cap());
        let subscribed =
            aim.is_some_and(|aim| slot.subscribes_to((aim.place.source, aim.place.encoding)));
        slot.aim(aim, &self.sources, io.now);
        slot.pump(&self.sources, io);

        self.stirred_slots.push(key);
        let (source, needs_key_frame) = (slot.source, slot.needs_key_frame(&self.sources));
        let recapped = slot.route().and_then(|route| route.cap()) != old_cap;
        if let Some(Aim { place, .. }) = aim.filter(|_| !subscribed) {
            let subscribers = &mut self.sources[place.source].encodings[place.encoding].subscribers;
            if !subscribers.contains(&key) {
                subscribers.push(key);
            }
        }
        if let Some(place) = needs_key_frame {
            self.ask_key_frame(place, Cause::Start, io.now);
        }
        // A share moves a little with every plan. The source's own beat is soon enough for that.
        let unlimited = |ceiling: Option<Bitrate>| ceiling.unwrap_or(Bitrate::MAX);
        let tightened = unlimited(fit.ceiling) < unlimited(before.ceiling).scaled(0.9);
        if let Some(source) = source.filter(|_| recapped || tightened) {
            self.review_soon(source, io.now);
        }
    }
}

impl Leg {
    /// Whether what the slot carries depends on measured rates, which keep changing.
    fn is_limited(&self, slot: &Slot) -> bool {
        let format = slot.format();
        tightest([self.budget(), self.own_limit(slot)]).is_some()
            || slot.requests.limit.tuple().is_some()
            || format.max_frame_rate.is_some()
            || format.feedback.smaxpr.is_some()
    }
}
