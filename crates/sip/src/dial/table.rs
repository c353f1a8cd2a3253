//! The calls that this node has dialled, and the limits on those of hosts.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;
use trestle_service::{CallProgress, CallState, Error};

use super::Dialler;
use crate::budget::Budgets;

/// How long a call that has failed can still be looked up.
const KEPT: Duration = Duration::from_secs(60);

struct Entry {
    conference: String,
    progress: CallProgress,
    dialler: Dialler,
    dismiss: Option<oneshot::Sender<()>>,
    ended: Option<Instant>,
}

struct Calls {
    by_id: HashMap<String, Entry>,
    rates: Budgets<String>,
}

pub(crate) struct Table {
    calls: Mutex<Calls>,
    rate: u32,
    most: u32,
}

impl Table {
    /// The hosts of a conference may dial `rate` calls in a minute, and have `most` at once.
    pub(crate) fn new(rate: u32, most: u32) -> Self {
        let rates = Budgets::new(rate, Duration::from_secs(60) / rate.max(1));
        Self { calls: Mutex::new(Calls { by_id: HashMap::new(), rates }), rate, most }
    }

    fn calls(&self) -> MutexGuard<'_, Calls> {
        let mut calls = self.calls.lock().unwrap_or_else(PoisonError::into_inner);
        calls.by_id.retain(|_, call| call.ended.is_none_or(|at| at.elapsed() < KEPT));
        calls
    }

    /// Returns what tells the call to end.
    pub(super) fn add(
        &self,
        conference: &str,
        progress: CallProgress,
        dialler: Dialler,
    ) -> Result<oneshot::Receiver<()>, Error> {
        let (Calls { by_id, rates }, Self { rate, most, .. }) = (&mut *self.calls(), self);
        let is_counted = |call: &&Entry| {
            call.conference == conference && call.dialler == dialler && call.ended.is_none()
        };
        if dialler == Dialler::Host && by_id.values().filter(is_counted).count() >= *most as usize {
            return Err(Error::Limited(format!(
                "the conference's hosts have their sip_dial_calls of {most}; end one first"
            )));
        }
        if dialler == Dialler::Host && !rates.take(conference.to_owned(), Instant::now()) {
            return Err(Error::Limited(format!(
                "the conference's hosts have dialled their sip_dial_rate of {rate} a minute; try again later"
            )));
        }
        let (dismiss, dismissal) = oneshot::channel();
        let entry = Entry {
            conference: conference.to_owned(),
            progress,
            dialler,
            dismiss: Some(dismiss),
            ended: None,
        };
        by_id.insert(entry.progress.id.clone(), entry);
        Ok(dismissal)
    }

    pub(super) fn update(&self, progress: &CallProgress) {
        if let Some(call) = self.calls().by_id.get_mut(&progress.id) {
            call.ended = matches!(progress.state, CallState::Failed | CallState::Cancelled)
                .then(Instant::now);
            call.progress = progress.clone();
        }
    }

    pub(super) fn remove(&self, id: &str) {
        self.calls().by_id.remove(id);
    }

    pub(crate) fn get(&self, conference: &str, id: &str) -> Option<CallProgress> {
        let calls = self.calls();
        calls
            .by_id
            .get(id)
            .filter(|call| call.conference == conference)
            .map(|call| call.progress.clone())
    }

    /// Cancels a call or hangs it up. Returns whether there is one.
    pub(crate) fn dismiss(&self, conference: &str, id: &str) -> bool {
        let mut calls = self.calls();
        let call = calls.by_id.get_mut(id).filter(|call| call.conference == conference);
        call.map(|call| call.dismiss.take().map(|dismiss| dismiss.send(()))).is_some()
    }
}
