//! A worker's shards. Each is a [`Conference`] that runs the legs of one conference on this worker.
//!
//! A panic in a shard is caught here, and ends that conference and no other.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use slotmap::SlotMap;
use trestle_conference::timers::{Alarm, Timers};
use trestle_conference::{Conference, Pressure};

use crate::keys::ShardKey;
use crate::load::deferral::TIME_SLICE;
use crate::load::shedding::{self, Usage};
use crate::wakeup::Timer;

struct Shard {
    conference_id: String,
    conference: Conference,
    alarm: Alarm,
    /// It is in [`Shards::dirty`], or its events are being taken.
    is_dirty: bool,
    /// It has panicked, and must not be called again.
    has_failed: bool,
    usage: Usage,
    /// The last turn in which it was timed, and how long it ran in that.
    slice: (u64, Duration),
}

#[derive(Default)]
pub(crate) struct Shards {
    all: SlotMap<ShardKey, Shard>,
    /// Those that have been called, and so may have events or a new deadline.
    dirty: Vec<ShardKey>,
    /// Calls are timed. That costs two readings of the clock each, so it is done only under strain.
    is_timing: bool,
    turn: u64,
}

impl Shards {
    pub(crate) fn insert(&mut self, conference_id: String, conference: Conference) -> ShardKey {
        let alarm = Alarm::default();
        self.all.insert(Shard {
            conference_id,
            conference,
            alarm,
            is_dirty: false,
            has_failed: false,
            usage: Usage::default(),
            slice: <_>::default(),
        })
    }

    /// Returns the id of its conference.
    pub(crate) fn remove(&mut self, key: ShardKey) -> Option<String> {
        self.all.remove(key).map(|shard| shard.conference_id)
    }

    /// The shard must exist.
    pub(crate) fn conference_id(&self, key: ShardKey) -> &str {
        &self.all[key].conference_id
    }

    /// `None` if the shard is closed, or has panicked now or before.
    #[inline]
    pub(crate) fn call<T>(
        &mut self,
        key: ShardKey,
        call: impl FnOnce(&mut Conference) -> T,
    ) -> Option<T> {
        let shard = self.all.get_mut(key).filter(|shard| !shard.has_failed)?;
        if !std::mem::replace(&mut shard.is_dirty, true) {
            self.dirty.push(key);
        }
        let began = self.is_timing.then(Instant::now);
        let result = catch_unwind(AssertUnwindSafe(|| call(&mut shard.conference))).ok();
        if let Some(began) = began {
            let (took, (turn, before)) = (began.elapsed(), shard.slice);
            shard.usage.add(took);
            shard.slice = (self.turn, if turn == self.turn { before + took } else { took });
        }
        shard.has_failed = result.is_none();
        result
    }

    pub(crate) fn begin_turn(&mut self) {
        self.turn += 1;
    }

    /// Whether the worker is strained, and a shard has had its share of this turn while others may wait.
    #[inline]
    pub(crate) fn has_had_its_turn(&self, key: ShardKey) -> bool {
        let is_over = |shard: &Shard| shard.slice.0 == self.turn && shard.slice.1 > TIME_SLICE;
        self.is_timing && self.all.len() > 1 && self.all.get(key).is_some_and(is_over)
    }

    /// Starts or stops timing the calls. Returns whether they are timed, or were until now.
    pub(crate) fn set_timing(&mut self, is_timing: bool) -> bool {
        if !is_timing && self.is_timing {
            self.all.values_mut().for_each(|shard| shard.usage = Usage::default());
        }
        std::mem::replace(&mut self.is_timing, is_timing) || is_timing
    }

    /// Ends a tick with `steps` more pressure. Returns the shards whose pressure has changed, and to what.
    pub(crate) fn step_pressure(&mut self, steps: i8) -> Vec<(ShardKey, Pressure)> {
        let before = self.usage();
        let mut all: Vec<_> = self.all.values_mut().map(|shard| &mut shard.usage).collect();
        shedding::step(&mut all, steps);
        all.iter_mut().for_each(|usage| usage.age());
        let pairs = before.into_iter().zip(all);
        let changed = pairs.filter(|((_, old), new)| old.pressure() != new.pressure());
        changed.map(|((key, _), new)| (key, new.pressure())).collect()
    }

    pub(crate) fn usage(&self) -> Vec<(ShardKey, Usage)> {
        self.all.iter().map(|(key, shard)| (key, shard.usage)).collect()
    }

    /// The shards that have not failed, each with the id of its conference.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &Conference)> {
        let sound = self.all.values().filter(|shard| !shard.has_failed);
        sound.map(|shard| (shard.conference_id.as_str(), &shard.conference))
    }

    /// Whether a timer that was set for `at` is still the shard's current one.
    pub(crate) fn timer_fires(&mut self, key: ShardKey, at: Instant) -> bool {
        self.all.get_mut(key).is_some_and(|shard| shard.alarm.fires(at))
    }

    /// A shard whose events are to be taken. It stays dirty until [`Self::mark_clean`].
    pub(crate) fn pop_dirty(&mut self) -> Option<ShardKey> {
        self.dirty.pop()
    }

    pub(crate) fn has_failed(&self, key: ShardKey) -> bool {
        self.all.get(key).is_some_and(|shard| shard.has_failed)
    }

    /// Sets the timer of a shard whose events have been taken.
    pub(crate) fn mark_clean(&mut self, key: ShardKey, timers: &mut Timers<Timer>) {
        let Some(shard) = self.all.get_mut(key) else { return };
        shard.is_dirty = false;
        if let Some(at) = shard.conference.next_deadline() {
            timers.arm(&mut shard.alarm, Timer::Shard(key), at);
        }
    }
}
