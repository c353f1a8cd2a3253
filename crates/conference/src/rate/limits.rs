//! The limits that a leg and its operator state, as against those that its link shows.

use std::time::Instant;

use crate::bitrate::{Ceiling, Gross, Net};
use crate::conference::Sources;
use crate::congestion::Limit;
use crate::feedback::Remb;
use crate::forward::Slot;
use crate::leg::Leg;
use crate::settings::Caps;

fn tightest_named<const N: usize>(limits: [(Option<Gross>, Limit); N]) -> Option<(Gross, Limit)> {
    limits.into_iter().filter_map(|(rate, name)| Some((rate?, name))).min_by_key(|(rate, _)| *rate)
}

impl Caps {
    fn rate(self) -> Option<Gross> {
        self.max_bitrate.map(Gross::of)
    }
}

impl Slot {
    fn offered_limit(&self) -> Ceiling {
        Ceiling::offered(self.terms().bandwidth)
    }

    fn stated_limit(&self) -> Option<(Gross, Limit)> {
        let tmmbr = Ceiling::from(self.requests.limit.in_force());
        tightest_named([
            (tmmbr.gross_for_video(self.overhead()), Limit::Tmmbr),
            (self.wishes.caps.rate(), Limit::Cap),
            (self.offered_limit().gross_for_video(self.overhead()), Limit::Offer),
        ])
    }

    /// What flows in it.
    pub(crate) fn payload_rate(&self, sources: &Sources, now: Instant) -> Net {
        let forwarded = self.route().and_then(|route| {
            let meter = &route.place.find(sources)?.1.meter;
            Some(meter.load(route.layer(meter.top_layer()), now).net)
        });
        forwarded.unwrap_or(self.feed_payload_rate())
    }

    /// The least that it can go down to without stopping.
    fn least_payload_rate(&self, sources: &Sources) -> Net {
        let source = self.route().and(self.source).and_then(|key| sources.get(key));
        let lowest = source.and_then(|source| source.ladder.0.first());
        lowest.map_or(self.feed_payload_rate(), |rung| rung.load.net)
    }
}

impl Leg {
    /// Ends the limits that have run out, and brings the others up to date.
    pub(super) fn settle_limits(&mut self, sources: &Sources, now: Instant) {
        for slot in self.lines.iter_mut().flatten().map(|line| &mut line.slot) {
            let notify = slot.format().feedback.tmmbr;
            slot.requests.limit.settle(notify, now);
        }
        for session in &mut self.sessions {
            if let Some(remb) = &mut session.remb {
                let slots = self.lines.iter().flatten().map(|line| &line.slot);
                let own = slots.filter(|slot| slot.terms().session == session.id);
                remb.settle(own.map(|slot| slot.least_payload_rate(sources)).sum(), now);
            }
        }
    }

    fn remb_on(&self, slot: &Slot) -> Option<Net> {
        self.session(slot.terms().session)?.remb.map(Remb::limit)
    }

    /// Whether the tightest limit on a slot alone is its session's REMB.
    pub(super) fn is_bound_by_remb(&self, slot: &Slot) -> bool {
        let remb = self.remb_on(slot).map(|remb| remb.gross_in_full_packets(slot.overhead()));
        remb.is_some_and(|remb| slot.stated_limit().is_none_or(|(limit, _)| remb < limit))
    }

    /// What repair leaves of a limit.
    pub(super) fn for_media(&self, limit: Ceiling) -> Ceiling {
        let share = self.link.media_share();
        if share < 1.0 { limit.scaled(share) } else { limit }
    }

    /// The limit on the media of all slots together. A REMB is one only where they share its session.
    pub(super) fn budget(&self) -> Ceiling {
        let remb = if let [only] = &self.sessions[..] { only.remb } else { None };
        self.for_media(
            self.offered_limit.and(Ceiling { gross: self.caps.rate(), net: remb.map(Remb::limit) }),
        )
    }

    /// The limit on the media of one slot. Its TMMBR is a tuple of its own, and counts here only when
    /// repair takes part of it.
    pub(super) fn own_limit(&self, slot: &Slot) -> Ceiling {
        let stopped = self.budget().is_zero().then_some(Gross::ZERO);
        let tmmbr = slot.requests.limit.in_force().filter(|_| self.link.media_share() < 1.0);
        let own = Ceiling { gross: slot.wishes.caps.rate(), net: self.remb_on(slot) };
        self.for_media(own.and(slot.offered_limit()).and(stopped.into()).and(tmmbr.into()))
    }

    /// Whether a slot is to be sent nothing at all.
    pub(crate) fn has_stopped(&self, slot: &Slot) -> bool {
        self.own_limit(slot).and(slot.requests.limit.in_force().into()).is_zero()
    }

    /// The REMBs of the sessions that carry video, together.
    pub(super) fn remb(&self) -> Option<Net> {
        let has_video = |id: u8| self.video_slots().any(|(_, slot)| slot.terms().session == id);
        let sessions = self.sessions.iter().filter(|s| s.remb.is_some() && has_video(s.id));
        sessions.filter_map(|session| session.remb).map(Remb::stated).reduce(|sum, remb| sum + remb)
    }

    /// The most that the leg may ever be sent, if it is being sent `audio`.
    pub(super) fn ceiling(&self, audio: Gross) -> Option<(Gross, Limit)> {
        let add = |sum: Option<(Gross, Limit)>, next: Option<(Gross, Limit)>| {
            sum.zip(next).map(|((sum, name), (rate, _))| (sum + rate, name))
        };
        let slots = self.video_slots().map(|(_, slot)| slot.stated_limit()).reduce(add).flatten();
        let overhead = self.slots().next().map_or(0, |(_, slot)| slot.overhead());
        tightest_named([
            (self.caps.rate(), Limit::Cap),
            (self.offered_limit.gross_for_video(overhead), Limit::Offer),
            slots.map_or((None, Limit::Cap), |(video, name)| (Some(video + audio), name)),
        ])
    }

    /// Whether what the slot carries depends on measured rates, which keep changing.
    pub(super) fn is_limited(&self, slot: &Slot) -> bool {
        self.budget().and(self.own_limit(slot)).is_set()
            || self.link.own_estimate().is_some()
            || slot.requests.limit.tuple().is_some()
            || slot.terms().formats.iter().any(|format| format.limits_rates())
    }
}
