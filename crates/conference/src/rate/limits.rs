//! The limits that a leg and its operator state, as against those that its link shows.

use trestle_wire::Bitrate;

use crate::congestion::Limit;
use crate::forward::Slot;
use crate::leg::Leg;

pub(super) fn tightest<const N: usize>(limits: [Option<Bitrate>; N]) -> Option<Bitrate> {
    limits.into_iter().flatten().min()
}

fn tightest_named<const N: usize>(
    limits: [(Option<Bitrate>, Limit); N],
) -> Option<(Bitrate, Limit)> {
    limits.into_iter().filter_map(|(rate, name)| Some((rate?, name))).min_by_key(|(rate, _)| *rate)
}

impl Slot {
    fn stated_limit(&self) -> Option<(Bitrate, Limit)> {
        tightest_named([
            (self.requests.limit.in_force().map(|tuple| tuple.bitrate), Limit::Tmmbr),
            (self.wishes.caps.max_bitrate, Limit::Cap),
            (self.terms().bandwidth.limit(), Limit::Offer),
        ])
    }
}

impl Leg {
    /// Whether the tightest limit on a slot alone is its session's REMB.
    pub(super) fn is_bound_by_remb(&self, slot: &Slot) -> bool {
        let remb = self.session(slot.terms().session).and_then(|session| session.remb);
        remb.is_some_and(|remb| slot.stated_limit().is_none_or(|(limit, _)| remb < limit))
    }

    /// What repair leaves of a limit.
    pub(super) fn for_media(&self, limit: Option<Bitrate>) -> Option<Bitrate> {
        let share = self.link.media_share();
        limit.map(|limit| if share < 1.0 { limit.scaled(share) } else { limit })
    }

    /// The limit on the media of all slots together. A REMB is one only where they share its session.
    pub(super) fn budget(&self) -> Option<Bitrate> {
        let remb = if let [only] = &self.sessions[..] { only.remb } else { None };
        self.for_media(tightest([self.caps.max_bitrate, self.offered_limit, remb]))
    }

    /// The limit on the media of one slot. Its TMMBR is a tuple of its own, and counts here only when
    /// repair takes part of it.
    pub(super) fn own_limit(&self, slot: &Slot) -> Option<Bitrate> {
        let remb = self.session(slot.terms().session).and_then(|session| session.remb);
        let stopped = self.budget().filter(|budget| *budget == Bitrate::ZERO);
        let tmmbr = slot.requests.limit.in_force().filter(|_| self.link.media_share() < 1.0);
        let (cap, offered) = (slot.wishes.caps.max_bitrate, slot.terms().bandwidth.limit());
        self.for_media(tightest([cap, offered, remb, stopped, tmmbr.map(|tuple| tuple.bitrate)]))
    }

    /// Whether a slot is to be sent nothing at all.
    pub(crate) fn has_stopped(&self, slot: &Slot) -> bool {
        tightest([self.own_limit(slot), slot.stated_limit().map(|(rate, _)| rate)])
            == Some(Bitrate::ZERO)
    }

    /// The REMBs of the sessions that carry video, together.
    pub(super) fn remb(&self) -> Option<Bitrate> {
        let has_video = |id: u8| self.video_slots().any(|(_, slot)| slot.terms().session == id);
        let sessions = self.sessions.iter().filter(|s| s.remb.is_some() && has_video(s.id));
        sessions.filter_map(|session| session.remb).reduce(|sum, remb| sum + remb)
    }

    /// The most that the leg may ever be sent, if it is being sent `audio`.
    pub(super) fn ceiling(&self, audio: Bitrate) -> Option<(Bitrate, Limit)> {
        let add = |sum: Option<(Bitrate, Limit)>, next: Option<(Bitrate, Limit)>| {
            sum.zip(next).map(|((sum, name), (rate, _))| (sum + rate, name))
        };
        let slots = self.video_slots().map(|(_, slot)| slot.stated_limit()).reduce(add).flatten();
        tightest_named([
            (self.caps.max_bitrate, Limit::Cap),
            (self.offered_limit, Limit::Offer),
            slots.map_or((None, Limit::Cap), |(video, name)| (Some(video + audio), name)),
        ])
    }

    /// Whether what the slot carries depends on measured rates, which keep changing.
    pub(super) fn is_limited(&self, slot: &Slot) -> bool {
        let format = slot.format();
        tightest([self.budget(), self.own_limit(slot), self.link.own_estimate()]).is_some()
            || slot.requests.limit.tuple().is_some()
            || format.max_frame_rate.is_some()
            || format.feedback.smaxpr.is_some()
    }
}
