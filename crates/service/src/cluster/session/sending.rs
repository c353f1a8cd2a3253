//! Renews this node's lease, and writes what it has queued.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, MissedTickBehavior, timeout_at};

use crate::cluster::Common;
use crate::cluster::registry::{Batch, Registry};
use crate::cluster::replica::Replica;
use crate::cluster::uplink::Outgoing;

const RENEWAL: Duration = Duration::from_millis(500);

/// The most events in one transaction.
const BATCH: usize = 512;

/// How long events wait for more, unless a request waits for them. A round trip costs Redis as much as
/// ten commands.
const GATHER: Duration = Duration::from_millis(10);

/// The same for events that no other node is known to be waiting for.
const GATHER_UNHEARD: Duration = Duration::from_millis(200);

pub(super) struct Sender<'a, R> {
    replica: &'a R,
    common: &'a Common,
    registry: Registry,
    /// Those that have been published and have yet to come back, in order.
    barriers: Mutex<VecDeque<oneshot::Sender<()>>>,
    stored_conferences: AtomicUsize,
}

impl<'a, R: Replica> Sender<'a, R> {
    pub(super) fn new(replica: &'a R, common: &'a Common, registry: Registry) -> Self {
        let stored_conferences = replica.conference_count().into();
        Self { replica, common, registry, barriers: Mutex::default(), stored_conferences }
    }

    /// How many conferences Redis had at a recent renewal.
    pub(super) fn stored_conferences(&self) -> usize {
        self.stored_conferences.load(Ordering::Relaxed)
    }

    /// Answers the requests whose barriers have come round.
    pub(super) fn pass_barriers(&self, count: usize) {
        let mut barriers = self.barriers();
        std::iter::from_fn(|| barriers.pop_front())
            .take(count)
            .for_each(|reply| _ = reply.send(()));
    }

    pub(super) async fn run(&self, mut queue: mpsc::Receiver<Outgoing>) -> Result<Infallible> {
        let (mut registry, mut items) = (self.registry.clone(), Vec::new());
        let mut renewals = tokio::time::interval(RENEWAL);
        renewals.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = renewals.tick() => {
                    let count = registry.renew(&self.replica.describe()).await?;
                    self.stored_conferences.store(count, Ordering::Relaxed);
                }
                count = queue.recv_many(&mut items, BATCH) => {
                    ensure!(count > 0, "it is too far behind with this node's news");
                    self.gather(&mut queue, &mut items).await;
                    self.write(std::mem::take(&mut items), &mut registry).await?;
                }
            }
        }
    }

    fn patience_of(&self, item: &Outgoing) -> Duration {
        let Common { following, uplink, mesh, .. } = self.common;
        let is_heard = || uplink.is_listened_to() || mesh.is_mixed();
        match item {
            Outgoing::Barrier(_) => Duration::ZERO,
            Outgoing::Leg(event) if following.is_only_here(&event.conference) && !is_heard() => {
                GATHER_UNHEARD
            }
            _ => GATHER,
        }
    }

    /// Adds to `items` until one of them can wait no longer.
    async fn gather(&self, queue: &mut mpsc::Receiver<Outgoing>, items: &mut Vec<Outgoing>) {
        let (mut until, mut seen) = (Instant::now() + GATHER_UNHEARD, 0);
        while items.len() < BATCH {
            let (now, room) = (Instant::now(), BATCH - items.len());
            until = items[seen..]
                .iter()
                .map(|item| now + self.patience_of(item))
                .fold(until, Instant::min);
            seen = items.len();
            let more = timeout_at(until, queue.recv_many(items, room));
            if until <= now || !more.await.is_ok_and(|count| count > 0) {
                return;
            }
        }
    }

    async fn write(&self, items: Vec<Outgoing>, registry: &mut Registry) -> Result<()> {
        let mesh = &self.common.mesh;
        let mut batch = Batch { events: Vec::new(), barriers: 0, to_all: mesh.is_mixed() };
        let mut tokens = Vec::new();
        for item in items {
            match item {
                Outgoing::Leg(event) => batch.events.push(event),
                Outgoing::Token(record) => tokens.push(record),
                Outgoing::Announcement(message) => registry.announce(&message).await?,
                Outgoing::RaiseFormat(format) => registry.raise_format(format).await?,
                Outgoing::Barrier(reply) => {
                    self.barriers().push_back(reply);
                    batch.barriers += 1;
                }
            }
        }
        registry.add_tokens(&tokens).await?;
        registry.publish(mesh.id(), batch).await
    }

    fn barriers(&self) -> MutexGuard<'_, VecDeque<oneshot::Sender<()>>> {
        self.barriers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
