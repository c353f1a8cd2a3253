//! Connects the shards of a conference on this node to those on the others.
//!
//! A node announces its shards of a conference on all its trunks, for as long as it has legs in it.
//! The trunks carry this and not Redis, so a cascade exists exactly when its media can flow.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Mutex, MutexGuard, PoisonError};

use trestle_conference::Address;
use trestle_engine::{Engine, Stopped, Worker};

use crate::cluster::{Cluster, RecordingNotice, ShardList};

type ShardsByTrunk = BTreeMap<u64, Vec<Address>>;

/// Tells a conference from an earlier or later one with the same id.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Incarnation {
    pub(crate) id: String,
    pub(crate) born: String,
}

/// What other nodes have announced. An announcement may come before this node has the conference.
#[derive(Default)]
pub(crate) struct RemoteShards(Mutex<HashMap<Incarnation, ShardsByTrunk>>);

impl RemoteShards {
    /// Whether the node at the end of some trunk has legs in a conference.
    pub(crate) fn has(&self, conference: &Incarnation) -> bool {
        self.lock().contains_key(conference)
    }

    /// The trunks beyond which a conference has legs.
    pub(crate) fn trunks(&self, conference: &Incarnation) -> Vec<u64> {
        self.lock().get(conference).into_iter().flat_map(BTreeMap::keys).copied().collect()
    }

    pub(crate) fn update(&self, trunk: u64, list: ShardList) {
        let conference = Incarnation { id: list.conference, born: list.born };
        let address = |(worker, room)| Address { node: trunk, worker, room };
        let mut all = self.lock();
        let by_trunk = all.entry(conference.clone()).or_default();
        by_trunk.insert(trunk, list.shards.into_iter().map(address).collect());
        by_trunk.retain(|_, shards| !shards.is_empty());
        if by_trunk.is_empty() {
            all.remove(&conference);
        }
    }

    /// Returns the ids of the conferences that had shards beyond the trunk.
    pub(crate) fn remove_trunk(&self, trunk: u64) -> Vec<String> {
        let mut affected = Vec::new();
        self.lock().retain(|conference, by_trunk| {
            affected.extend(by_trunk.remove(&trunk).map(|_| conference.id.clone()));
            !by_trunk.is_empty()
        });
        affected
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Incarnation, ShardsByTrunk>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What the other nodes, and this node's shards, have been told of one conference.
pub(crate) struct Cascade {
    conference: Incarnation,
    announced: Vec<Address>,
    connected: ShardsByTrunk,
    recording: RecordingNotice,
    /// The other nodes have yet to hear of that.
    is_recording_news: bool,
}

impl Cascade {
    pub(crate) fn new(conference: Incarnation) -> Self {
        let (announced, connected, recording) = <_>::default();
        Self { conference, announced, connected, recording, is_recording_news: false }
    }

    /// Says what the next [`Self::update`] is to announce with the shards.
    pub(crate) fn set_recording(&mut self, notice: RecordingNotice) {
        self.is_recording_news |= notice != self.recording;
        self.recording = notice;
    }

    /// `None` while the conference has no legs on this node.
    pub(crate) fn announcement(&self) -> Option<ShardList> {
        (!self.announced.is_empty()).then(|| self.shard_list())
    }

    fn shard_list(&self) -> ShardList {
        let Incarnation { id: conference, born } = self.conference.clone();
        let shards = self.announced.iter().map(|shard| (shard.worker, shard.room)).collect();
        ShardList { conference, born, shards, recording: self.recording.clone() }
    }

    /// Brings both sides up to date. `local` shards take part only if the conference `has_legs` here.
    pub(crate) async fn update(
        &mut self,
        local: &[Address],
        has_legs: bool,
        remote: &RemoteShards,
        cluster: &Cluster,
        engine: &Engine,
    ) -> Result<(), Stopped> {
        let active = if has_legs { local } else { &[] };
        let wanted = remote.lock().get(&self.conference).filter(|_| !active.is_empty()).cloned();
        let wanted = wanted.unwrap_or_default();
        let is_news = std::mem::take(&mut self.is_recording_news) || active != self.announced;
        if !is_news && wanted == self.connected {
            return Ok(());
        }
        if is_news {
            self.announced = active.to_vec();
            cluster.announce_shards(None, &self.shard_list());
        }
        let before = std::mem::replace(&mut self.connected, wanted);
        let trunks: BTreeSet<u64> = before.keys().chain(self.connected.keys()).copied().collect();
        for &shard in local.iter().filter(|_| !trunks.is_empty()) {
            let (trunks, connected) = (trunks.clone(), self.connected.clone());
            let connect = move |worker: &mut Worker| {
                for trunk in trunks {
                    let peers = connected.get(&trunk).map_or(&[][..], Vec::as_slice);
                    worker
                        .with_shard(shard, |conference, io| conference.meet_node(trunk, peers, io));
                }
            };
            engine.call(shard.worker, connect).await?;
        }
        Ok(())
    }
}
