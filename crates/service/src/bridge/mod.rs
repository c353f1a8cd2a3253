//! The front of the control plane. It holds the parts, and decides in which order they hear of a
//! change and who is told.
//!
//! This file starts and stops the bridge. `conferences`, `access`, `joining`, `waiting`, `offers`, `legs` and
//! `meeting` serve requests, `call` serves SIP, `recording` serves a recorder, and `replication` applies what
//! other nodes have done.

mod access;
mod call;
mod conferences;
#[doc(hidden)]
pub mod fuzzing;
mod joining;
mod legs;
mod meeting;
mod offers;
mod recording;
mod replication;
#[cfg(test)]
mod tests;
mod waiting;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use tokio::net::TcpListener;
use trestle_conference::{Exit, Settings};
use trestle_engine::{Engine, Notice, Notices, Registry, WebRtcPort};

pub use call::{AudioPort, Call, Entry, RestoredCall};
pub use meeting::Invitation;
pub use recording::{Attendance, Recorded};

use crate::capacity::Capacity;
use crate::cascade::RemoteShards;
use crate::cluster::{Cluster, ClusterMetrics, Deletions, Node};
use crate::config::{Config, Limits};
use crate::directory::Directory;
use crate::drain::Drain;
use crate::error::Error;
use crate::handshakes::Handshakes;
use crate::metrics::Metrics;
use crate::negotiation::{Negotiator, ice_candidates};
use crate::placement::Placement;
use crate::publisher::Publisher;
use crate::recording::RemoteRecordings;
use crate::roster::Leg;
use crate::store::Store;
use crate::webhooks::Webhooks;
use crate::{ice_tcp, log, persistence};

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);

/// How often a bridge that is stopping checks whether its last leg has left.
const LAST_LEG_POLL: Duration = Duration::from_millis(50);

/// A running conference bridge.
///
/// A method that changes something must be polled to its end. One that is dropped halfway can leave
/// a leg on a worker that the bridge does not know of.
#[non_exhaustive]
pub struct Bridge {
    engine: Arc<Engine>,
    directory: Directory,
    placement: Placement,
    capacity: Capacity,
    handshakes: Handshakes,
    negotiator: Negotiator,
    publisher: Publisher,
    store: Store,
    cluster: Option<Arc<Cluster>>,
    remote_shards: RemoteShards,
    remote_recordings: RemoteRecordings,
    drain: Drain,
    metrics: Metrics,
    registry: Registry,
    /// What does not change of this node's description.
    node: Node,
    media_address: SocketAddr,
    limits: Limits,
    /// What a new conference starts with.
    defaults: Settings,
}

impl Bridge {
    /// Starts the workers, and restores what was stored. `url` is where participants reach this
    /// bridge. A node of a cluster must then call [`Self::join_cluster`].
    pub async fn start(config: &Config, url: String) -> anyhow::Result<Arc<Self>> {
        let (registry, limits) = (Registry::new(), config.limits);
        let (store, stored) = persistence::open_store(config, &registry)?;
        let webhooks = Webhooks::start(config.webhook.clone(), &registry)?;
        let (port, ice_tcp_listeners) = WebRtcPort::bind(config.media, config.workers)
            .with_context(|| format!("media: cannot bind {}", config.media))?;
        let media_address = port.address();
        let identity = persistence::identity(&store, stored.identity).await?;
        let (engine, notices) = Engine::start(port, config.engine(), &registry)
            .context("cannot start the media workers")?;
        let engine = Arc::new(engine);

        let mut node = Node::idle(identity.to_der().0, url, limits.max_legs);
        let metrics = ClusterMetrics::new(&registry);
        let (id, deletions) = (node.id.clone(), Deletions::new(stored.deletions));
        let cluster = Cluster::new(id, config, &identity, engine.trunks(), deletions, metrics)?;
        let cluster = cluster.map(Arc::new);
        node.trunk = cluster.as_ref().map(|cluster| cluster.address());

        let bridge = Arc::new(Self {
            engine: engine.clone(),
            directory: Directory::new(limits.max_conferences),
            placement: Placement::new(engine.clone(), limits.spread_after),
            capacity: Capacity::new(engine.clone(), limits, &registry),
            handshakes: Handshakes::new(engine.clone(), limits.max_handshakes),
            negotiator: Negotiator::new(config, media_address, identity, &registry),
            publisher: Publisher::new(limits.event_backlog, webhooks, cluster.clone()),
            store,
            cluster,
            remote_shards: RemoteShards::default(),
            remote_recordings: RemoteRecordings::default(),
            drain: Drain::new(limits.drain_timeout, &registry),
            metrics: Metrics::new(&registry),
            registry,
            node,
            media_address,
            limits,
            defaults: config.settings,
        });
        let candidates = ice_candidates(media_address, &config.public_ips);
        if candidates.iter().all(|candidate| candidate.address.ip().is_loopback()) {
            tracing::warn!(
                target: log::BRIDGE,
                "media is reachable on loopback only, and Firefox will not connect to that; set media or public_ip"
            );
        }
        for listener in ice_tcp_listeners {
            tokio::spawn(ice_tcp::accept(TcpListener::from_std(listener)?, engine.clone()));
        }
        tokio::spawn(bridge.clone().handle_notices(notices));
        for (id, conference) in stored.conferences {
            let context = format!("cannot restore the conference {id:?}");
            bridge.restore_conference(id, conference).await.context(context)?;
        }
        tokio::spawn(bridge.clone().run_housekeeping());
        Ok(bridge)
    }

