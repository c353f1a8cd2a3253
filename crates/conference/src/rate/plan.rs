//! Fits all of a leg's slots to its limits, and points each at the stream that it should carry.

use std::time::{Duration, Instant};

use trestle_wire::payload::{Kind, TOP_LAYER};

use super::bid::{Bid, Situation};
use super::bounding_set::Tuple;
use super::spending::{Cost, Spending, choose};
use crate::bitrate::{Ceiling, Gross, Net};
use crate::conference::{Conference, LegKey, SlotKey};
use crate::congestion::Appetite;
use crate::feedback::key_frames::Cause;
use crate::forward::{Aim, Slot};
use crate::host::Io;
use crate::ingress::Place;
use crate::leg::Leg;
use crate::view::Restraint;

/// As often as the sources are measured.
const PLAN_INTERVAL: Duration = Duration::from_millis(250);

/// An encoding that is given up this soon after it was taken was too close a fit.
const SHORT_STAY: Duration = Duration::from_secs(30);

/// What a slot's last plan came to.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Fit {
    /// The rank and layer that were chosen.
    pub(super) rung: Option<(u8, u8)>,
    pub(crate) restraint: Option<Restraint>,
    /// If that is rate, whether it is the rate of the link.
    pub(crate) congested: bool,
    /// The tightest limits besides the slot's TMMBR, its share of the leg's rate included.
    ceiling: Ceiling,
    /// The slot can be reached and can decode its source. One that cannot has no say in what the
    /// sender is asked.
    pub(crate) has_say: bool,
    /// When rate last forced it down.
    pub(super) fell: Option<Instant>,
    /// When it last went to a larger encoding.
    rose: Option<Instant>,
    /// The rank of an encoding that the link could not keep up with for long, and when that showed.
    pub(super) regret: Option<(u8, Instant)>,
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
        self.requests.limit.tuple().into_iter().chain(self.fit.ceiling.tuples(self.overhead()))
    }
}

