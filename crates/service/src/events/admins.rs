//! The event streams of admins.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{broadcast, mpsc};

use super::Published;

type ByConference = HashMap<String, Vec<mpsc::Sender<Arc<Published>>>>;

/// A stream that falls `backlog` events behind is ended.
pub(crate) struct Admins {
    of_all: broadcast::Sender<Arc<Published>>,
    /// These have no part of their backlog taken by other conferences.
    of_one: Mutex<ByConference>,
    backlog: usize,
}

impl Admins {
    pub(crate) fn new(backlog: usize) -> Self {
        Self { of_all: broadcast::Sender::new(backlog), of_one: Mutex::default(), backlog }
    }

    pub(crate) fn listen_to_all(&self) -> broadcast::Receiver<Arc<Published>> {
        self.of_all.subscribe()
    }

    /// The conference need not exist yet.
    pub(crate) fn listen_to(&self, conference: &str) -> mpsc::Receiver<Arc<Published>> {
        let (sender, receiver) = mpsc::channel(self.backlog);
        self.of_one().entry(conference.to_owned()).or_default().push(sender);
        receiver
    }

    /// Forgets the streams that have been closed, and returns whether any is left.
    pub(crate) fn any_listens(&self) -> bool {
        let mut of_one = self.of_one();
        of_one.retain(|_, streams| {
            streams.retain(|stream| !stream.is_closed());
            !streams.is_empty()
        });
        !of_one.is_empty() || self.of_all.receiver_count() > 0
    }

    /// `event` is called only if somebody listens.
    pub(crate) fn send(&self, conference: &str, mut event: impl FnMut() -> Arc<Published>) {
        if self.of_all.receiver_count() > 0 {
            _ = self.of_all.send(event());
        }
        if let Some(streams) = self.of_one().get_mut(conference) {
            streams.retain(|stream| stream.try_send(event()).is_ok());
        }
    }

    fn of_one(&self) -> MutexGuard<'_, ByConference> {
        self.of_one.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
