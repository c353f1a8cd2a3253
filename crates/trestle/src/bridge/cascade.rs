//! Has the shards of a conference on this node meet those on the others.
//!
//! A node tells all its trunks which shards it has of a conference, for as long as it has legs in it. It is the
//! trunks that carry this and not Redis, so a cascade is there exactly when its media can be.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Mutex, MutexGuard, PoisonError};

use trestle_conference::Address;

use super::conferences::{Conference, State};
use super::{Bridge, Error};
use crate::cluster::trunk::{News, Shards};
use crate::worker::Worker;

/// The shards beyond each trunk.
type Beyond = BTreeMap<u64, Vec<Address>>;

/// What other nodes have said, by a conference's id and birth. It may come before this node has the conference.
#[derive(Default)]
pub(super) struct FarShards(Mutex<HashMap<(String, String), Beyond>>);

impl FarShards {
    /// Whether a node at the end of some trunk has legs in a conference.
    pub(super) fn has(&self, id: &str, born: &str) -> bool {
        self.lock().contains_key(&(id.to_owned(), born.to_owned()))
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<(String, String), Beyond>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What has been done for one conference.
#[derive(Default)]
pub(super) struct Cascade {
    announced: Vec<(usize, u64)>,
    met: Beyond,
}

impl Conference {
    fn announcement(&self, state: &State) -> Shards {
        Shards {
            conference: self.id.clone(),
            born: state.born.clone(),
            shards: state.cascade.announced.clone(),
        }
    }
}

impl Bridge {
    /// Call it whenever a conference's shards or legs have changed, here or there.
    pub(super) async fn cascade(
        &self,
        conference: &Conference,
        state: &mut State,
    ) -> Result<(), Error> {
        let Some(cluster) = &self.cluster else { return Ok(()) };
        let active = state.shards.iter().filter(|_| !state.legs.is_empty());
        let own: Vec<_> = active.map(|shard| (shard.worker, shard.address().room)).collect();
        let beyond = self
            .far
            .lock()
            .get(&(conference.id.clone(), state.born.clone()))
            .filter(|_| !own.is_empty())
            .cloned();
        let beyond = beyond.unwrap_or_default();
        if (&own, &beyond) == (&state.cascade.announced, &state.cascade.met) {
            return Ok(());
        }
        let before =
            std::mem::replace(&mut state.cascade, Cascade { announced: own, met: beyond.clone() });
        if before.announced != state.cascade.announced {
            cluster.trunks.announce(None, &conference.announcement(state));
        }
        let trunks: BTreeSet<u64> = before.met.keys().chain(beyond.keys()).copied().collect();
        for shard in state.shards.iter().filter(|_| !trunks.is_empty()) {
            let (room, trunks, beyond) = (shard.room, trunks.clone(), beyond.clone());
            let meet = move |worker: &mut Worker| {
                for trunk in trunks {
                    let shards = beyond.get(&trunk).map_or(&[][..], Vec::as_slice);
                    worker.with(room, |conference, io| conference.meet_node(trunk, shards, io));
                }
            };
            self.workers[shard.worker].call(meet).await?;
        }
        Ok(())
    }

    pub(crate) async fn heed_trunk(&self, trunk: u64, news: News) {
        let changed = match news {
            News::Up => return self.introduce(trunk).await,
            News::Shards(Shards { conference, born, shards }) => {
                let (key, mut far) = ((conference.clone(), born), self.far.lock());
                let beyond = far.entry(key.clone()).or_default();
                beyond.insert(
                    trunk,
                    shards
                        .into_iter()
                        .map(|(worker, room)| Address { node: trunk, worker, room })
                        .collect(),
                );
                beyond.retain(|_, shards| !shards.is_empty());
                if beyond.is_empty() {
                    far.remove(&key);
                }
                vec![conference]
            }
            News::Down => {
                let mut changed = Vec::new();
                self.far.lock().retain(|(conference, _), beyond| {
                    changed.extend(beyond.remove(&trunk).map(|_| conference.clone()));
                    !beyond.is_empty()
                });
                changed
            }
        };
        for conference in changed.iter().filter_map(|id| self.conference(id).ok()) {
            // If a worker has stopped, so does the bridge.
            _ = self.cascade(&conference, &mut *conference.state.lock().await).await;
        }
    }

    async fn introduce(&self, trunk: u64) {
        for conference in self.all_conferences() {
            let state = conference.state.lock().await;
            if let Some(cluster) =
                self.cluster.as_ref().filter(|_| !state.cascade.announced.is_empty())
            {
                cluster.trunks.announce(Some(trunk), &conference.announcement(&state));
            }
        }
    }
}
