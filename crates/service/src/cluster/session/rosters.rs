//! Keeps the other nodes, and their legs in the conferences that this node follows, up to date.

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use redis::aio::PubSubSink;
use tokio::time::timeout;

use crate::cluster::Common;
use crate::cluster::messages::{LegEntry, LegEvent, Message, RemoteLeg};
use crate::cluster::registry::{LEASE, Registry};
use crate::cluster::replica::Replica;
use crate::cluster::server::TIMEOUT;
use crate::log;

/// The subscriptions or rosters that are asked for together.
const AT_ONCE: usize = 256;

#[derive(Clone, Copy)]
enum Subscription {
    Begin,
    End,
    BeginPattern,
    EndPattern,
}

pub(super) struct Rosters<'a, R> {
    replica: &'a R,
    common: &'a Common,
    registry: Registry,
    sink: PubSubSink,
    began: Instant,
    /// The conferences that were subscribed to as the session began, and whose rosters are yet to be read.
    resumed: Vec<String>,
    /// The rosters that were read before this node had heard of their conferences.
    early: HashMap<String, BTreeMap<String, RemoteLeg>>,
}

impl<'a, R: Replica> Rosters<'a, R> {
    /// Subscribes to all that the node had in its last session.
    pub(super) async fn subscribe(
        replica: &'a R,
        common: &'a Common,
        registry: Registry,
        sink: PubSubSink,
    ) -> Result<Self> {
        let resumed = common.following.take_new(true);
        let (began, early) = (Instant::now(), HashMap::new());
        let rosters = Self { replica, common, registry, sink, began, resumed, early };
        let own = rosters.registry.channels(common.mesh.id());
        rosters.change(Subscription::Begin, &own).await?;
        rosters.change(Subscription::Begin, &rosters.channels_of(&rosters.resumed)).await?;
        if common.following.has_all() {
            rosters.change(Subscription::BeginPattern, &[rosters.registry.channel_of("*")]).await?;
        }
        Ok(rosters)
    }

    /// Reads what has changed since the last session. `lost` are the legs, with their conferences, that
    /// this node had before it was restarted.
    pub(super) async fn catch_up(&mut self, lost: Vec<(String, String)>) -> Result<()> {
        for node in self.pull_nodes().await? {
            self.pull_legs(&node).await?;
        }
        // Among nodes of protocol 1, another reports them.
        for (leg, conference) in lost.iter().filter(|_| !self.common.mesh.is_mixed()) {
            self.replica.report_lost(conference, leg);
        }
        let resumed = std::mem::take(&mut self.resumed);
        self.load(&resumed).await?;
        self.follow_new().await
    }

    fn channels_of(&self, conferences: &[String]) -> Vec<String> {
        conferences.iter().map(|id| self.registry.channel_of(id)).collect()
    }

    /// One command for each channel: the library would take a second confirmation for that of the next command.
    async fn change(&self, subscription: Subscription, channels: &[String]) -> Result<()> {
        for some in channels.chunks(AT_ONCE) {
            let mut commands = Vec::new();
            for channel in some {
                let (mut sink, channel) = (self.sink.clone(), channel.clone());
                commands.push(async move {
                    match subscription {
                        Subscription::Begin => sink.subscribe(channel).await,
                        Subscription::End => sink.unsubscribe(channel).await,
                        Subscription::BeginPattern => sink.psubscribe(channel).await,
                        Subscription::EndPattern => sink.punsubscribe(channel).await,
                    }
                });
            }
            timeout(TIMEOUT, try_join_all(commands)).await.context("subscribing")??;
        }
        Ok(())
    }

    /// Begins to follow what has been asked for.
    pub(super) async fn follow_new(&mut self) -> Result<()> {
        let following = &self.common.following;
        if following.lacks_all() {
            self.change(Subscription::BeginPattern, &[self.registry.channel_of("*")]).await?;
            self.load_all().await?;
        }
        let new = following.take_new(false);
        self.change(Subscription::Begin, &self.channels_of(&new)).await?;
        self.load(&new).await
    }

    /// Reads the rosters of conferences that have been subscribed to, unless they are known.
    async fn load(&self, conferences: &[String]) -> Result<()> {
        let Common { following, mesh, .. } = self.common;
        for some in conferences.chunks(AT_ONCE) {
            let mut reads = Vec::new();
            for id in some.iter().filter(|id| !following.follows(id)) {
                let (mut registry, id) = (self.registry.clone(), id.clone());
                reads.push(async move { registry.roster(&id).await.map(|legs| (id, legs)) });
            }
            for (id, mut legs) in try_join_all(reads).await? {
                legs.retain(|_, leg| mesh.knows(&leg.node));
                self.replica.load_roster(&id, legs).await;
            }
            some.iter().for_each(|id| following.mark_loaded(id));
        }
        Ok(())
    }

