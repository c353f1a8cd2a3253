//! Takes each message to the call or registration that it belongs to.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use prometheus::IntGauge;
use rsipstack::sip::SipMessage;
use tokio::sync::mpsc;

use crate::message::headers::{call_id, from_tag, to_tag};
use crate::metrics::Counted;
use crate::transport::Received;

/// The messages that may wait for one call.
const BACKLOG: usize = 32;

/// Names a dialog from its first message on.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    call_id: String,
    /// `None` if the bridge has begun it, and so has chosen the `Call-ID`.
    caller_tag: Option<String>,
}

impl Key {
    pub(crate) fn new(call_id: &str, caller_tag: Option<String>) -> Self {
        Self { call_id: call_id.to_owned(), caller_tag }
    }
}

pub(crate) struct Switchboard {
    lines: Mutex<HashMap<Key, mpsc::Sender<Received>>>,
    gauge: IntGauge,
}

/// The messages of one dialog, which come until this is dropped.
pub(crate) struct Line {
    switchboard: Arc<Switchboard>,
    key: Key,
    inbox: mpsc::Receiver<Received>,
    _counted: Counted,
}

pub(crate) enum Sorted {
    Delivered,
    /// Its dialog has too many waiting.
    Dropped,
    Unclaimed(Box<Received>),
}

impl Switchboard {
    pub(crate) fn new(gauge: IntGauge) -> Arc<Self> {
        Arc::new(Self { lines: Mutex::default(), gauge })
    }

    fn lines(&self) -> MutexGuard<'_, HashMap<Key, mpsc::Sender<Received>>> {
        self.lines.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `None` if the key is taken.
    pub(crate) fn open(self: &Arc<Self>, key: Key) -> Option<Line> {
        let (sender, inbox) = mpsc::channel(BACKLOG);
        let mut lines = self.lines();
        let Entry::Vacant(vacant) = lines.entry(key.clone()) else { return None };
        vacant.insert(sender);
        Some(Line { switchboard: self.clone(), key, inbox, _counted: Counted::new(&self.gauge) })
    }

    pub(crate) fn sort(&self, received: Received) -> Sorted {
        let message = &received.message;
        let (peers_tag, is_in_dialog) = match message {
            SipMessage::Request(_) => (from_tag(message), to_tag(message).is_some()),
            SipMessage::Response(_) => (to_tag(message), true),
        };
        let called = peers_tag.map(|tag| Key::new(call_id(message), Some(tag)));
        let calling = is_in_dialog.then(|| Key::new(call_id(message), None));
        let lines = self.lines();
        match called.into_iter().chain(calling).find_map(|key| lines.get(&key)) {
            Some(line) => line.try_send(received).map_or(Sorted::Dropped, |()| Sorted::Delivered),
            None => Sorted::Unclaimed(received.into()),
        }
    }
}

impl Line {
    pub(crate) async fn next(&mut self) -> Option<Received> {
        self.inbox.recv().await
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.switchboard.lines().remove(&self.key);
    }
}
