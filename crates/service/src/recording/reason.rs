//! Why a recording stopped.

use trestle_conference::{Address, labels};

labels! {
    /// Why a recording stopped.
    #[non_exhaustive]
    StopReason {
        /// A host or an operator stopped it.
        Requested = "requested",
        ConferenceEnded = "conference_ended",
        /// Everyone had left a while ago.
        Empty = "empty",
        /// Its bridge was stopped.
        Shutdown = "shutdown",
        Quota = "quota",
        /// The disk was full, or down to its reserve.
        DiskFull = "disk_full",
        SlowDisk = "slow_disk",
        /// Another fault of the disk's, or one of the bridge's.
        Error = "error",
        /// Another node had begun to record the conference too.
        Duplicate = "duplicate",
        /// Its node can no longer be reached from this one.
        NodeLost = "node_lost",
        /// Its bridge ended without closing it, as the next start found.
        Crash = "crash",
    }
}

impl StopReason {
    /// As events and manifests give it.
    pub fn label(self) -> &'static str {
        Self::LABELS[self as usize]
    }

    /// For a recording whose shard is no longer among those of its conference.
    pub(crate) fn of_closed_shard(shards: &[Address]) -> Self {
        if shards.is_empty() { Self::ConferenceEnded } else { Self::Error }
    }
}