    async fn handle_notices(self: Arc<Self>, mut notices: Notices) {
        while let Some(notice) = notices.next().await {
            // An error means that the conference has ended, or that a worker has and the bridge will.
            _ = match notice {
                Notice::Leg { conference, leg, event } => {
                    self.on_leg_change(&conference, &leg, event).await
                }
                Notice::Left { conference, leg, exit, record } => {
                    self.on_leg_left(&conference, &leg, exit, record).await
                }
                Notice::Advice { conference, leg, advice } => {
                    self.on_advice(&conference, &leg, advice).await
                }
                Notice::ShardFailed { conference, shard } => {
                    self.on_shard_failure(&conference, shard).await
                }
                _ => Ok(()),
            };
        }
    }

    async fn run_housekeeping(self: Arc<Self>) {
        loop {
            if self.drain.legs_must_end() {
                self.end_legs_everywhere(|_| true).await;
            }
            self.move_participants().await;
            self.prune_deletions();
            // It also forgets the streams that have been closed.
            self.publisher.admins().any_listens();
            _ = self.count_packet_memory().await;
            for conference in self.directory.all() {
                self.prune_token_records(&conference);
                // What fails here is tried again in the next round.
                _ = self.expire_or_checkpoint(&conference).await;
            }
            tokio::time::sleep(HOUSEKEEPING_INTERVAL).await;
        }
    }

    /// The port of all WebRTC legs.
    pub fn media_address(&self) -> SocketAddr {
        self.media_address
    }

    /// How many legs this node has.
    pub fn leg_count(&self) -> u32 {
        self.metrics.legs.get() as u32
    }

    /// Where whoever runs the bridge registers metrics of its own.
    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    /// All metrics, in Prometheus's text format.
    pub fn render_metrics(&self) -> String {
        self.registry.render()
    }

    /// Returns when every worker has answered a command.
    pub async fn check_workers(&self) -> Result<(), Error> {
        for worker in 0..self.engine.workers() {
            self.engine.call(worker, |_| ()).await?;
        }
        Ok(())
    }

    /// Completes if a worker's thread ends.
    pub async fn worker_failed(&self) {
        let mut watchers = tokio::task::JoinSet::new();
        for worker in 0..self.engine.workers() {
            let engine = self.engine.clone();
            watchers.spawn(async move { engine.stopped(worker).await });
        }
        watchers.join_next().await;
    }

    /// How long calls may still run. `None` if the bridge is not draining.
    pub fn draining(&self) -> Option<Duration> {
        self.drain.time_left()
    }

    /// Refuses new legs, and ends those that are left `within` some time, by default the
    /// `drain_timeout`. If it is draining already, this moves the deadline.
    pub fn drain(&self, within: Option<Duration>) {
        self.drain.start(within);
    }

    /// Takes legs again. Fails after [`Self::drain_to_stop`].
    pub fn cancel_drain(&self) -> Result<(), Error> {
        self.drain.cancel()
    }

    /// Drains for good, and returns after the `drain_timeout` or when no leg is left.
    pub async fn drain_to_stop(&self) {
        let deadline = self.drain.start_stopping();
        while self.leg_count() > 0 && Instant::now() < deadline {
            tokio::time::sleep(LAST_LEG_POLL).await;
        }
    }

    /// Ends each leg that a restart would not bring back, leaves the cluster, and gives the webhook
    /// a moment for its last events.
    pub async fn close(&self) {
        self.drain.stop_now();
        if self.store.is_enabled() || self.cluster.is_some() {
            self.end_legs_everywhere(|leg| leg.saved().is_none()).await;
            _ = self.store.commit([]).await;
        } else {
            for conference in self.directory.all() {
                _ = self.delete_conference(conference.id(), Exit::Shutdown).await;
            }
        }
        if let Some(cluster) = &self.cluster {
            cluster.leave().await;
        }
        self.publisher.finish().await;
    }

    async fn end_legs_everywhere(&self, which: fn(&Leg) -> bool) {
        for conference in self.directory.all() {
            if let Ok(mut state) = conference.lock().await {
                let legs = state.roster.ids(which);
                _ = self.end_legs(&mut state, &legs, Exit::Shutdown).await;
            }
        }
    }
}
