//! One unbroken stay in Redis. It begins by putting the node and Redis in step, so it can end at any point.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::StreamExt;
use redis::aio::PubSubStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{MissedTickBehavior, timeout};

use super::registry::{LEASE, Message, Newer, PATIENCE, Registry};
use super::{Cluster, Online, Outgoing, QUEUE, Shared, lock};
use crate::bridge::Bridge;

const RENEWAL: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_millis(250);

/// The most news in one transaction.
const BATCH: usize = 512;

struct Session<'a> {
    cluster: &'a Cluster,
    bridge: &'a Bridge,
    registry: Registry,
    began: Instant,
    /// Those that have been published, in order.
    barriers: Mutex<VecDeque<oneshot::Sender<()>>>,
}

impl Cluster {
    /// `first` is told when the first session is in step or has failed. Only a newer format is an error.
    pub(super) async fn stay_in_step(
        self: Arc<Self>,
        bridge: Arc<Bridge>,
        first: oneshot::Sender<Result<()>>,
    ) {
        let (mut first, mut complained) = (Some(first), false);
        loop {
            let Err(error) = self
                .session(&bridge, if first.is_some() { Duration::ZERO } else { LEASE }, || {
                    tracing::info!(node = self.id, trunk = %self.address, "in step with Redis");
                    first.take().map(|first| first.send(Ok(())));
                    complained = false;
                })
                .await;
            lock(&self.online).take();
            self.metrics.redis_up.set(0);
            match first.take() {
                Some(first) if error.is::<Newer>() => return drop(first.send(Err(error))),
                first => _ = first.map(|first| first.send(Ok(()))),
            }
            if !std::mem::replace(&mut complained, true) {
                tracing::warn!(
                    "Redis is away, and changes are refused until it is back: {error:#}"
                );
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn session(
        &self,
        bridge: &Bridge,
        to_settle: Duration,
        in_step: impl FnOnce(),
    ) -> Result<Infallible> {
        let registry = Registry::connect(&self.client).await?;
        let subscribe = async {
            let mut subscriber = self.client.get_async_pubsub().await?;
            subscriber
                .subscribe(&registry.channels(&self.id))
                .await
                .map(|()| subscriber.into_on_message())
        };
        let messages = timeout(PATIENCE, subscribe).await.context("subscribing")??;
        let mut session = Session {
            cluster: self,
            bridge,
            registry,
            began: Instant::now(),
            barriers: Mutex::default(),
        };
        session.give_back().await?;
        session.take_conferences().await?;

        // News is queued from before the legs are listed, so that none falls in between.
        let (outgoing, queue) = mpsc::channel(QUEUE);
        *lock(&self.online) = Some(Online {
            registry: session.registry.clone(),
            outgoing,
            settles: Instant::now() + to_settle,
        });
        session.registry.register(&bridge.node(), &bridge.leg_entries().await).await?;
        let listen = async {
            for node in session.take_nodes().await? {
                session.take_legs(&node).await?;
            }
            self.metrics.redis_up.set(1);
            self.joined.store(true, Ordering::Relaxed);
            in_step();
            session.listen(messages).await
        };
        tokio::select! {
            failed = listen => failed,
            failed = session.speak(queue) => failed,
        }
    }
}

impl Session<'_> {
    /// Redis may have lost changes. It gets each conference that it lacks and has not deleted, or has in an earlier form.
    async fn give_back(&mut self) -> Result<()> {
        let stored = self.registry.conferences().await?;
        for (id, own) in self.bridge.shared_conferences().await {
            let age = |it: &Shared| (it.conference.born.clone(), it.conference.revision);
            let is_behind = |theirs: &Shared| age(theirs) < age(&own);
            if stored.get(&id).is_none_or(is_behind)
                && !self.registry.was_deleted(&id, &own.conference.born).await?
            {
                let later = |theirs: Option<Shared>| {
                    Ok(theirs.filter(|theirs| !is_behind(theirs)).or_else(|| Some(own.clone())))
                };
                self.registry.amend((&id, None), later).await??;
            }
        }
        Ok(())
    }

    async fn take_conferences(&mut self) -> Result<()> {
        let stored = self.registry.conferences().await?;
        for conference in
            self.bridge.all_conferences().iter().filter(|own| !stored.contains_key(&own.id))
        {
            self.take_conference(&conference.id).await?;
        }
        for (id, shared) in stored {
            self.bridge.take_shared(&id, Some(shared)).await?;
        }
        Ok(())
    }

    async fn take_conference(&self, id: &str) -> Result<()> {
        let mut registry = self.registry.clone();
        let shared = registry.conference(id).await?;
        if shared.is_none()
            && let Some(born) = self.bridge.birth_of(id).await
        {
            ensure!(registry.was_deleted(id, &born).await?, "it has lost the conference {id:?}");
        }
        Ok(self.bridge.take_shared(id, shared).await?)
    }

    /// Returns the other nodes that have a lease. One without is gone once its trunk is too, and it has had the
    /// time to come back to a Redis that was away.
    async fn take_nodes(&self) -> Result<Vec<String>> {
        let (cluster, mut leased) = (self.cluster, self.registry.clone().nodes().await?);
        leased.retain(|node| node.id != cluster.id);
        let ids: Vec<_> = leased.iter().map(|node| node.id.clone()).collect();
        let is_gone = |id: &String| {
            !ids.contains(id) && !cluster.trunks.reaches(id) && self.began.elapsed() > LEASE
        };
        let gone: Vec<_> = {
            let mut others = lock(&cluster.others);
            others.extend(leased.into_iter().map(|node| (node.id.clone(), node)));
            let gone = others.keys().filter(|id| is_gone(id)).cloned().collect();
            others.retain(|id, _| !is_gone(id));
            cluster.metrics.nodes.set(others.len() as i64 + 1);
            gone
        };
        for node in gone {
            tracing::warn!(node, "a node has gone");
            cluster.callees.forget(&node);
            self.bridge.take_remote_legs(&node, <_>::default()).await;
        }
        Ok(ids)
    }

    async fn take_legs(&self, node: &str) -> Result<()> {
        self.bridge.take_remote_legs(node, self.registry.clone().legs(node).await?).await;
        Ok(())
    }

    async fn listen(&self, mut messages: PubSubStream) -> Result<Infallible> {
        loop {
            let message = timeout(LEASE, messages.next())
                .await
                .ok()
                .flatten()
                .context("its subscription has ended")?;
            // A later release may have more to say.
            let Ok(message) = serde_json::from_slice(message.get_payload_bytes()) else { continue };
            match message {
                Message::Conference(id) => self.take_conference(&id).await?,
                Message::Node(node) if self.take_nodes().await?.contains(&node) => {
                    self.take_legs(&node).await?
                }
                Message::Leg(node, news) if node != self.cluster.id => {
                    self.bridge.take_remote_news(&node, news).await
                }
                Message::Node(_) | Message::Leg(..) => {}
                Message::Renewed => _ = self.take_nodes().await?,
                Message::Barriers(count) => {
                    let mut barriers = lock(&self.barriers);
                    std::iter::from_fn(|| barriers.pop_front())
                        .take(count)
                        .for_each(|reply| _ = reply.send(()));
                }
            }
        }
    }

    async fn speak(&self, mut queue: mpsc::Receiver<Outgoing>) -> Result<Infallible> {
        let (mut registry, mut renewals, mut batch) =
            (self.registry.clone(), tokio::time::interval(RENEWAL), Vec::new());
        renewals.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = renewals.tick() => registry.renew(&self.bridge.node()).await?,
                count = queue.recv_many(&mut batch, BATCH) => {
                    if count == 0 {
                        bail!("it is too far behind with this node's news");
                    }
                    let mut news = Vec::new();
                    for item in batch.drain(..) {
                        match item {
                            Outgoing::Leg(one) => news.push(one),
                            Outgoing::Barrier(reply) => lock(&self.barriers).push_back(reply),
                        }
                    }
                    let barriers = count - news.len();
                    registry.tell(&self.cluster.id, news, barriers).await?;
                }
            }
        }
    }
}
