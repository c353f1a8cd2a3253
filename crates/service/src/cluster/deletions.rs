//! The conferences that this node knows to have been deleted, so that no old state of Redis brings one back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// In seconds. A node or a snapshot that comes back later than this revives what was deleted meanwhile.
pub(super) const REMEMBERED_FOR: u64 = 7 * 24 * 3600;

/// They take about 250 bytes each. Beyond this the oldest go, and only Redis remembers those.
const MAX_DELETIONS: usize = 100_000;

/// A conference's id and its `born`.
type Key = (String, String);

#[derive(Default)]
struct Remembered {
    keys: BTreeSet<Key>,
    /// By the second since 1970 at which this node heard of each.
    by_age: BTreeSet<(u64, Key)>,
}

#[derive(Default)]
pub(crate) struct Deletions(Mutex<Remembered>);

impl Deletions {
    pub(crate) fn new(stored: BTreeMap<Key, u64>) -> Self {
        let all = Self::default();
        stored.into_iter().for_each(|((id, born), at)| _ = all.insert(&id, &born, at));
        all
    }

    /// Returns whether it is news.
    pub(crate) fn insert(&self, id: &str, born: &str, at: u64) -> bool {
        let (mut all, key) = (self.lock(), (id.to_owned(), born.to_owned()));
        all.keys.insert(key.clone()) && all.by_age.insert((at, key))
    }

    pub(crate) fn contains(&self, id: &str, born: &str) -> bool {
        self.lock().keys.contains(&(id.to_owned(), born.to_owned()))
    }

    pub(super) fn all(&self) -> Vec<(u64, Key)> {
        self.lock().by_age.iter().cloned().collect()
    }

    /// Forgets those that are too old or too many, and returns them.
    pub(crate) fn prune(&self, now: u64) -> Vec<Key> {
        let (mut all, mut gone) = (self.lock(), Vec::new());
        while all.by_age.len() > MAX_DELETIONS
            || all.by_age.first().is_some_and(|(at, _)| at.saturating_add(REMEMBERED_FOR) <= now)
        {
            gone.extend(all.by_age.pop_first().map(|(_, key)| key));
        }
        gone.iter().for_each(|key| _ = all.keys.remove(key));
        gone
    }

    fn lock(&self) -> MutexGuard<'_, Remembered> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deletion_is_remembered_for_a_week_and_spares_a_later_conference_of_that_id() {
        let deletions = Deletions::default();
        assert!(deletions.insert("a", "1", 100) && !deletions.insert("a", "1", 200));
        assert!(deletions.prune(99 + REMEMBERED_FOR).is_empty());
        assert!(deletions.contains("a", "1") && !deletions.contains("a", "2"));
        assert_eq!(deletions.prune(100 + REMEMBERED_FOR), [("a".into(), "1".into())]);
        assert!(!deletions.contains("a", "1"));
    }
}