    /// It reads by node, since one of protocol 1 keeps no rosters.
    async fn load_all(&mut self) -> Result<()> {
        let mut by_conference: HashMap<String, BTreeMap<_, _>> = HashMap::new();
        for node in self.common.mesh.peers() {
            for (id, entry) in self.registry.legs(&node.id).await? {
                let legs = by_conference.entry(entry.conference.clone()).or_default();
                legs.insert(id, RemoteLeg { node: node.id.clone(), entry });
            }
        }
        self.early = by_conference.extract_if(|id, _| !self.replica.has_conference(id)).collect();
        for (id, legs) in by_conference {
            if !self.common.following.follows(&id) {
                self.replica.load_roster(&id, legs).await;
            }
        }
        self.common.following.mark_all_loaded();
        Ok(())
    }

    /// At each renewal: reads the other nodes, and follows what is wanted and no more.
    pub(super) async fn review(&mut self) -> Result<()> {
        let (following, now) = (&self.common.following, Instant::now());
        if self.replica.is_listened_to() {
            following.ask_all(now);
            self.registry.announce(&Message::Listening).await?;
        }
        self.pull_nodes().await?;
        self.follow_new().await?;
        let (expired, all_expire) = (following.take_expired(now), following.let_all_expire(now));
        let dropped = if all_expire { self.replica.conference_ids() } else { expired.clone() };
        for id in dropped.iter().filter(|id| !following.follows(id)) {
            self.replica.load_roster(id, BTreeMap::new()).await;
        }
        self.change(Subscription::End, &self.channels_of(&expired)).await?;
        if all_expire {
            self.early.clear();
            self.change(Subscription::EndPattern, &[self.registry.channel_of("*")]).await?;
        }
        Ok(())
    }

    /// This node has heard of a conference, perhaps for the first time.
    pub(super) async fn on_conference(&mut self, id: &str) {
        if let Some(legs) = self.early.remove(id) {
            self.replica.load_roster(id, legs).await;
        }
    }

    /// A node has written all its legs afresh, or has gone.
    pub(super) async fn on_node(&mut self, node: &str) -> Result<()> {
        if self.pull_nodes().await?.iter().any(|leased| leased == node) {
            self.pull_legs(node).await?;
        }
        Ok(())
    }

    pub(super) async fn on_event(&self, node: &str, event: LegEvent) {
        if node != self.common.mesh.id() && self.common.following.follows(&event.conference) {
            self.replica.on_leg_event(node, event).await;
        }
    }

    pub(super) fn on_listening(&self) {
        self.common.uplink.note_listening();
    }

    /// Returns the other nodes that have a lease. One without is gone once its trunk is too, and it
    /// has had the time to reconnect to a Redis that was unreachable.
    async fn pull_nodes(&mut self) -> Result<Vec<String>> {
        let Common { following, mesh, uplink, .. } = self.common;
        let (mut leased, was_mixed) = (self.registry.nodes().await?, mesh.is_mixed());
        leased.retain(|node| node.id != mesh.id());
        for node in mesh.update_peers(&leased, self.began.elapsed() > LEASE) {
            tracing::warn!(target: log::REDIS, node, "a node has gone");
            self.on_node_gone(&node).await?;
        }
        if mesh.is_mixed() {
            following.ask_all(Instant::now());
        }
        if mesh.is_mixed() && !was_mixed {
            // That node has missed what went to the channels of conferences since it read this one's legs.
            uplink.announce(Message::Node(mesh.id().to_owned()));
            self.follow_new().await?;
        }
        Ok(leased.into_iter().map(|node| node.id).collect())
    }

    /// Whichever node takes its legs out of Redis reports them. Those of protocol 1 go by their ids instead.
    async fn on_node_gone(&mut self, node: &str) -> Result<()> {
        let (mut lost, mesh) = (self.set_legs(node, BTreeMap::new()).await, &self.common.mesh);
        let reaped = self.registry.reap(node).await?;
        let reports = if mesh.is_mixed() { mesh.reports_for(node) } else { reaped.is_some() };
        lost.extend(reaped.into_iter().flatten());
        if reports {
            self.report(lost);
        }
        Ok(())
    }

    async fn pull_legs(&mut self, node: &str) -> Result<()> {
        let legs = self.registry.legs(node).await?;
        let lost = self.set_legs(node, legs).await;
        // Otherwise that node reports them itself.
        if self.common.mesh.is_mixed() && self.common.mesh.reports_for(node) {
            self.report(lost);
        }
        Ok(())
    }

    fn report(&self, lost: BTreeMap<String, String>) {
        lost.iter().for_each(|(leg, conference)| self.replica.report_lost(conference, leg));
    }

    /// Takes all the legs of a node. Returns the conference of each one that is gone, by its id.
    async fn set_legs(
        &self,
        node: &str,
        legs: BTreeMap<String, LegEntry>,
    ) -> BTreeMap<String, String> {
        let (mut by_conference, mut lost) = (HashMap::<_, BTreeMap<_, _>>::new(), BTreeMap::new());
        for (id, entry) in legs {
            by_conference.entry(entry.conference.clone()).or_default().insert(id, entry);
        }
        for conference in self.replica.conference_ids() {
            if self.common.following.follows(&conference) {
                let legs = by_conference.remove(&conference).unwrap_or_default();
                let gone = self.replica.set_remote_legs(&conference, node, legs).await;
                lost.extend(gone.into_iter().map(|leg| (leg, conference.clone())));
            }
        }
        lost
    }
}
