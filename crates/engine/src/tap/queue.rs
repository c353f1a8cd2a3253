//! The queue from taps to the thread that reads them.
//!
//! A worker neither waits for it nor wakes the reader, who comes for what is there at its own pace.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::{Duration, Instant};

use trestle_conference::WallClock;
use trestle_wire::NtpTime;

use super::batch::TapBatch;

#[derive(Default)]
struct Waiting {
    batch: TapBatch,
    /// When the oldest of it came.
    since: Option<Instant>,
}

struct Shared {
    waiting: Mutex<Waiting>,
    has_overflowed: AtomicBool,
    max_bytes: usize,
    clock: WallClock,
}

/// What some taps were sent, in order. Its clones are the same queue.
#[derive(Clone)]
#[non_exhaustive]
pub struct TapQueue(Arc<Shared>);

impl TapQueue {
    pub(crate) fn new(max_bytes: usize, clock: WallClock) -> Self {
        let (waiting, has_overflowed) = <_>::default();
        Self(Arc::new(Shared { waiting, has_overflowed, max_bytes, clock }))
    }

    /// The present, by the clock of its packets and of the sender reports among them.
    pub fn now(&self) -> NtpTime {
        self.0.clock.at(Instant::now())
    }

    /// Puts all that waits in the place of what `batch` held, whose memory is used again.
    pub fn take(&self, batch: &mut TapBatch) {
        batch.clear();
        let mut waiting = self.lock();
        std::mem::swap(&mut waiting.batch, batch);
        waiting.since = None;
    }

    /// How long the oldest packet has waited.
    pub fn delay(&self) -> Duration {
        self.lock().since.map(|since| since.elapsed()).unwrap_or_default()
    }

    /// Whether it was ever full. From then on it takes nothing.
    pub fn has_overflowed(&self) -> bool {
        self.0.has_overflowed.load(Ordering::Relaxed)
    }

    /// Empties `batch` into it. Returns `false` if the reader has it just now.
    pub(super) fn try_append(&self, batch: &mut TapBatch, now: Instant) -> bool {
        let waiting = match self.0.waiting.try_lock() {
            Ok(waiting) => waiting,
            Err(TryLockError::Poisoned(error)) => error.into_inner(),
            Err(TryLockError::WouldBlock) => return false,
        };
        self.append_to(waiting, batch, now);
        true
    }

    /// The same, but it waits. The reader holds it only to swap two batches.
    pub(super) fn append(&self, batch: &mut TapBatch, now: Instant) {
        self.append_to(self.lock(), batch, now);
    }

    fn append_to(&self, mut waiting: MutexGuard<'_, Waiting>, batch: &mut TapBatch, now: Instant) {
        if self.has_overflowed() || waiting.batch.size() + batch.size() > self.0.max_bytes {
            self.0.has_overflowed.store(true, Ordering::Relaxed);
        } else {
            waiting.since.get_or_insert(now);
            waiting.batch.extend(batch, self.0.clock.at(now));
        }
        batch.clear();
    }

    fn lock(&self) -> MutexGuard<'_, Waiting> {
        self.0.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::super::batch::{Content, TapEvent};
    use super::*;

    #[test]
    fn a_full_queue_keeps_what_it_has_and_never_takes_more() {
        let now = Instant::now();
        let queue = TapQueue::new(2500, WallClock { instant: now, time: NtpTime(7) });
        let mut batch = TapBatch::default();
        let send = |byte: u8| {
            let mut batch = TapBatch::default();
            batch.push(1, Content::Rtp, |bytes| bytes.extend([byte; 1000]));
            assert!(queue.try_append(&mut batch, now));
        };
        (1..=3).for_each(send);
        assert!(queue.has_overflowed());
        queue.take(&mut batch);
        let packet = |bytes| (1, TapEvent::Rtp { bytes, sent: NtpTime(7) });
        assert_eq!(Vec::from_iter(batch.events()), [packet(&[1; 1000]), packet(&[2; 1000])]);
        send(4);
        queue.take(&mut batch);
        assert_eq!(batch.events().count(), 0);
    }
}
