//! A worker's shards. Each is a [`Conference`] that runs the legs of one conference on this worker.
//!
//! A panic in a shard is caught here, and ends that conference and no other.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use slotmap::SlotMap;
use trestle_conference::Conference;
use trestle_conference::timers::{Alarm, Timers};

use crate::keys::ShardKey;
use crate::wakeup::Timer;

struct Shard {
    conference_id: String,
    conference: Conference,
    alarm: Alarm,
    /// It is in [`Shards::dirty`], or its events are being taken.
    is_dirty: bool,
    /// It has panicked, and must not be called again.
    has_failed: bool,
}

#[derive(Default)]
pub(crate) struct Shards {
    all: SlotMap<ShardKey, Shard>,
    /// Those that have been called, and so may have events or a new deadline.
    dirty: Vec<ShardKey>,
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
        })
    }

    /// Returns the id of its conference.
    pub(crate) fn remove(&mut self, key: ShardKey) -> Option<String> {
        self.all.remove(key).map(|shard| shard.conference_id)
    }

    pub(crate) fn keys(&self) -> Vec<ShardKey> {
        self.all.keys().collect()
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
        let result = catch_unwind(AssertUnwindSafe(|| call(&mut shard.conference))).ok();
        shard.has_failed = result.is_none();
        result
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
