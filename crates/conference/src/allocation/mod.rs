//! Bit rate allocation: chooses an encoding and a temporal layer for each of a leg's slots, within the
//! leg's limits and its link's estimate. It changes nothing itself.

mod candidates;
mod cost;

use std::time::Instant;

use trestle_congestion::Allocation;
use trestle_wire::payload::Kind;
use trestle_wire::{Bitrate, Gross, Net};

use candidates::{Candidates, Constraints};
use cost::{Cost, Spending};

use crate::ceiling::Ceiling;
use crate::leg::Leg;
use crate::rate::{self, Pressure};
use crate::settings::Settings;
use crate::slot::{Choice, Decision};
use crate::source::{Rung, Sources};
use crate::view::Restraint;

/// A slot that has a source and can be reached.
struct Claim<'a> {
    line: usize,
    constraints: Constraints<'a>,
    candidates: Candidates,
    /// The candidate that it is given.
    step: Option<usize>,
}

impl Claim<'_> {
    fn is_video(&self) -> bool {
        self.constraints.slot().kind() == Kind::Video
    }

    fn rung(&self) -> Option<&Rung> {
        self.step.map(|step| self.candidates.rung(step))
    }

    fn cost(&self) -> Cost {
        self.candidates.cost(self.step)
    }

    /// Whether the leg's rate, rather than a limit of its own, keeps it from its best candidate.
    fn is_outbid(&self) -> bool {
        self.step != self.candidates.best()
    }

    fn restraint(&self) -> Option<Restraint> {
        if self.is_outbid() { Some(Restraint::Bitrate) } else { self.candidates.restraint() }
    }

    /// `share` is its part of the leg's rate, which the link sets if `link_binds`.
    fn decision(&self, share: Ceiling, link_binds: bool) -> Decision {
        let choice = Choice {
            quality: self.rung().map(Rung::quality),
            restraint: self.restraint(),
            congested: self.is_outbid() && link_binds,
            ceiling: self.constraints.own_limit().and(share),
            has_say: self.candidates.has_say(),
            overdrawn: self.constraints.is_overdrawn(),
        };
        let target =
            self.rung().map(|rung| self.constraints.target(rung, choice.is_short_of_rate()));
        Decision { target, choice }
    }
}

/// What a leg's slots are to carry.
pub(crate) struct Plan {
    decisions: Vec<(usize, Decision)>,
    summary: Allocation,
}

impl Plan {
    pub(crate) fn new(
        leg: &Leg,
        sources: &Sources,
        settings: &Settings,
        pressure: Pressure,
        now: Instant,
    ) -> Self {
        let claim = |(line, slot)| {
            let constraints = Constraints::new(leg, slot, sources, settings, pressure, now)?;
            Some(Claim { line, candidates: constraints.candidates(), constraints, step: None })
        };
        let mut claims =
            Vec::from_iter(leg.slots().filter(|(_, slot)| leg.reaches(slot)).filter_map(claim));
        // Audio first, then pins, then the order of the m-lines.
        claims.sort_by_key(|claim| (claim.is_video(), !claim.constraints.slot().is_pinned()));

        // What the mixer sends is spent before anything is shared out.
        let feeds = leg
            .slots()
            .map(|(_, slot)| Cost { gross: slot.feed_rate(), net: slot.feed_payload_rate() });
        let mixed: Cost = feeds.sum();
        let (allowance, stated) = (link_allowance(leg, &claims, mixed.gross, now), leg.budget());
        choose(&mut claims, stated.and(allowance.into()), mixed);

        let link_binds = allowance
            .is_some_and(|rate| stated.gross_for_video(0).is_none_or(|stated| rate <= stated));
        // Senders are asked to fit the estimate itself, whatever the slots may spend for the moment.
        let budget = stated.and(leg.for_media(leg.downlink().own_estimate().into()));
        let spending = Spending {
            all: claims.iter().map(Claim::cost).chain([mixed]).sum(),
            audio: claims
                .iter()
                .filter(|claim| !claim.is_video())
                .map(Claim::cost)
                .chain([mixed])
                .sum(),
            video_slots: claims.iter().filter(|claim| claim.is_video()).count().max(1) as u64,
        };
        let decide = |claim: &Claim<'_>| {
            let share = claim.is_video().then(|| spending.share(budget, claim.cost()));
            (claim.line, claim.decision(share.unwrap_or_default(), link_binds))
        };
        Self {
            decisions: claims.iter().map(decide).collect(),
            summary: summarize(leg, &claims, &spending, mixed),
        }
    }

    /// What the leg's link is told of it.
    pub(crate) fn summary(&self) -> Allocation {
        self.summary
    }

    /// The m-lines whose slots have a source and can be reached.
    pub(crate) fn lines(&self) -> impl Iterator<Item = usize> {
        self.decisions.iter().map(|(line, _)| *line)
    }

    pub(crate) fn decision(&self, line: usize) -> Option<Decision> {
        self.decisions.iter().find(|(own, _)| *own == line).map(|(_, decision)| *decision)
    }
}

/// What the link lets the slots spend, given what those that flow take now and would take at their lowest.
fn link_allowance(leg: &Leg, claims: &[Claim<'_>], mixed: Gross, now: Instant) -> Option<Gross> {
    let (mut held, mut least) = (mixed, mixed);
    for Claim { constraints, candidates, .. } in claims {
        if let Some(quality) = constraints.slot().allocation().choice().quality {
            held = held + candidates.cost_of_staying(quality);
            least = least + candidates.cost(Some(0)).gross;
        }
    }
    leg.downlink().allowance(held, least, now)
}

/// Gives each claim a step, or none, within what `fixed` leaves of `limit`.
fn choose(claims: &mut [Claim<'_>], limit: Ceiling, fixed: Cost) {
    let within = |budget: Bitrate, kind: fn(Cost) -> Bitrate| {
        let steps: Vec<_> = claims.iter().map(|claim| claim.candidates.steps(kind)).collect();
        rate::allocate(budget, &Vec::from_iter(steps.iter().map(Vec::as_slice)))
    };
    let gross = limit.gross.unwrap_or(Gross::MAX) - fixed.gross;
    let by_gross = within(gross.bitrate(), |cost| cost.gross.bitrate());
    let by_net =
        limit.net.map(|net| within((net - fixed.net).bitrate(), |cost| cost.net.bitrate()));
    for (at, claim) in claims.iter_mut().enumerate() {
        claim.step = by_net.as_ref().map_or(by_gross[at], |by_net| by_gross[at].min(by_net[at]));
    }
}

fn summarize(leg: &Leg, claims: &[Claim<'_>], spending: &Spending, mixed: Cost) -> Allocation {
    let video = || claims.iter().filter(|claim| claim.is_video());
    let key_frames: Net = claims.iter().filter_map(Claim::rung).map(|rung| rung.load.keys).sum();
    let best = claims.iter().map(|claim| claim.candidates.cost(claim.candidates.best()));
    let mut summary = Allocation::default();
    summary.spent = spending.all.gross - key_frames.safe_gross();
    summary.wanted = best.chain([mixed]).sum::<Cost>().gross;
    summary.short = video().any(|claim| claim.restraint() == Some(Restraint::Bitrate));
    summary.starved = video().any(|claim| {
        let is_limited = claim.candidates.restraint() == Some(Restraint::Bitrate);
        claim.is_outbid() || (is_limited && leg.is_bound_by_remb(claim.constraints.slot()))
    });
    summary.paused = summary.short && video().all(|claim| claim.step.is_none());
    summary.ceiling = leg.ceiling(spending.audio.gross);
    summary
}
