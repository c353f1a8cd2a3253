//! What the control plane does unasked.

use std::sync::Arc;
use std::time::Duration;

use trestle_conference::Exit;

use super::conferences::{Conference, State};
use super::{Bridge, Error};
use crate::store::Change;
use crate::store::records::Position;
use crate::worker::Worker;

const INTERVAL: Duration = Duration::from_secs(1);

/// Legs asked by one command, so that many hold media up for no more than a moment.
const POSITIONS_AT_ONCE: usize = 128;

impl Bridge {
    pub(super) async fn keep_up(self: Arc<Self>) {
        loop {
            self.finish_drain().await;
            self.move_participants().await;
            for conference in self.all_conferences() {
                // What fails here is tried again in the next round.
                _ = self.tend(&conference).await;
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }

    async fn tend(&self, conference: &Conference) -> Result<(), Error> {
        let mut state = conference.lock().await?;
        let expired = state
            .settings
            .empty_timeout
            .is_some_and(|timeout| state.last_left.elapsed() >= timeout);
        // While the bridge drains, those who would come cannot.
        if !(expired
            && state.legs.is_empty()
            && state.remote.is_empty()
            && self.draining().is_none())
        {
            return self.note_positions(conference, &mut state).await;
        }
        if let Some(cluster) = &self.cluster {
            drop(state);
            cluster.catch_up().await?;
            let state = conference.lock().await?;
            let (is_empty, born) =
                (state.legs.is_empty() && state.remote.is_empty(), state.born.clone());
            drop(state);
            if is_empty && cluster.is_settled() && !self.far.has(&conference.id, &born) {
                self.delete_shared(cluster, &conference.id, Some(&born)).await?;
            }
            return Ok(());
        }
        self.store.commit(Change::no_conference(&conference.id)).await?;
        self.end(conference, &mut state, Exit::Timeout).await
    }

    async fn note_positions(
        &self,
        conference: &Conference,
        state: &mut State,
    ) -> Result<(), Error> {
        let mut kept: Vec<_> =
            state.legs.values_mut().filter(|record| record.saved.is_some()).collect();
        kept.sort_unstable_by_key(|record| record.worker);
        let mut changes = Vec::new();
        for some in kept
            .chunk_by_mut(|a, b| a.worker == b.worker)
            .flat_map(|all| all.chunks_mut(POSITIONS_AT_ONCE))
        {
            let legs: Vec<_> = some.iter().map(|record| record.leg).collect();
            let ask = move |worker: &mut Worker| {
                Vec::from_iter(legs.into_iter().map(|leg| Position::of(worker, leg)))
            };
            let positions = self.workers[some[0].worker].call(ask).await?;
            for (record, now) in some.iter_mut().zip(positions) {
                if let Some(saved) =
                    record.saved.as_mut().filter(|saved| saved.position.is_stale(&now))
                {
                    changes.push(Change::position(&conference.id, &record.member.leg, &now));
                    saved.position = now;
                }
            }
        }
        if !changes.is_empty() {
            self.store.commit_later(changes);
        }
        Ok(())
    }
}
