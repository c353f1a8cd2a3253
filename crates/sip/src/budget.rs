//! A rate limit for each of many holders.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use tokio::time::Instant;

/// Beyond this many holders, those that have all their turns back are forgotten.
const PRUNE_ABOVE: usize = 1024;

/// Each holder has a burst of turns, and gets one back in each period.
pub(crate) struct Budgets<K> {
    burst: u32,
    period: Duration,
    /// When each will have all of them again.
    whole_at: HashMap<K, Instant>,
    prune_at: usize,
}

impl<K: Hash + Eq> Budgets<K> {
    pub(crate) fn new(burst: u32, period: Duration) -> Self {
        Self { burst, period, whole_at: HashMap::new(), prune_at: PRUNE_ABOVE }
    }

    pub(crate) fn has_turn(&self, holder: &K, now: Instant) -> bool {
        let owed = self.whole_at.get(holder).map_or(Duration::ZERO, |at| *at - now);
        owed + self.period <= self.period * self.burst
    }

    pub(crate) fn spend(&mut self, holder: K, now: Instant) {
        if self.whole_at.len() > self.prune_at {
            self.whole_at.retain(|_, at| *at > now);
            self.prune_at = PRUNE_ABOVE.max(2 * self.whole_at.len());
        }
        let at = self.whole_at.entry(holder).or_insert(now);
        *at = now.max(*at) + self.period;
    }

    /// Spends a turn, if the holder has one.
    pub(crate) fn take(&mut self, holder: K, now: Instant) -> bool {
        self.has_turn(&holder, now).then(|| self.spend(holder, now)).is_some()
    }
}
