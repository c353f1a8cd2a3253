//! The limits that a leg and its operator state (TMMBR, REMB, `b=` and caps), as against its link's estimate.

use std::time::{Duration, Instant};

use trestle_congestion::{Allocation, Limit};
use trestle_feedback::Remb;
use trestle_wire::payload::{FormatTerms, TOP_LAYER};
use trestle_wire::{Gross, Net};

use super::Leg;
use super::session::Session;
use crate::ceiling::Ceiling;
use crate::settings::Caps;
use crate::slot::Slot;
use crate::source::Sources;

/// As often as the sources are measured.
const ALLOCATION_INTERVAL: Duration = Duration::from_millis(250);

fn tightest<const N: usize>(limits: [(Option<Gross>, Limit); N]) -> Option<(Gross, Limit)> {
    limits.into_iter().filter_map(|(rate, name)| Some((rate?, name))).min_by_key(|(rate, _)| *rate)
}

fn capped_rate(caps: Caps) -> Option<Gross> {
    caps.max_bitrate.map(Gross::of)
}

/// The tightest of the limits that are stated for one slot alone.
fn stated_limit(slot: &Slot) -> Option<(Gross, Limit)> {
    let tmmbr = Ceiling::from(slot.requests().limit().in_force());
    tightest([
        (tmmbr.gross_for_video(slot.overhead()), Limit::Tmmbr),
        (capped_rate(slot.preferences().caps), Limit::Cap),
        (Ceiling::offered(slot.terms().bandwidth).gross_for_video(slot.overhead()), Limit::Offer),
    ])
}

impl Leg {
    pub(crate) fn change_caps(&mut self, change: impl FnOnce(&mut Caps)) {
        change(&mut self.caps);
    }

    /// The highest temporal layer that a slot may be sent.
    pub(crate) fn layer_cap(&self, slot: &Slot) -> u8 {
        let caps = [self.caps, slot.preferences().caps].map(|caps| caps.max_temporal_layer);
        caps.into_iter().flatten().fold(TOP_LAYER, u8::min)
    }

    /// Ends the limits that have run out, and brings the others up to date.
    pub(crate) fn settle_limits(&mut self, sources: &Sources, now: Instant) {
        for slot in self.all_slots_mut() {
            let notify = slot.format().feedback.tmmbr;
            slot.requests_mut().limit_mut().settle(notify, now);
        }
        for session in &mut self.sessions {
            let (id, slots) = (session.id(), self.lines.iter().flatten().map(|line| &line.slot));
            let own = slots.filter(|slot| slot.terms().session == id);
            session.settle_remb(|| own.map(|slot| slot.least_payload_rate(sources)).sum(), now);
        }
    }

    /// Forgets the TMMBR and REMB of the sessions that `gone` picks.
    pub(super) fn lift_limits(&mut self, gone: impl Fn(u8) -> bool, now: Instant) {
        self.sessions
            .iter_mut()
            .filter(|session| gone(session.id()))
            .for_each(Session::forget_remb);
        for slot in self.all_slots_mut().filter(|slot| gone(slot.terms().session)) {
            let notify = slot.format().feedback.tmmbr;
            slot.requests_mut().limit_mut().lift(notify, now);
        }
    }

    /// Ends all limits if it has stopped reporting.
    pub(crate) fn expire_limits(&mut self, now: Instant) {
        if self.liveness.expire_limits(now) {
            self.lift_limits(|_| true, now);
            self.downlink.forget(now);
            self.next_allocation = Some(now);
        }
    }

    pub(crate) fn is_allocation_due(&self, now: Instant) -> bool {
        self.next_allocation.is_some_and(|at| at <= now)
    }

