//! The bridge as a node of a cluster: where participants should go, and what other nodes have done.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use trestle_conference::Exit;

use super::Bridge;
use crate::cluster::{
    CallServer, Cluster, LegEntry, LegEvent, Node, Replica, SharedConference, TrunkEvent,
    rank_nodes,
};
use crate::directory::{Conference, ConferenceState, Definition};
use crate::error::Error;
use crate::events::{Audience, Event, Published};
use crate::store::Change;
use crate::tokens::Proof;

/// Participants who are asked to move in one second, so that their handshakes do not all come at once.
const MOVES_AT_ONCE: usize = 200;

impl Bridge {
    /// `None` for a lone bridge.
    pub fn cluster(&self) -> Option<&Cluster> {
        self.cluster.as_deref()
    }

    /// Joins the cluster, if there is one. If Redis is unreachable, it keeps trying in the background.
    pub async fn join_cluster(self: &Arc<Self>, server: CallServer) -> anyhow::Result<()> {
        let Some(cluster) = &self.cluster else { return Ok(()) };
        cluster.join(self.clone(), server).await
    }

    /// This node as it now is.
    pub fn node(&self) -> Node {
        Node {
            legs: self.leg_count(),
            load: (self.engine.load() * 1000.0).round() / 1000.0,
            overloaded: (0..self.engine.workers()).all(|worker| self.engine.is_overloaded(worker)),
            draining: self.drain.is_active(),
            ..self.node.clone()
        }
    }

    /// Where participants reach the nodes of the cluster. None for a lone bridge.
    pub fn urls(&self) -> Vec<String> {
        let Some(cluster) = &self.cluster else { return Vec::new() };
        let urls = cluster.peers().into_iter().map(|node| node.url).chain([self.node.url.clone()]);
        BTreeSet::from_iter(urls).into_iter().collect()
    }

    /// The ids of the nodes to try for a new participant, best first. `None` is this node, which is
    /// always among them, so that a cluster that is full says why.
    pub async fn nodes_for(&self, conference: &str) -> Result<Vec<Option<String>>, Error> {
        let (conference, own) = (self.conference(conference)?, &self.node.id);
        let mut nodes = vec![self.node()];
        nodes.extend(self.cluster().map(Cluster::open_peers).unwrap_or_default());
        let state = conference.lock().await?;
        let mut legs = state.roster.counts_by_node();
        legs.insert(own, state.roster.local_count());
        rank_nodes(&mut nodes, |node| legs.get(node).copied().unwrap_or(0));
        Ok(nodes.into_iter().map(|node| (node.id != *own).then_some(node.id)).collect())
    }

    /// While this node drains, asks its participants to join again, as far as other nodes have space.
    pub(super) async fn move_participants(&self) {
        let online = self.cluster().filter(|cluster| cluster.check_online().is_ok());
        let Some(cluster) = online.filter(|_| self.drain.is_active()) else { return };
        let space: usize =
            cluster.open_peers().iter().map(|node| (node.max_legs - node.legs) as usize).sum();
        let mut left = space.min(MOVES_AT_ONCE);
        for conference in self.directory.all() {
            let ConferenceState { roster, listeners, .. } = &mut *conference.lock_unchecked().await;
            left -= listeners.ask_to_move(conference.id(), left, |leg| {
                roster.leg(leg).is_ok_and(|leg| leg.proof().is_some_and(Proof::can_join_again))
            });
        }
    }

    /// Call this whenever a conference's shards or legs have changed, on any node.
    pub(super) async fn update_cascade(&self, state: &mut ConferenceState) -> Result<(), Error> {
        let Some(cluster) = &self.cluster else { return Ok(()) };
        let (shards, has_legs) = (state.shards.addresses(), state.roster.local_count() > 0);
        Ok(state
            .cascade
            .update(&shards, has_legs, &self.remote_shards, cluster, &self.engine)
            .await?)
    }

    /// Applies another revision of a conference.
    async fn revise(
        &self,
        state: &mut ConferenceState,
        shared: SharedConference,
    ) -> Result<(), Error> {
        if state.definition.shared() == shared {
            return Ok(());
        }
        self.store_copy(state.id(), &shared);
        self.apply_settings(state, &shared.conference).await?;
        state.definition.keys().replace(shared.conference.token_key, shared.revoked);
        self.end_revoked_legs(state).await
    }

    /// With its copy a node can start while Redis is unreachable, and restore a Redis that was emptied.
    fn store_copy(&self, id: &str, shared: &SharedConference) {
        let revocations = shared.revoked.iter().map(|token| Change::revocation(id, token));
        let changes = [Change::conference(id, &shared.conference), Change::no_revocations(id)];
        self.store.commit_later(Vec::from_iter(changes.into_iter().chain(revocations)));
    }

