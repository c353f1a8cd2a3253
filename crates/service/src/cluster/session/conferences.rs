//! Makes this node's conferences and those in Redis agree. Either may know what the other has lost.

use std::collections::BTreeSet;

use anyhow::Result;

use crate::cluster::Common;
use crate::cluster::registry::{Memory, Registry};
use crate::cluster::replica::Replica;
use crate::log;

pub(super) struct Conferences<'a, R> {
    replica: &'a R,
    common: &'a Common,
    registry: Registry,
    /// How many conferences Redis and this node had at the last renewal, if those differed, and for how
    /// many renewals that has been so.
    mismatch: Option<([usize; 2], u32)>,
}

impl<'a, R: Replica> Conferences<'a, R> {
    pub(super) fn new(replica: &'a R, common: &'a Common, registry: Registry) -> Self {
        Self { replica, common, registry, mismatch: None }
    }

    /// Writes what has been decided on this node.
    pub(super) async fn share(&mut self) -> Result<()> {
        for id in Vec::from_iter(self.common.unshared.iter().map(|id| id.clone())) {
            self.common.unshared.remove(&id);
            self.reconcile(&id).await?;
        }
        Ok(())
    }

    pub(super) async fn reconcile_all(&mut self) -> Result<()> {
        let mut stored = self.registry.conferences().await?;
        let ids = stored.keys().cloned().chain(self.replica.conference_ids());
        for id in BTreeSet::from_iter(ids) {
            match (self.replica.shared_conference(&id).await, stored.remove(&id)) {
                (own, stored) if own == stored => {}
                (None, Some(stored)) if !self.common.deletions.contains(&id, stored.born()) => {
                    self.replica.set_conference(&id, stored).await?
                }
                _ => self.reconcile(&id).await?,
            }
        }
        Ok(())
    }

    pub(super) async fn reconcile(&mut self, id: &str) -> Result<()> {
        let own = self.replica.shared_conference(id).await;
        let memory = Memory { id, own, deletions: &self.common.deletions };
        match (self.registry.amend(&memory, None, Ok).await??, memory.own) {
            (Some(shared), _) => self.replica.set_conference(id, shared).await?,
            (None, Some(own)) => self.replica.forget_conference(id, own.born()).await?,
            (None, None) => {}
        }
        Ok(())
    }

    /// Redis tells nobody of a key that it evicts. While conferences come and go the two counts differ by a
    /// few for a moment, but not by the same twice, or for long.
    pub(super) async fn compare_count(&mut self, stored: usize) -> Result<()> {
        /// The renewals after which counts that keep differing are looked into, and then again.
        const PATIENCE: u32 = 20;
        let (counts, before) = ([stored, self.replica.conference_count()], self.mismatch.take());
        if counts[0] == counts[1] {
            return Ok(());
        }
        let (last, times) = before.map_or((None, 0), |(last, times)| (Some(last), times + 1));
        self.mismatch = Some((counts, times));
        if (times == 1 && last == Some(counts)) || times % PATIENCE == PATIENCE - 1 {
            let [stored, known] = counts;
            tracing::warn!(
                target: log::REDIS,
                stored,
                known,
                "Redis and this node differ in their conferences, as after an eviction; reconciling"
            );
            self.reconcile_all().await?;
        }
        Ok(())
    }
}
