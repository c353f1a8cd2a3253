//! Keeps this node and Redis in sync. A session lasts as long as one connection to Redis. Each begins
//! by reconciling the two, so it can end at any point.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::StreamExt;
use prometheus::IntGauge;
use redis::aio::PubSubStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{MissedTickBehavior, timeout};

use super::mesh::Mesh;
use super::messages::{Message, SharedConference};
use super::registry::{LEASE, NewerFormat, Registry, TIMEOUT};
use super::replica::Replica;
use super::uplink::{Outgoing, Uplink};
use crate::log;

const RENEWAL: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_millis(250);

/// The most events in one transaction.
const BATCH: usize = 512;

pub(super) struct Synchronizer<R> {
    client: redis::Client,
    replica: Arc<R>,
    uplink: Arc<Uplink>,
    mesh: Arc<Mesh>,
    redis_up: IntGauge,
}

impl<R: Replica> Synchronizer<R> {
    pub(super) fn new(
        client: redis::Client,
        replica: Arc<R>,
        uplink: Arc<Uplink>,
        mesh: Arc<Mesh>,
        redis_up: IntGauge,
    ) -> Self {
        Self { client, replica, uplink, mesh, redis_up }
    }

    /// Runs one session after another. `first` is told when the first is in sync or has failed. The
    /// only error that it is given is a newer format.
    pub(super) async fn run(self, first: oneshot::Sender<Result<()>>) {
        let (mut first, mut has_warned) = (Some(first), false);
        loop {
            let time_to_settle = if first.is_some() { Duration::ZERO } else { LEASE };
            let in_sync = || {
                let (node, trunk) = (self.mesh.id(), self.mesh.address());
                tracing::info!(target: log::REDIS, node, %trunk, "in step with Redis");
                first.take().map(|first| first.send(Ok(())));
                has_warned = false;
            };
            let Err(error) = self.session(time_to_settle, in_sync).await;
            self.uplink.disconnect();
            self.redis_up.set(0);
            match first.take() {
                Some(first) if error.is::<NewerFormat>() => return drop(first.send(Err(error))),
                first => _ = first.map(|first| first.send(Ok(()))),
            }
            if !std::mem::replace(&mut has_warned, true) {
                tracing::warn!(
                    target: log::REDIS,
                    "Redis is away, and changes are refused until it is back: {error:#}"
                );
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn session(
        &self,
        time_to_settle: Duration,
        in_sync: impl FnOnce(),
    ) -> Result<Infallible> {
        let mut registry = Registry::connect(&self.client).await?;
        let subscribe = async {
            let mut subscriber = self.client.get_async_pubsub().await?;
            let subscribed = subscriber.subscribe(&registry.channels(self.mesh.id())).await;
            subscribed.map(|()| subscriber.into_on_message())
        };
        let messages = timeout(TIMEOUT, subscribe).await.context("subscribing")??;
        let session = Session {
            node: self,
            registry: registry.clone(),
            began: Instant::now(),
            barriers: Mutex::default(),
        };
        session.push_lost_conferences().await?;
        session.pull_conferences().await?;

        // Events are queued from before the legs are listed, so that none falls in between.
        let queue = self.uplink.connect(registry.clone(), Instant::now() + time_to_settle);
        registry.register(&self.replica.describe(), &self.replica.leg_entries().await).await?;
        let receive = async {
            for node in session.pull_nodes().await? {
                session.pull_legs(&node).await?;
            }
            self.redis_up.set(1);
            self.uplink.mark_joined();
            in_sync();
            session.receive(messages).await
        };
        tokio::select! {
            failed = receive => failed,
            failed = session.send(queue) => failed,
        }
    }
}

struct Session<'a, R> {
    node: &'a Synchronizer<R>,
    registry: Registry,
    began: Instant,
    /// Those that have been published and have yet to come back, in order.
    barriers: Mutex<VecDeque<oneshot::Sender<()>>>,
}

impl<R: Replica> Session<'_, R> {
    /// Redis may have lost changes. It gets each conference that it lacks and has not deleted, or has
    /// in an earlier revision.
    async fn push_lost_conferences(&self) -> Result<()> {
        let mut registry = self.registry.clone();
        let stored = registry.conferences().await?;
        for (id, own) in self.node.replica.shared_conferences().await {
            let age = |it: &SharedConference| (it.conference.born.clone(), it.conference.revision);
            let is_behind = |theirs: &SharedConference| age(theirs) < age(&own);
            if stored.get(&id).is_none_or(is_behind)
                && !registry.was_deleted(&id, &own.conference.born).await?
            {
                let later = |theirs: Option<SharedConference>| {
                    Ok(theirs.filter(|theirs| !is_behind(theirs)).or_else(|| Some(own.clone())))
                };
                registry.amend(&id, None, later).await??;
            }
        }
        Ok(())
    }

    async fn pull_conferences(&self) -> Result<()> {
        let (replica, stored) = (&self.node.replica, self.registry.clone().conferences().await?);
        for id in replica.conference_ids() {
            if !stored.contains_key(&id) {
                self.pull_conference(&id).await?;
            }
        }
        for (id, shared) in stored {
            replica.set_conference(&id, Some(shared)).await?;
        }
        Ok(())
    }

    async fn pull_conference(&self, id: &str) -> Result<()> {
        let (replica, mut registry) = (&self.node.replica, self.registry.clone());
        let shared = registry.conference(id).await?;
        if shared.is_none()
            && let Some(born) = replica.born(id).await
        {
            ensure!(registry.was_deleted(id, &born).await?, "it has lost the conference {id:?}");
        }
        Ok(replica.set_conference(id, shared).await?)
    }

    /// Returns the other nodes that have a lease. One without is gone once its trunk is too, and it
    /// has had the time to reconnect to a Redis that was unreachable.
    async fn pull_nodes(&self) -> Result<Vec<String>> {
        let Synchronizer { replica, mesh, .. } = self.node;
        let mut leased = self.registry.clone().nodes().await?;
        leased.retain(|node| node.id != mesh.id());
        for node in mesh.update_peers(&leased, self.began.elapsed() > LEASE) {
            tracing::warn!(target: log::REDIS, node, "a node has gone");
            replica.set_remote_legs(&node, <_>::default()).await;
        }
        Ok(leased.into_iter().map(|node| node.id).collect())
    }

    async fn pull_legs(&self, node: &str) -> Result<()> {
        self.node.replica.set_remote_legs(node, self.registry.clone().legs(node).await?).await;
        Ok(())
    }

    async fn receive(&self, mut messages: PubSubStream) -> Result<Infallible> {
        loop {
            let message = timeout(LEASE, messages.next()).await.ok().flatten();
            let message = message.context("its subscription has ended")?;
            // A later release may send messages that this one does not know.
            let Ok(message) = serde_json::from_slice(message.get_payload_bytes()) else { continue };
            match message {
                Message::Conference(id) => self.pull_conference(&id).await?,
                Message::Node(node) if self.pull_nodes().await?.contains(&node) => {
                    self.pull_legs(&node).await?
                }
                Message::Leg(node, event) if node != self.node.mesh.id() => {
                    self.node.replica.on_leg_event(&node, event).await
                }
                Message::Node(_) | Message::Leg(..) => {}
                Message::Renewed => _ = self.pull_nodes().await?,
                Message::Barriers(count) => {
                    let mut barriers = self.barriers();
                    let passed = std::iter::from_fn(|| barriers.pop_front()).take(count);
                    passed.for_each(|reply| _ = reply.send(()));
                }
            }
        }
    }

    /// Renews the lease, and publishes this node's events.
    async fn send(&self, mut queue: mpsc::Receiver<Outgoing>) -> Result<Infallible> {
        let (mut registry, mut batch) = (self.registry.clone(), Vec::new());
        let mut renewals = tokio::time::interval(RENEWAL);
        renewals.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = renewals.tick() => registry.renew(&self.node.replica.describe()).await?,
                count = queue.recv_many(&mut batch, BATCH) => {
                    if count == 0 {
                        bail!("it is too far behind with this node's news");
                    }
                    let mut events = Vec::new();
                    for item in batch.drain(..) {
                        match item {
                            Outgoing::Leg(event) => events.push(event),
                            Outgoing::Barrier(reply) => self.barriers().push_back(reply),
                        }
                    }
                    let barriers = count - events.len();
                    registry.publish(self.node.mesh.id(), events, barriers).await?;
                }
            }
        }
    }

    fn barriers(&self) -> MutexGuard<'_, VecDeque<oneshot::Sender<()>>> {
        self.barriers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
