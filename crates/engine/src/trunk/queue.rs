//! The frames that wait to be written to each trunk.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dashmap::DashMap;
use futures_channel::mpsc::{self, TryRecvError};

/// With this many bytes waiting for a trunk, the media packets of the conferences that send most are
/// dropped. With twice as many, those of all are.
pub(super) const CONGESTED_BYTES: usize = 2 << 20;

/// With this many, the trunk is given up.
const MAX_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub(super) struct Queue {
    frames: mpsc::UnboundedSender<Vec<u8>>,
    waiting_bytes: Arc<AtomicUsize>,
}

impl Queue {
    /// Returns whether the trunk is still usable.
    pub(super) fn send(&self, frames: Vec<u8>) -> bool {
        self.waiting_bytes.fetch_add(frames.len(), Ordering::Relaxed) < MAX_BYTES
            && self.frames.unbounded_send(frames).is_ok()
    }

    #[inline]
    pub(super) fn waiting_bytes(&self) -> usize {
        self.waiting_bytes.load(Ordering::Relaxed)
    }
}

/// The queue of each open trunk, by its number.
#[derive(Clone, Default)]
pub(super) struct Queues(Arc<DashMap<u64, Queue>>);

impl Queues {
    pub(super) fn open(&self, trunk: u64) -> TrunkOutlet {
        let (sender, frames) = mpsc::unbounded();
        let waiting_bytes = Arc::new(AtomicUsize::new(0));
        self.0.insert(trunk, Queue { frames: sender, waiting_bytes: waiting_bytes.clone() });
        TrunkOutlet { frames, waiting_bytes }
    }

    pub(super) fn close(&self, trunk: u64) {
        self.0.remove(&trunk);
    }

    pub(super) fn get(&self, trunk: u64) -> Option<Queue> {
        self.0.get(&trunk).map(|queue| queue.clone())
    }

    /// Sends to one trunk or to all, and closes those that turn out unusable.
    pub(super) fn send(&self, trunk: Option<u64>, frames: &[u8]) {
        self.0.retain(|number, queue| {
            trunk.is_some_and(|trunk| trunk != *number) || queue.send(frames.to_vec())
        });
    }
}

/// Yields the bytes to write to one trunk.
#[non_exhaustive]
pub struct TrunkOutlet {
    frames: mpsc::UnboundedReceiver<Vec<u8>>,
    waiting_bytes: Arc<AtomicUsize>,
}

impl TrunkOutlet {
    /// Waits for frames, and returns all that there are. `None` once the trunk is closed.
    /// Cancelling it loses nothing.
    pub async fn next(&mut self) -> Option<Vec<u8>> {
        let first = self.frames.recv().await.ok()?;
        self.append_waiting(first)
    }

    fn append_waiting(&mut self, mut frames: Vec<u8>) -> Option<Vec<u8>> {
        loop {
            match self.frames.try_recv() {
                Ok(more) => frames.extend(more),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Closed) => return None,
            }
        }
        self.waiting_bytes.fetch_sub(frames.len(), Ordering::Relaxed);
        Some(frames)
    }
}