impl Conference {
    /// Decides what each slot of a leg carries, and sets that going.
    pub(crate) fn plan(&mut self, key: LegKey, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        leg.settle_limits(&self.sources, io.now);
        self.order_feeds(key, io.now);
        let (mut decisions, appetite) = self.decide(key, io.now);
        let leg = &mut self.legs[key];
        leg.link.planned(appetite, leg.remb(), io.now);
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

    fn order_feeds(&mut self, key: LegKey, now: Instant) {
        for line in 0..self.legs[key].lines.len() {
            let leg = &self.legs[key];
            let feed = leg.line(line).and_then(|line| self.feed_for(leg, &line.slot));
            if let Some(slot) = self.legs[key].slot_mut(line).filter(|slot| slot.feed != feed) {
                slot.feed = feed;
                slot.mix.take_if(|_| feed.is_none());
                self.refeed(SlotKey { leg: key, line }, feed, now);
            }
        }
    }

    /// The m-line, aim and fit of each slot that has a source and can be reached.
    fn decide(&self, key: LegKey, now: Instant) -> (Vec<(usize, Option<Aim>, Fit)>, Appetite) {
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

        let flowing =
            situations.iter().zip(&bids).filter_map(|((.., s), bid)| bid.holding(s.slot.fit.rung?));
        let (held, least): (Gross, Gross) =
            (flowing.clone().map(|(held, _)| held).sum(), flowing.map(|(_, least)| least).sum());
        // What the mixer sends is spent before anything is shared out.
        let fed: Cost = leg
            .slots()
            .map(|(_, slot)| Cost { gross: slot.feed_rate(), net: slot.feed_payload_rate() })
            .sum();
        let allowance = leg.link.allowance(fed.gross + held, fed.gross + least, now);
        let stated = leg.budget();
        let choices = choose(&bids, stated.and(allowance.into()), fed);
        let link_binds = allowance
            .is_some_and(|rate| stated.gross_for_video(0).is_none_or(|stated| rate <= stated));
        // Senders are asked to fit the estimate itself, whatever the slots may spend for the moment.
        let budget = stated.and(leg.for_media(leg.link.own_estimate().into()));

        let is_video = |i: &usize| situations[*i].2.slot.terms().kind == Kind::Video;
        let cost = |i: usize| bids[i].cost(choices[i]);
        let spending = Spending {
            all: (0..bids.len()).map(cost).chain([fed]).sum(),
            audio: (0..bids.len()).filter(|i| !is_video(i)).map(cost).chain([fed]).sum(),
            video_slots: (0..bids.len()).filter(is_video).count().max(1) as u64,
        };

        let decide = |(i, (line, source, situation)): (usize, &(usize, _, Situation<'_>))| {
            let (bid, before) = (&bids[i], situation.slot.fit);
            let rung = choices[i].map(|step| &bid.rungs[step]);
            let outbid = choices[i] != bid.rungs.len().checked_sub(1);
            let restraint = if outbid { Some(Restraint::Bitrate) } else { bid.restraint };
            let short_of_rate = restraint == Some(Restraint::Bitrate);
            let chosen = rung.map(|rung| (rung.rank, rung.layer));
            let share =
                if is_video(&i) { spending.share(budget, cost(i)) } else { Ceiling::default() };
            let congested = outbid && link_binds;
            let [rank, old_rank] = [chosen, before.rung].map(|rung| rung.map(|(rank, _)| rank));
            let short_stay =
                congested && rank < old_rank && before.rose.is_some_and(|at| now < at + SHORT_STAY);
            let fit = Fit {
                rung: chosen,
                restraint,
                congested,
                rose: if rank > old_rank && before.congested { Some(now) } else { before.rose },
                regret: old_rank.filter(|_| short_stay).map(|rank| (rank, now)).or(before.regret),
                ceiling: situation.own_limit.and(share),
                has_say: bid.has_say,
                fell: if short_of_rate && chosen < before.rung { Some(now) } else { before.fell },
                over_since: situation.is_overdrawn().then(|| before.over_since.unwrap_or(now)),
            };
            let aim = rung.map(|rung| {
                let place = Place { source: *source, encoding: rung.encoding, epoch: rung.epoch };
                situation.aim(place, rung, short_of_rate)
            });
            (*line, aim, fit)
        };
        let decisions: Vec<_> = situations.iter().enumerate().map(decide).collect();
        let fits = || (0..bids.len()).filter(is_video).map(|i| decisions[i].2);
        let short = fits().any(|fit| fit.restraint == Some(Restraint::Bitrate));
        let keys: Net =
            (0..bids.len()).filter_map(|i| Some(bids[i].rungs[choices[i]?].load.keys)).sum();
        let best = bids.iter().map(|bid| bid.cost(bid.rungs.len().checked_sub(1)));
        let appetite = Appetite {
            spent: spending.all.gross - keys.safe_gross(),
            wanted: best.chain([fed]).sum::<Cost>().gross,
            short,
            starved: (0..bids.len()).filter(is_video).any(|i| {
                let bound = bids[i].restraint == Some(Restraint::Bitrate)
                    && leg.is_bound_by_remb(situations[i].2.slot);
                bound || choices[i] != bids[i].rungs.len().checked_sub(1)
            }),
            paused: short && fits().all(|fit| fit.rung.is_none()),
            ceiling: leg.ceiling(spending.audio.gross),
        };
        (decisions, appetite)
    }

    fn situation<'a>(&'a self, leg: &Leg, slot: &'a Slot, now: Instant) -> Option<Situation<'a>> {
        let layer_caps = [leg.caps.max_temporal_layer, slot.wishes.caps.max_temporal_layer];
        let source = self.sources.get(slot.source?)?;
        let format = slot.terms().format_for(source).ok();
        let decodable = format.and_then(|format| format.bitrate_limit_for(source));
        Some(Situation {
            slot,
            source,
            settings: &self.settings,
            layer_cap: layer_caps.into_iter().flatten().fold(TOP_LAYER, u8::min),
            shed: self.pressure.on(leg),
            format,
            own_limit: leg.own_limit(slot).and(decodable.into()),
            now,
        })
    }

    fn carry_out(&mut self, key: SlotKey, aim: Option<Aim>, fit: Fit, io: &mut Io<'_>) {
        let Some((slot, mut egress)) = self.legs[key.leg].egress(key.line, io) else { return };
        let before = std::mem::replace(&mut slot.fit, fit);
        let old_cap = slot.route().and_then(|route| route.cap());
        let subscribed =
            aim.is_some_and(|aim| slot.subscribes_to((aim.place.source, aim.place.encoding)));
        slot.aim(aim, &self.sources, egress.now);
        slot.pump(&self.sources, &mut egress);

        self.stirred_slots.push(key);
        let (source, needs_key_frame) = (slot.source, slot.needs_key_frame(&self.sources));
        let has_demands = slot.has_demands();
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
        let tightened = fit.ceiling.is_under(0.9, before.ceiling)
            || (fit.has_say != before.has_say && has_demands);
        if let Some(source) = source.filter(|_| recapped || tightened) {
            self.review_soon(source, io.now);
        }
    }
}
