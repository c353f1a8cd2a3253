//! The recordings that other nodes have announced.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::cascade::Incarnation;

/// The id of each, by the trunk beyond which it runs.
type ByConference = HashMap<Incarnation, BTreeMap<u64, String>>;

/// An announcement may come before this node has the conference.
#[derive(Default)]
pub(crate) struct RemoteRecordings(Mutex<ByConference>);

impl RemoteRecordings {
    /// Of several, the one that goes on. Ids sort by when their recordings began.
    pub(crate) fn first(&self, conference: &Incarnation) -> Option<String> {
        self.lock().get(conference)?.values().min().cloned()
    }

    pub(crate) fn update(&self, trunk: u64, conference: Incarnation, id: Option<String>) {
        let mut all = self.lock();
        let by_trunk = all.entry(conference.clone()).or_default();
        by_trunk.remove(&trunk);
        by_trunk.extend(id.map(|id| (trunk, id)));
        if by_trunk.is_empty() {
            all.remove(&conference);
        }
    }

    pub(crate) fn remove_trunk(&self, trunk: u64) {
        self.lock().retain(|_, by_trunk| {
            by_trunk.remove(&trunk);
            !by_trunk.is_empty()
        });
    }

    fn lock(&self) -> MutexGuard<'_, ByConference> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
