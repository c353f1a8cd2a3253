//! Whether a conference is being recorded, and what its participants on this node were last told of that.
//!
//! The node that records says so on its trunks, with its shards. So the others know of a recording exactly
//! while their media can reach it, with or without Redis.

mod reason;
mod remote;
mod sender;

use std::sync::Arc;

use tokio::sync::Notify;
use trestle_conference::{Address, Notes};

pub use reason::StopReason;
pub(crate) use remote::RemoteRecordings;
pub use sender::{Sender, SentSource};

use crate::cluster::RecordingNotice;

/// One long beep, as telephone networks give. The silence lets a new caller's jitter buffer fill.
pub(crate) const STARTED_TONE: Notes = &[(0, 10), (1400, 25)];

/// Two notes that fall.
pub(crate) const STOPPED_TONE: Notes = &[(0, 2), (930, 8), (620, 8)];

/// A recording that this node makes.
struct Own {
    id: String,
    /// Where its taps are.
    shard: Address,
    changes: Arc<Notify>,
}

#[derive(Default)]
pub(crate) struct Recording {
    own: Option<Own>,
    /// Why the last one of this node has stopped.
    stop_reason: Option<StopReason>,
    /// The id of the one that participants know of.
    told: Option<String>,
}

impl Recording {
    /// Returns what wakes its recorder.
    pub(crate) fn begin(&mut self, id: String, shard: Address) -> Arc<Notify> {
        self.own.insert(Own { id, shard, changes: Arc::default() }).changes.clone()
    }

    pub(crate) fn end(&mut self, reason: StopReason) {
        (self.own, self.stop_reason) = (None, Some(reason));
    }

    /// The id of the one that this node makes.
    pub(crate) fn own(&self) -> Option<&str> {
        self.own.as_ref().map(|own| own.id.as_str())
    }

    pub(crate) fn told(&self) -> Option<&str> {
        self.told.as_deref()
    }

    /// Returns what they were told before.
    pub(crate) fn set_told(&mut self, id: Option<String>) -> Option<String> {
        std::mem::replace(&mut self.told, id)
    }

    /// Has this node's recorder look at the conference again.
    pub(crate) fn wake(&self) {
        self.own.iter().for_each(|own| own.changes.notify_one());
    }

    /// For a conference that has these shards here. One whose shard has been closed records no more.
    pub(crate) fn notice(&self, shards: &[Address]) -> RecordingNotice {
        let running = self.own.as_ref().filter(|own| shards.contains(&own.shard));
        let cut_short = self.own.as_ref().map(|_| StopReason::of_closed_shard(shards));
        let reason = cut_short.or(self.stop_reason).filter(|_| running.is_none());
        RecordingNotice {
            running: running.map(|own| own.id.clone()),
            stop_reason: reason.map(|reason| reason.label().to_owned()),
        }
    }
}
