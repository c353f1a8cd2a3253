//! The bridge as a node of a cluster: where participants should go, and what other nodes have done.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use trestle_conference::Exit;

use super::Bridge;
use super::meeting::{MUTE_ALL, deliver_chat};
use crate::cascade::Incarnation;
use crate::clock::unix_time;
use crate::cluster::{
    CallServer, Cluster, LegEntry, LegEvent, Node, Part, RemoteLeg, Replica, SharedConference,
    TrunkEvent, rank_nodes,
};
use crate::directory::{Conference, ConferenceState, Definition};
use crate::error::Error;
use crate::events::{Event, Published, Reason, Recipients};
use crate::recording::StopReason;
use crate::store::Change;
use crate::tokens::{Claims, TokenRecord};

/// For more conferences than this, one subscription to all costs less than one for each.
const FOLLOWED_SINGLY: usize = 1000;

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
        let roster = &state.roster;
        rank_nodes(&mut nodes, |node| {
            if node == own { roster.local_count() } else { roster.count_on(node) }
        });
        Ok(nodes.into_iter().map(|node| (node.id != *own).then_some(node.id)).collect())
    }

    /// Returns once this node knows the legs that other nodes have in these conferences, and will for a few
    /// seconds. If it `must_catch_up`, or did not follow them all, it also has applied all that Redis had.
    pub async fn follow(&self, conferences: &[&str], must_catch_up: bool) -> Result<(), Error> {
        let Some(cluster) = self.cluster() else { return Ok(()) };
        if conferences.len() > FOLLOWED_SINGLY {
            cluster.follow_all(false);
            return cluster.catch_up().await;
        }
        // Only those that exist, or a stranger could have it follow any number.
        let are_new = || {
            let known = conferences.iter().filter(|id| self.conference(id).is_ok());
            known.filter(|id| !cluster.follow(id)).count() > 0
        };
        if are_new() || must_catch_up {
            cluster.catch_up().await?;
            // It may only now have heard of one.
            if are_new() {
                cluster.catch_up().await?;
            }
        }
        Ok(())
    }

    /// Has the other nodes send all their events here, as they do from then on while an admin listens.
    pub async fn prepare_to_listen(&self) {
        if let Some(cluster) = self.cluster() {
            cluster.follow_all(true);
            // If Redis is away, the next session does it.
            _ = cluster.catch_up().await;
        }
    }

    /// If this node does not follow a conference, as while Redis is away, the nodes that have legs in it.
    pub async fn unfollowed_nodes(&self, conference: &str) -> Option<Vec<String>> {
        let cluster = self.cluster().filter(|cluster| !cluster.follows(conference))?;
        let found = self.conference(conference).ok()?;
        let trunks = self.remote_shards.trunks(found.lock().await.ok()?.definition.incarnation());
        Some(trunks.into_iter().filter_map(|trunk| cluster.node_beyond(trunk)).collect())
    }

    /// Changes a conference in Redis, and returns when the change has reached this node.
    pub(super) async fn amend_in(
        &self,
        cluster: &Cluster,
        id: &str,
        change: impl Fn(Option<SharedConference>) -> Result<Option<SharedConference>, Error>,
    ) -> Result<(), Error> {
        let own = self.shared_conference(id).await;
        let born = own.as_ref().map(|own| own.born().to_owned());
        let changed = cluster.amend(id, own, change).await?;
        // Redis may have gone with the change, and some node must remember what is acknowledged.
        match (cluster.catch_up().await, changed, born) {
            (Err(_), Some(shared), _) => self.set_conference(id, shared).await,
            (Err(_), None, Some(born)) => self.forget_conference(id, &born).await,
            _ => Ok(()),
        }
    }

    /// The same for a new revision of one that exists.
    pub(super) async fn revise_in(
        &self,
        cluster: &Cluster,
        id: &str,
        change: impl Fn(&mut SharedConference) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let revise = |old: Option<SharedConference>| {
            let mut shared = old.ok_or_else(|| Error::no_conference(id))?;
            shared.conference.revision += 1;
            change(&mut shared).map(|()| Some(shared))
        };
        self.amend_in(cluster, id, revise).await
    }

    pub(super) fn prune_deletions(&self) {
        let gone = self.cluster().map(|it| it.deletions().prune(unix_time())).unwrap_or_default();
        if !gone.is_empty() {
            let changes = gone.iter().map(|(id, born)| Change::no_deletion(id, born));
            self.store.commit_later(Vec::from_iter(changes));
        }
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
                roster.leg(leg).is_ok_and(|leg| leg.claims().is_some_and(Claims::outlasts_a_join))
            });
        }
    }

    /// Call this whenever a conference's shards or legs have changed, on any node.
    pub(super) async fn update_cascade(&self, state: &mut ConferenceState) -> Result<(), Error> {
        state.recording.wake();
        self.tell_of_recording(state, StopReason::ConferenceEnded.label()).await?;
        let Some(cluster) = &self.cluster else { return Ok(()) };
        let shards = state.shards.addresses();
        let notice = state.recording.notice(&shards);
        let has_legs = state.roster.local_count() > 0 || notice.running.is_some();
        state.cascade.set_recording(notice);
        let part = match self.remote_shards.has(state.definition.incarnation()) {
            _ if !has_legs => Part::NoneHere,
            true => Part::HereAndElsewhere,
            false => Part::OnlyHere,
        };
        cluster.set_part(state.id(), part);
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
        let own = state.definition.shared();
        let shared = SharedConference::merged(own.clone(), shared);
        if own == shared {
            return Ok(());
        }
        // Both of these take long for a large conference, and most revisions revoke nothing.
        let revokes = (&own.conference.token_key, &own.revoked)
            != (&shared.conference.token_key, &shared.revoked);
        self.store_copy(state.id(), &shared, revokes);
        if own.conference != shared.conference {
            self.apply_settings(state, &shared.conference).await?;
        }
        state.definition.take_sanctions(shared);
        self.enforce_standings(state).await?;
        if revokes { self.end_revoked_legs(state).await } else { Ok(()) }
    }

    /// Keeps nodes out that would ignore a conference's lock or its locked mutes, also of a Redis that was emptied.
    pub(super) fn guard_locks(&self, shared: &SharedConference) {
        if let Some(cluster) = self.cluster().filter(|_| shared.sanctions.people.has_locks()) {
            cluster.raise_format(2);
        }
        if let Some(cluster) = self.cluster().filter(|_| shared.conference.needs_protocol_3()) {
            cluster.raise_format(3);
        }
    }

    async fn end_replaced_legs(&self, state: &mut ConferenceState) {
        let replaced = state.roster.replaced_elsewhere();
        if !replaced.is_empty() {
            // It fails only if a worker has stopped, and then so does the bridge.
            _ = self.end_legs(state, &replaced, Reason::Replaced).await;
        }
    }

    /// With its copy a node can start while Redis is unreachable, and restore a Redis that was emptied.
    fn store_copy(&self, id: &str, shared: &SharedConference, with_revocations: bool) {
        let mut changes = vec![
            Change::conference(id, &shared.conference),
            Change::sanctions(id, &shared.sanctions),
        ];
        if with_revocations {
            changes.push(Change::no_revocations(id));
            changes.extend(shared.revoked.iter().map(|token| Change::revocation(id, token)));
        }
        self.store.commit_later(changes);
    }

    /// Ends this node's copy of a conference that the cluster has deleted, and remembers that it was.
    async fn end_deleted(&self, state: &mut ConferenceState) -> Result<(), Error> {
        let (id, born, now) = (state.id(), &state.definition.incarnation().born, unix_time());
        self.cluster().inspect(|cluster| _ = cluster.deletions().insert(id, born, now));
        let changes =
            Change::no_conference(id).into_iter().chain([Change::deletion(id, born, now)]);
        self.store.commit_later(Vec::from_iter(changes));
        self.end(state, Exit::Deleted).await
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

    fn is_listened_to(&self) -> bool {
        self.publisher.admins().any_listens()
    }

    fn conference_count(&self) -> usize {
        self.directory.count()
    }

    fn conference_ids(&self) -> Vec<String> {
        self.directory.all().iter().map(|conference| conference.id().to_owned()).collect()
    }

    async fn shared_conference(&self, id: &str) -> Option<SharedConference> {
        Some(self.conference(id).ok()?.lock().await.ok()?.definition.shared())
    }

    fn token_records(&self) -> Vec<TokenRecord> {
        self.directory.all().iter().flat_map(|conference| conference.issued().all()).collect()
    }

    async fn leg_entries(&self) -> BTreeMap<String, LegEntry> {
        let mut all = BTreeMap::new();
        for conference in self.directory.all() {
            let state = conference.lock_unchecked().await;
            all.extend(state.roster.legs().map(|leg| (leg.id().to_owned(), leg.entry(state.id()))));
        }
        all
    }

    async fn set_conference(&self, id: &str, shared: SharedConference) -> Result<(), Error> {
        if self.cluster().is_some_and(|cluster| cluster.deletions().contains(id, shared.born())) {
            return Ok(());
        }
        self.guard_locks(&shared);
        if let Ok(conference) = self.conference(id)
            && let Ok(mut state) = conference.lock().await
        {
            if state.definition.incarnation().born == shared.born() {
                return self.revise(&mut state, shared).await;
            }
            self.end_deleted(&mut state).await?;
        }
        let definition = Definition::stored(id.to_owned(), shared.clone(), self.defaults);
        let conference = Conference::new(definition, self.limits.max_conference_legs);
        let state = &mut *conference.lock_unchecked().await;
        // A request and the session may both bring it.
        if self.directory.insert_new(&conference).is_ok() {
            self.store_copy(id, &shared, true);
            self.open(state).await?;
            self.publisher.publish(id, &Event::Created);
        }
        Ok(())
    }

    async fn forget_conference(&self, id: &str, born: &str) -> Result<(), Error> {
        let Ok(conference) = self.conference(id) else { return Ok(()) };
        match conference.lock().await {
            Ok(mut state) if state.definition.incarnation().born == born => {
                self.end_deleted(&mut state).await
            }
            _ => Ok(()),
        }
    }

    fn has_conference(&self, id: &str) -> bool {
        self.conference(id).is_ok()
    }

    async fn load_roster(&self, conference: &str, legs: BTreeMap<String, RemoteLeg>) {
        if let Ok(conference) = self.conference(conference) {
            let state = &mut *conference.lock_unchecked().await;
            state.roster.load_remote(legs);
            state.recording.wake();
            self.end_replaced_legs(state).await;
        }
    }

    async fn set_remote_legs(
        &self,
        conference: &str,
        node: &str,
        legs: BTreeMap<String, LegEntry>,
    ) -> Vec<String> {
        let Ok(found) = self.conference(conference) else { return Vec::new() };
        let state = &mut *found.lock_unchecked().await;
        let changes = state.roster.replace_remote(node, legs);
        state.recording.wake();
        self.end_replaced_legs(state).await;
        let listeners = &mut state.listeners;
        let mut tell = |leg: &str, presence, event: Arc<Published>| {
            let recipients = Recipients::About(leg, presence);
            self.publisher.send_to_listeners(conference, listeners, recipients, || event.clone());
        };
        for (leg, presence) in &changes.lost {
            tell(leg, *presence, Event::left(leg, Exit::NodeLost, None).publish(conference));
        }
        for (leg, (event, presence)) in changes.events {
            tell(&leg, presence, Published::of(&event, conference));
        }
        changes.lost.into_iter().map(|(leg, _)| leg).collect()
    }

    fn report_lost(&self, conference: &str, leg: &str) {
        self.publisher.send_to_webhook(conference, &Event::left(leg, Exit::NodeLost, None));
    }

    async fn on_leg_event(&self, node: &str, event: LegEvent) {
        let Ok(conference) = self.conference(&event.conference) else { return };
        if event.kind == MUTE_ALL {
            // The store counts and logs its own errors.
            _ = self.mute_all_here(conference.id()).await;
            return;
        }
        let state = &mut *conference.lock_unchecked().await;
        let published = || Published::new(event.kind.clone(), event.json.clone());
        match &*event.kind {
            "call" => {
                let ConferenceState { roster, listeners, .. } = state;
                return self.publisher.send_to_hosts(
                    conference.id(),
                    roster,
                    listeners,
                    &published(),
                );
            }
            "chat" => return deliver_chat(state, &published()),
            "waiting" => return self.on_remote_waiting(state, &published()),
            _ => {}
        }
        let Some(presence) = state.roster.apply_remote(node, &event) else { return };
        if matches!(&*event.kind, "joined" | "changed" | "left") {
            state.recording.wake();
        }
        let for_admins = event.is_for_admins();
        let LegEvent { conference, leg, kind, json, entry } = event;
        if kind == "joined" && entry.is_some_and(|entry| entry.replaces) {
            self.end_replaced_legs(state).await;
        }
        let recipients =
            if for_admins { Recipients::None } else { Recipients::About(&leg, presence) };
        let published = Published::new(kind, json);
        self.publisher
            .send_to_listeners(&conference, &mut state.listeners, recipients, || published.clone());
    }

    async fn on_trunk_event(&self, trunk: u64, event: TrunkEvent) {
        let mut stop_reason = StopReason::NodeLost.label().to_owned();
        let affected = match event {
            TrunkEvent::Up => return self.announce_all_shards(trunk).await,
            TrunkEvent::Shards(list) => {
                let conference = list.conference.clone();
                let recorded = Incarnation { id: conference.clone(), born: list.born.clone() };
                self.remote_recordings.update(trunk, recorded, list.recording.running.clone());
                stop_reason = list.recording.stop_reason.clone().unwrap_or(stop_reason);
                self.remote_shards.update(trunk, list);
                vec![conference]
            }
            TrunkEvent::Down => {
                self.remote_recordings.remove_trunk(trunk);
                self.remote_shards.remove_trunk(trunk)
            }
        };
        for id in affected {
            if let Ok(conference) = self.conference(&id) {
                let state = &mut *conference.lock_unchecked().await;
                state.roster.note_occupied();
                // These fail only if a worker has stopped, and then so does the bridge.
                _ = self.tell_of_recording(state, &stop_reason).await;
                _ = self.update_cascade(state).await;
            }
        }
    }
}
