//! How requests on this node write to Redis. It works only while a session is connected.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

use super::messages::{LegEvent, Message};
use super::registry::{LEASE, Memory, Registry};
use super::shared::SharedConference;
use crate::error::Error;
use crate::log;
use crate::tokens::TokenRecord;

/// Events that may wait for Redis. Past that the session ends, and the next one writes the whole state.
const QUEUE: usize = 65_536;

/// Redis counts as unreachable for a request if it takes longer.
const CATCH_UP_WITHIN: Duration = Duration::from_secs(1);

pub(super) enum Outgoing {
    Leg(LegEvent),
    Token(TokenRecord),
    /// For all nodes.
    Announcement(Message),
    RaiseFormat(u32),
    /// Answered when all that was published before it has been applied on this node.
    Barrier(oneshot::Sender<()>),
}

#[derive(Clone)]
struct Connection {
    registry: Registry,
    outgoing: mpsc::Sender<Outgoing>,
    /// When the other nodes have had the time to reconnect too.
    settles: Instant,
}

#[derive(Default)]
pub(super) struct Uplink {
    connection: Mutex<Option<Connection>>,
    has_joined: AtomicBool,
    /// When some node last said that an admin listens on it.
    listened_at: Mutex<Option<Instant>>,
}

impl Uplink {
    /// Returns the queue that the session is to publish.
    pub(super) fn connect(&self, registry: Registry, settles: Instant) -> mpsc::Receiver<Outgoing> {
        let (outgoing, queue) = mpsc::channel(QUEUE);
        *self.lock() = Some(Connection { registry, outgoing, settles });
        queue
    }

    pub(super) fn disconnect(&self) -> Option<Registry> {
        self.lock().take().map(|connection| connection.registry)
    }

    pub(super) fn mark_joined(&self) {
        self.has_joined.store(true, Ordering::Relaxed);
    }

    pub(super) fn has_joined(&self) -> bool {
        self.has_joined.load(Ordering::Relaxed)
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        self.connection().map(drop)
    }

    pub(super) fn is_settled(&self) -> bool {
        self.connection().is_ok_and(|connection| connection.settles <= Instant::now())
    }

    /// While Redis is unreachable it is dropped, and the next session writes the state as it then is.
    pub(super) fn send(&self, item: Outgoing) {
        self.lock().take_if(|it| it.outgoing.try_send(item).is_err());
    }

    pub(super) fn announce(&self, message: Message) {
        self.send(Outgoing::Announcement(message));
    }

    pub(super) fn note_listening(&self) {
        *self.listened_at.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
    }

    /// Whether an admin listens on some node.
    pub(super) fn is_listened_to(&self) -> bool {
        let at = self.listened_at.lock().unwrap_or_else(PoisonError::into_inner);
        at.is_some_and(|at| at.elapsed() < LEASE)
    }

    pub(super) async fn tokens(&self, conference: &str) -> Result<Vec<TokenRecord>, Error> {
        self.connection()?.registry.tokens(conference).await.map_err(|_| offline())
    }

    pub(super) async fn catch_up(&self) -> Result<(), Error> {
        let (reply, done) = oneshot::channel();
        self.connection()?.outgoing.try_send(Outgoing::Barrier(reply)).map_err(|_| offline())?;
        match tokio::time::timeout(CATCH_UP_WITHIN, done).await {
            Ok(Ok(())) => Ok(()),
            _ => Err(offline()),
        }
    }

    /// Changes a conference in Redis for `node`, and returns it as it then is. `None` stands for a
    /// conference that does not exist.
    pub(super) async fn amend(
        &self,
        memory: &Memory<'_>,
        node: &str,
        change: impl Fn(Option<SharedConference>) -> Result<Option<SharedConference>, Error>,
    ) -> Result<Option<SharedConference>, Error> {
        self.connection()?.registry.amend(memory, Some(node), change).await.map_err(|error| {
            tracing::warn!(
                target: log::CLUSTER,
                conference = memory.id,
                "Redis did not take a change: {error:#}"
            );
            offline()
        })?
    }

    fn connection(&self) -> Result<Connection, Error> {
        self.lock().clone().ok_or_else(offline)
    }

    fn lock(&self) -> MutexGuard<'_, Option<Connection>> {
        self.connection.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn offline() -> Error {
    let why = "Redis cannot be reached, so calls go on but nothing can be changed; try again later";
    Error::Exhausted(why.into())
}
