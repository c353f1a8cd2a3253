//! Keeps this node and Redis in sync. A session lasts as long as one connection to Redis. Each begins
//! by reconciling the two, so it can end at any point.

mod conferences;
mod rosters;
mod sending;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_util::StreamExt;
use prometheus::IntGauge;
use redis::Msg;
use redis::aio::PubSubStream;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Common;
use super::messages::Message;
use super::registry::{LEASE, NewerFormat, Registry};
use super::replica::Replica;
use super::server::{Server, TIMEOUT};
use crate::log;
use conferences::Conferences;
use rosters::Rosters;
use sending::Sender;

const RETRY: Duration = Duration::from_millis(250);

pub(super) struct Synchronizer<R> {
    server: Server,
    replica: Arc<R>,
    common: Arc<Common>,
    redis_up: IntGauge,
    /// Told when the first session is in sync or has failed. Its only error is a newer format.
    first: Option<oneshot::Sender<Result<()>>>,
    has_registered: bool,
    has_warned: bool,
    /// Those that the log has named.
    unsafe_settings: Vec<String>,
}

impl<R: Replica> Synchronizer<R> {
    /// Runs one session after another. Returns when the first is in sync or has failed.
    pub(super) async fn start(
        server: Server,
        replica: Arc<R>,
        common: Arc<Common>,
        redis_up: IntGauge,
    ) -> Result<()> {
        let (first, outcome) = oneshot::channel();
        let synchronizer = Self {
            server,
            replica,
            common,
            redis_up,
            first: Some(first),
            has_registered: false,
            has_warned: false,
            unsafe_settings: Vec::new(),
        };
        tokio::spawn(synchronizer.run());
        outcome.await?
    }

    async fn run(mut self) {
        loop {
            let Err(error) = self.session().await;
            self.common.uplink.disconnect();
            self.redis_up.set(0);
            match self.first.take() {
                Some(first) if error.is::<NewerFormat>() => return drop(first.send(Err(error))),
                first => _ = first.map(|first| first.send(Ok(()))),
            }
            if !std::mem::replace(&mut self.has_warned, true) {
                tracing::warn!(
                    target: log::REDIS,
                    "Redis is away, and changes are refused until it is back: {error:#}"
                );
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn session(&mut self) -> Result<Infallible> {
        let (replica, common, server) =
            (self.replica.clone(), self.common.clone(), self.server.clone());
        let (replica, common) = (&*replica, &*common);
        let client = server.primary().await?;
        let mut registry = Registry::connect(&client).await?;
        self.prepare(&mut registry).await?;
        let subscriber =
            timeout(TIMEOUT, client.get_async_pubsub()).await.context("subscribing")??;
        let (sink, messages) = subscriber.split();
        let mut rosters = Rosters::subscribe(replica, common, registry.clone(), sink).await?;
        let mut conferences = Conferences::new(replica, common, registry.clone());
        conferences.reconcile_all().await?;

        // Events and tokens are queued from before they are listed, so that none falls in between.
        let time_to_settle = if self.first.is_some() { Duration::ZERO } else { LEASE };
        let queue = common.uplink.connect(registry.clone(), Instant::now() + time_to_settle);
        registry.add_tokens(&replica.token_records()).await?;
        let mut lost = registry.register(&replica.describe(), &replica.leg_entries().await).await?;
        // Those of a later session left while Redis was away, and have been posted.
        if std::mem::replace(&mut self.has_registered, true) {
            lost.clear();
        }
        let sender = Sender::new(replica, common, registry);
        let receive = async {
            rosters.catch_up(lost).await?;
            self.mark_in_sync();
            receive(messages, &sender, &mut conferences, &mut rosters).await
        };
        tokio::select! {
            failed = receive => failed,
            failed = sender.run(queue) => failed,
            failed = server.watch(&client) => failed,
        }
    }

    /// Names what is unsafe about this Redis, and gives it back the format and the deletions that it may have lost.
    async fn prepare(&mut self, registry: &mut Registry) -> Result<()> {
        let found = registry.unsafe_settings().await.unwrap_or_default();
        for warning in found.iter().filter(|warning| !self.unsafe_settings.contains(warning)) {
            tracing::warn!(target: log::REDIS, "{warning}");
        }
        self.unsafe_settings = found;
        let known = self.common.format.fetch_max(registry.format(), Ordering::Relaxed);
        if known > registry.format() {
            registry.raise_format(known).await?;
        }
        registry.restore_deletions(&self.common.deletions).await
    }

    fn mark_in_sync(&mut self) {
        self.redis_up.set(1);
        self.common.uplink.mark_joined();
        let (node, trunk) = (self.common.mesh.id(), self.common.mesh.address());
        tracing::info!(target: log::REDIS, node, %trunk, "in step with Redis");
        self.first.take().map(|first| first.send(Ok(())));
        self.has_warned = false;
    }
}

async fn receive<R: Replica>(
    mut messages: PubSubStream,
    sender: &Sender<'_, R>,
    conferences: &mut Conferences<'_, R>,
    rosters: &mut Rosters<'_, R>,
) -> Result<Infallible> {
    let mut last: Option<Msg> = None;
    loop {
        let received = timeout(LEASE, messages.next()).await.ok().flatten();
        let received = received.context("its subscription has ended")?;
        // What matches both a channel and the pattern comes twice in a row.
        if last.take().is_some_and(|last| {
            last.from_pattern() != received.from_pattern()
                && last.get_payload_bytes() == received.get_payload_bytes()
        }) {
            continue;
        }
        // A later release may send messages that this one does not know.
        let Ok(message) = serde_json::from_slice(last.insert(received).get_payload_bytes()) else {
            continue;
        };
        match message {
            Message::Conference(id) => {
                conferences.reconcile(&id).await?;
                rosters.on_conference(&id).await;
            }
            Message::Node(node) => rosters.on_node(&node).await?,
            Message::Leg(node, event) => rosters.on_event(&node, event).await,
            Message::Listening => rosters.on_listening(),
            Message::Renewed => {
                conferences.share().await?;
                conferences.compare_count(sender.stored_conferences()).await?;
                rosters.review().await?;
            }
            Message::Barriers(count) => {
                conferences.share().await?;
                rosters.follow_new().await?;
                sender.pass_barriers(count);
            }
        }
    }
}
