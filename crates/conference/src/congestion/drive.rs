//! Where a leg's link meets its slots: reports coming in, and paced packets and probes going out.

use std::time::{Duration, Instant};

use trestle_wire::payload::Kind;

use super::Downlink;
use crate::conference::{Conference, LegKey, SlotKey, Timer};
use crate::forward::Slot;
use crate::host::{Fact, Io};
use crate::leg::Leg;
use crate::repair::Protection;
use crate::timers::Timers;

/// With a copy of a full packet for each, one beat of a probe at 60 Mbit/s. It bounds the burst after
/// a timer that was late.
const MAX_PROBE_BURST: usize = 32;

impl Downlink {
    /// Makes sure that [`Conference::pace`] is called in time.
    #[inline]
    pub(crate) fn schedule(&mut self, leg: LegKey, timers: &mut Timers<Timer>, now: Instant) {
        if let Some(at) = self.due(now) {
            timers.arm(&mut self.alarm, Timer::Pacer(leg), at);
        }
    }
}

impl Leg {
    pub(crate) fn video_slots(&self) -> impl Iterator<Item = (usize, &Slot)> {
        self.slots().filter(|(_, slot)| slot.terms().kind == Kind::Video)
    }

    /// The worst that the leg reports of any stream that flows.
    pub(super) fn jitter(&self) -> Option<Duration> {
        self.slots()
            .filter(|(_, slot)| slot.route().is_some())
            .filter_map(|(_, slot)| slot.jitter())
            .max()
    }
}

impl Conference {
    /// A report has come in one session of a leg. Returns whether the slots should be planned again.
    pub(crate) fn close_round(&mut self, key: LegKey, session: u8, io: &mut Io<'_>) -> bool {
        let leg = &mut self.legs[key];
        let video =
            leg.video_slots().next().map(|(_, slot)| (slot.terms().session, *slot.format()));
        // The reports of other sessions count towards that of the video.
        if video.is_some_and(|(own, _)| own != session) {
            return false;
        }
        let (rtt, before) = (leg.rtt.get(), leg.link.own_estimate());
        let Some(span) = leg.link.on_report(rtt, &self.settings, io.now) else { return false };
        let takes_parity = leg.video_slots().any(|(_, slot)| slot.terms().fec.is_some());
        let link = &mut leg.link;
        link.protection = video.filter(|_| takes_parity).map_or(Protection::NONE, |(_, format)| {
            let resends = format.feedback.nack.then_some(rtt);
            Protection::choose(link.background_loss(), resends, link.appetite.short, &self.settings)
        });
        io.host.record(Fact::Link(leg.link_sample(span)));
        leg.link.own_estimate() != before
    }

    /// Sends what the pacer now allows, the longest waiting first, and then a beat of any probe.
    pub(crate) fn pace(&mut self, key: LegKey, at: Instant, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        if !leg.link.alarm.rings(at) {
            return;
        }
        leg.link.pacer.holding = false;
        let waiting =
            leg.video_slots().filter_map(|(line, slot)| Some((slot.route()?.held_since?, line)));
        let mut waiting: Vec<_> = waiting.collect();
        waiting.sort_unstable();
        for (_, line) in waiting {
            if let Some((slot, mut egress)) = leg.egress(line, io) {
                slot.pump(&self.sources, &mut egress);
                self.stirred_slots.push(SlotKey { leg: key, line });
            }
        }
        if let Some(total) = leg.link.prober.beat(io.now) {
            let reachable =
                |slot: &Slot| leg.session(slot.terms().session).is_some_and(|s| s.reachable);
            let seated =
                leg.video_slots().filter(|(_, slot)| slot.source.is_some() && reachable(slot));
            let line = seated.min_by_key(|(_, slot)| slot.route().is_none()).map(|(line, _)| line);
            if let Some((slot, mut egress)) = line.and_then(|line| leg.egress(line, io)) {
                for _ in 0..MAX_PROBE_BURST {
                    let owed = total.saturating_sub(egress.link.traffic.total());
                    if owed == 0 || !slot.probe(owed as usize, &self.sources, &mut egress) {
                        break;
                    }
                }
            }
        }
        leg.link.schedule(key, &mut self.timers, io.now);
    }
}
