//! The memory in which a bridge keeps streams since their last key frames, for viewers yet to come.
//!
//! It is shared equally among the conferences that keep any, and within each among its streams. A stream
//! that outgrows its share keeps nothing until its next key frame.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Ten seconds at 10 Mbit/s.
const MAX_SOURCE_BYTES: usize = 16 << 20;

/// That memory, for all the conferences that are given a clone of it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PrefetchBudget {
    bytes: usize,
    conferences: Arc<AtomicUsize>,
}

impl PrefetchBudget {
    /// Of so many bytes.
    pub fn new(bytes: usize) -> Self {
        Self { bytes, conferences: Arc::default() }
    }

    pub(crate) fn for_conference(self) -> ConferenceBudget {
        ConferenceBudget(Arc::new((self, AtomicUsize::new(0))))
    }
}

/// With the number of the conference's streams that are kept.
#[derive(Debug, Clone)]
pub(crate) struct ConferenceBudget(Arc<(PrefetchBudget, AtomicUsize)>);

impl ConferenceBudget {
    /// For one of a source's `encodings`.
    pub(crate) fn share(&self, encodings: usize) -> Share {
        Share { budget: self.clone(), most: MAX_SOURCE_BYTES / encodings, is_taken: false }
    }
}

#[derive(Debug)]
pub(crate) struct Share {
    budget: ConferenceBudget,
    most: usize,
    is_taken: bool,
}

impl Share {
    /// Takes the share or gives it back. Returns its bytes while it is `wanted`.
    #[inline]
    pub(crate) fn limit_if(&mut self, wanted: bool) -> Option<usize> {
        if !wanted && !self.is_taken {
            return None;
        }
        let (PrefetchBudget { bytes, conferences }, streams) = &*self.budget.0;
        match (std::mem::replace(&mut self.is_taken, wanted), wanted) {
            (false, true) if streams.fetch_add(1, Relaxed) == 0 => {
                conferences.fetch_add(1, Relaxed);
            }
            (true, false) if streams.fetch_sub(1, Relaxed) == 1 => {
                conferences.fetch_sub(1, Relaxed);
            }
            _ => {}
        }
        let sharers = conferences.load(Relaxed) * streams.load(Relaxed);
        wanted.then(|| self.most.min(bytes / sharers.max(1)))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.limit_if(false);
    }
}