    /// Takes the outcome of an allocation that has served the slots of these m-lines.
    pub(crate) fn allocated(
        &mut self,
        allocation: Allocation,
        mut lines: impl Iterator<Item = usize>,
        now: Instant,
    ) {
        self.downlink.allocated(allocation, self.video_remb(), now);
        let limited =
            lines.any(|line| self.line(line).is_some_and(|line| self.is_limited(&line.slot)));
        self.next_allocation = limited.then_some(now + ALLOCATION_INTERVAL);
    }

    fn remb_on(&self, slot: &Slot) -> Option<Net> {
        self.session(slot.terms().session)?.remb().map(Remb::limit)
    }

    /// The REMBs of the sessions that carry video, together.
    fn video_remb(&self) -> Option<Net> {
        let has_video = |id: u8| self.video_slots().any(|(_, slot)| slot.terms().session == id);
        let rembs =
            self.sessions.iter().filter_map(|own| own.remb().filter(|_| has_video(own.id())));
        rembs.map(Remb::stated).reduce(|sum, remb| sum + remb)
    }

    /// Whether the tightest limit on a slot alone is its session's REMB.
    pub(crate) fn is_bound_by_remb(&self, slot: &Slot) -> bool {
        let remb = self.remb_on(slot).map(|remb| remb.gross_in_full_packets(slot.overhead()));
        remb.is_some_and(|remb| stated_limit(slot).is_none_or(|(limit, _)| remb < limit))
    }

    /// What repair leaves of a limit.
    pub(crate) fn for_media(&self, limit: Ceiling) -> Ceiling {
        let share = self.downlink.media_share();
        if share < 1.0 { limit.scaled(share) } else { limit }
    }

    /// The limit on the media of all slots together. A REMB is one only where they share its session.
    pub(crate) fn budget(&self) -> Ceiling {
        let remb = if let [only] = &self.sessions[..] { only.remb() } else { None };
        let own = Ceiling { gross: capped_rate(self.caps), net: remb.map(Remb::limit) };
        self.for_media(self.offered_limit.and(own))
    }

    /// The limit on the media of one slot. Its TMMBR is a tuple of its own, and counts here only when
    /// repair takes part of it.
    pub(crate) fn own_limit(&self, slot: &Slot) -> Ceiling {
        let stopped = self.budget().is_zero().then_some(Gross::ZERO);
        let tmmbr =
            slot.requests().limit().in_force().filter(|_| self.downlink.media_share() < 1.0);
        let own = Ceiling { gross: capped_rate(slot.preferences().caps), net: self.remb_on(slot) };
        let offered = Ceiling::offered(slot.terms().bandwidth);
        self.for_media(own.and(offered).and(stopped.into()).and(tmmbr.into()))
    }

    /// Whether a slot is to be sent nothing at all.
    pub(crate) fn has_stopped(&self, slot: &Slot) -> bool {
        self.own_limit(slot).and(slot.requests().limit().in_force().into()).is_zero()
    }

    /// The most that the leg may ever be sent, if it is being sent `audio`.
    pub(crate) fn ceiling(&self, audio: Gross) -> Option<(Gross, Limit)> {
        let limits = self.video_slots().map(|(_, slot)| stated_limit(slot));
        let slots = limits
            .reduce(|sum, next| sum.zip(next).map(|((sum, name), (rate, _))| (sum + rate, name)))
            .flatten();
        let overhead = self.slots().next().map_or(0, |(_, slot)| slot.overhead());
        tightest([
            (capped_rate(self.caps), Limit::Cap),
            (self.offered_limit.gross_for_video(overhead), Limit::Offer),
            slots.map_or((None, Limit::Cap), |(video, name)| (Some(video + audio), name)),
        ])
    }

    /// Whether what the slot carries depends on measured rates, which keep changing.
    fn is_limited(&self, slot: &Slot) -> bool {
        self.budget().and(self.own_limit(slot)).is_set()
            || self.downlink.own_estimate().is_some()
            || slot.requests().limit().tuple().is_some()
            || slot.terms().formats.iter().any(FormatTerms::limits_rates)
    }
}
