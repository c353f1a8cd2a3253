//! All the legs of a shard, and their timers.

use std::ops::{Index, IndexMut};
use std::time::{Duration, Instant};

use slotmap::SlotMap;

use super::Leg;
use crate::host::Io;
use crate::keys::{EncodingKey, LegKey, SlotKey};
use crate::settings::Settings;
use crate::slot::{Egress, Slot};
use crate::source::Sources;
use crate::timers::{Alarm, Timers};

/// An outdated timer stays queued until its time, so none is set far ahead.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);

/// A frame for a few hundred receivers pushes their state out of the core's caches, so each would
/// begin with a chain of misses. Read in one tight loop, the misses of this many overlap.
const PREFETCHED_TOGETHER: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum LegTimer {
    /// A timeout, an allocation or RTCP is due.
    Upkeep(LegKey),
    /// Paced video or a probe is.
    Pacer(LegKey),
}

struct Entry {
    leg: Leg,
    upkeep: Alarm,
    pacer: Alarm,
}

impl Entry {
    #[inline]
    fn schedule_pacer(&mut self, timers: &mut Timers<LegTimer>, now: Instant) {
        if let Some(at) = self.leg.downlink().due(now) {
            timers.arm(&mut self.pacer, LegTimer::Pacer(self.leg.key()), at);
        }
    }
}

#[derive(Default)]
pub(crate) struct Legs {
    all: SlotMap<LegKey, Entry>,
    timers: Timers<LegTimer>,
}

impl Index<LegKey> for Legs {
    type Output = Leg;
    fn index(&self, key: LegKey) -> &Leg {
        &self.all[key].leg
    }
}

impl IndexMut<LegKey> for Legs {
    fn index_mut(&mut self, key: LegKey) -> &mut Leg {
        &mut self.all[key].leg
    }
}

impl Legs {
    pub(crate) fn add(
        &mut self,
        id: String,
        name: Option<String>,
        handle: usize,
        now: Instant,
    ) -> LegKey {
        self.all.insert_with_key(|key| Entry {
            leg: Leg::new(key, id, name, handle, now),
            upkeep: Alarm::default(),
            pacer: Alarm::default(),
        })
    }

    pub(crate) fn remove(&mut self, key: LegKey) {
        self.all.remove(key);
    }

    pub(crate) fn drain(&mut self) -> impl Iterator<Item = Leg> {
        self.all.drain().map(|(_, entry)| entry.leg)
    }

    pub(crate) fn get(&self, key: LegKey) -> Option<&Leg> {
        self.all.get(key).map(|entry| &entry.leg)
    }

    pub(crate) fn get_mut(&mut self, key: LegKey) -> Option<&mut Leg> {
        self.all.get_mut(key).map(|entry| &mut entry.leg)
    }

    /// The keys of the legs that pass a test.
    pub(crate) fn keys_where(&self, test: impl Fn(&Leg) -> bool) -> Vec<LegKey> {
        self.all.iter().filter(|(_, entry)| test(&entry.leg)).map(|(key, _)| key).collect()
    }

    pub(crate) fn slot(&self, key: SlotKey) -> Option<&Slot> {
        Some(&self.get(key.leg)?.line(key.line)?.slot)
    }

    pub(crate) fn slot_mut(&mut self, key: SlotKey) -> Option<&mut Slot> {
        self.get_mut(key.leg)?.slot_mut(key.line)
    }

    /// The slots behind some keys, as far as they are still there.
    pub(crate) fn slots_at<'a>(
        &'a self,
        keys: &'a [SlotKey],
    ) -> impl Iterator<Item = (&'a Leg, &'a Slot)> {
        keys.iter().filter_map(|key| {
            let leg = self.get(key.leg)?;
            Some((leg, &leg.line(key.line)?.slot))
        })
    }

    /// Visits the `subscribers` of an encoding, and drops those that no longer are.
    #[inline]
    pub(crate) fn fan_out(
        &mut self,
        encoding: EncodingKey,
        subscribers: &mut Vec<SlotKey>,
        io: &mut Io<'_>,
        mut visit: impl FnMut(SlotKey, &mut Slot, &mut Egress<'_>),
    ) {
        let mut kept = 0;
        for at in 0..subscribers.len() {
            if at % PREFETCHED_TOGETHER == 0 && at + 1 < subscribers.len() {
                self.prefetch(
                    &subscribers[at..subscribers.len().min(at + PREFETCHED_TOGETHER)],
                    io,
                );
            }
            let key = subscribers[at];
            let Some(entry) = self.all.get_mut(key.leg) else { continue };
            let found = entry.leg.egress(key.line, io);
            let Some((slot, mut egress)) =
                found.filter(|(slot, _)| slot.output().subscribes_to(encoding))
            else {
                continue;
            };
            visit(key, slot, &mut egress);
            entry.schedule_pacer(&mut self.timers, io.now);
            subscribers[kept] = key;
            kept += 1;
        }
        subscribers.truncate(kept);
    }

    fn prefetch(&self, slots: &[SlotKey], io: &mut Io<'_>) {
        for (leg, slot) in self.slots_at(slots) {
            let (terms, output) = (slot.terms(), slot.output());
            leg.downlink().prefetch();
            output.route().inspect(|route| route.prefetch());
            std::hint::black_box((
                output.settled_at(),
                output.outlet().last_key_frame(),
                output.outlet().counters().packets,
                terms.webrtc,
                terms.mid.is_some(),
            ));
        }
        self.slots_at(slots).for_each(|(_, slot)| io.host.prepare(slot.output().outlet().path()));
    }

    /// Makes sure that a leg is woken in time. Call it after anything that can make its work due sooner.
    pub(crate) fn schedule(
        &mut self,
        key: LegKey,
        sources: &Sources,
        settings: &Settings,
        now: Instant,
    ) {
        let Some(entry) = self.all.get_mut(key) else { return };
        entry.schedule_pacer(&mut self.timers, now);
        if let Some(at) = entry.leg.due(sources, settings) {
            self.timers.arm(&mut entry.upkeep, LegTimer::Upkeep(key), at.min(now + LONGEST_SLEEP));
        }
    }

    /// The same for one deadline, which spares a look at all the others.
    pub(crate) fn wake_by(&mut self, key: LegKey, at: Instant) {
        self.timers.arm(&mut self.all[key].upkeep, LegTimer::Upkeep(key), at);
    }

    /// The same for its pacer alone.
    pub(crate) fn schedule_pacer(&mut self, key: LegKey, now: Instant) {
        self.all[key].schedule_pacer(&mut self.timers, now);
    }

    pub(crate) fn next_timer(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// Takes the next timer that is due. `None` if that one has been outdated.
    pub(crate) fn pop_timer(&mut self, now: Instant) -> Option<LegTimer> {
        let (at, timer) = self.timers.pop(now)?;
        let alarm = match timer {
            LegTimer::Upkeep(key) => &mut self.all.get_mut(key)?.upkeep,
            LegTimer::Pacer(key) => &mut self.all.get_mut(key)?.pacer,
        };
        alarm.fires(at).then_some(timer)
    }
}