    fn replace_remote_legs(
        &self,
        state: &mut ConferenceState,
        node: &str,
        legs: BTreeMap<String, LegEntry>,
    ) {
        let ConferenceState { definition, roster, listeners, .. } = state;
        let (conference, changes) = (definition.id(), roster.replace_remote(node, legs));
        for leg in changes.lost {
            let left = Event::left(&leg, Exit::NodeLost);
            let published = left.publish(conference);
            self.publisher.send_to_listeners(listeners, Audience::All(&leg), || published.clone());
            if self.cluster().is_none_or(|cluster| cluster.reports_for(node)) {
                self.publisher.send_to_webhook(conference, &left);
            }
        }
        for (leg, event) in changes.events {
            let published = Published::of(event, conference);
            self.publisher.send_to_listeners(listeners, Audience::All(&leg), || published.clone());
        }
    }

    /// Tells the node beyond a new trunk of every conference that has legs here.
    async fn announce_all_shards(&self, trunk: u64) {
        for conference in self.directory.all() {
            let state = conference.lock_unchecked().await;
            if let Some((cluster, shards)) = self.cluster().zip(state.cascade.announcement()) {
                cluster.announce_shards(Some(trunk), &shards);
            }
        }
    }
}

impl Replica for Bridge {
    fn describe(&self) -> Node {
        self.node()
    }

    fn conference_ids(&self) -> Vec<String> {
        self.directory.all().iter().map(|conference| conference.id().to_owned()).collect()
    }

    async fn born(&self, id: &str) -> Option<String> {
        Some(self.conference(id).ok()?.lock().await.ok()?.definition.incarnation().born.clone())
    }

    async fn shared_conferences(&self) -> BTreeMap<String, SharedConference> {
        let mut all = BTreeMap::new();
        for conference in self.directory.all() {
            if let Ok(state) = conference.lock().await {
                all.insert(conference.id().to_owned(), state.definition.shared());
            }
        }
        all
    }

    async fn leg_entries(&self) -> BTreeMap<String, LegEntry> {
        let mut all = BTreeMap::new();
        for conference in self.directory.all() {
            let state = conference.lock_unchecked().await;
            all.extend(state.roster.legs().map(|leg| (leg.id().to_owned(), leg.entry(state.id()))));
        }
        all
    }

    async fn set_conference(
        &self,
        id: &str,
        mut shared: Option<SharedConference>,
    ) -> Result<(), Error> {
        if let Ok(conference) = self.conference(id)
            && let Ok(mut state) = conference.lock().await
        {
            let born = &state.definition.incarnation().born;
            if let Some(revision) = shared.take_if(|shared| shared.conference.born == *born) {
                return self.revise(&mut state, revision).await;
            }
            self.store.commit_later(Change::no_conference(id));
            self.end(&mut state, Exit::Deleted).await?;
        }
        let Some(shared) = shared else { return Ok(()) };
        self.store_copy(id, &shared);
        let conference = Conference::new(Definition::stored(id.to_owned(), shared, self.defaults));
        let state = &mut *conference.lock_unchecked().await;
        self.directory.insert(&conference);
        self.open(state).await?;
        self.publisher.publish(state, &Event::Created);
        Ok(())
    }

    async fn set_remote_legs(&self, node: &str, legs: BTreeMap<String, LegEntry>) {
        let mut by_conference: BTreeMap<String, BTreeMap<_, _>> = BTreeMap::new();
        for (id, entry) in legs {
            by_conference.entry(entry.conference.clone()).or_default().insert(id, entry);
        }
        for conference in self.directory.all() {
            let legs = by_conference.remove(conference.id()).unwrap_or_default();
            self.replace_remote_legs(&mut *conference.lock_unchecked().await, node, legs);
        }
    }

    async fn on_leg_event(&self, node: &str, event: LegEvent) {
        let Ok(conference) = self.conference(&event.conference) else { return };
        let state = &mut *conference.lock_unchecked().await;
        if state.roster.apply_remote(node, &event) {
            let LegEvent { leg, kind, json, .. } = event;
            let audience = if kind == "slot" { Audience::Admins } else { Audience::All(&leg) };
            let published = Arc::new(Published { kind, json });
            self.publisher.send_to_listeners(&mut state.listeners, audience, || published.clone());
        }
    }

    async fn on_trunk_event(&self, trunk: u64, event: TrunkEvent) {
        let affected = match event {
            TrunkEvent::Up => return self.announce_all_shards(trunk).await,
            TrunkEvent::Shards(list) => {
                let conference = list.conference.clone();
                self.remote_shards.update(trunk, list);
                vec![conference]
            }
            TrunkEvent::Down => self.remote_shards.remove_trunk(trunk),
        };
        for id in affected {
            if let Ok(conference) = self.conference(&id) {
                // It fails only if a worker has stopped, and then so does the bridge.
                _ = self.update_cascade(&mut *conference.lock_unchecked().await).await;
            }
        }
    }
}
