//! The transport of taps: their packets go unencrypted to another thread of this process.
//!
//! A worker gathers a tap's packets during a turn, and adds them to its [`TapQueue`] when it flushes.

mod batch;
mod queue;

use std::time::Instant;

use slab::Slab;

pub(crate) use batch::Content;
pub use batch::{TapBatch, TapEvent};
pub use queue::TapQueue;

/// Names one of a worker's taps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct TapKey(usize);

struct Outlet {
    queue: TapQueue,
    tag: u32,
    gathered: TapBatch,
}

/// A worker's taps.
#[derive(Default)]
pub(crate) struct Taps {
    outlets: Slab<Outlet>,
    /// Those that have gathered something.
    unflushed: Vec<TapKey>,
}

impl Taps {
    pub(crate) fn open(&mut self, queue: TapQueue, tag: u32) -> TapKey {
        TapKey(self.outlets.insert(Outlet { queue, tag, gathered: TapBatch::default() }))
    }

    /// Sends the packet that `write` appends.
    #[inline]
    pub(crate) fn send(&mut self, key: TapKey, content: Content, write: impl FnOnce(&mut Vec<u8>)) {
        let outlet = &mut self.outlets[key.0];
        if outlet.gathered.is_empty() {
            self.unflushed.push(key);
        }
        outlet.gathered.push(outlet.tag, content, write);
    }

    /// What a queue cannot take at this instant stays for the next flush.
    #[inline]
    pub(crate) fn flush(&mut self) {
        let mut now = None;
        self.unflushed.retain(|key| {
            let Outlet { queue, gathered, .. } = &mut self.outlets[key.0];
            !queue.try_append(gathered, *now.get_or_insert_with(Instant::now))
        });
    }

    pub(crate) fn close(&mut self, key: TapKey) {
        self.send(key, Content::End, |_| {});
        self.unflushed.retain(|other| *other != key);
        let Outlet { queue, mut gathered, .. } = self.outlets.remove(key.0);
        queue.append(&mut gathered, Instant::now());
    }
}
