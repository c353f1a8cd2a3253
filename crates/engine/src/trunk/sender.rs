//! Collects what one worker has for other nodes in a turn.

use trestle_conference::Address;

use super::frame;
use super::queue::{Queue, Queues};

/// Enough for the notes of an ordinary turn.
const INITIAL_BYTES: usize = 1 << 13;

struct Pending {
    trunk: u64,
    queue: Queue,
    frames: Vec<u8>,
}

pub(crate) struct TrunkSender {
    queues: Queues,
    pending: Vec<Pending>,
}

impl TrunkSender {
    pub(super) fn new(queues: Queues) -> Self {
        Self { queues, pending: Vec::new() }
    }

    /// Queues the note that `write` appends, for shards that are all on one node. Returns whether
    /// it will be sent.
    pub(crate) fn send(
        &mut self,
        to: &[Address],
        may_drop: bool,
        write: &dyn Fn(&mut Vec<u8>),
    ) -> bool {
        let Some(pending) = to.first().and_then(|shard| self.pending_for(shard.node)) else {
            return false;
        };
        if may_drop && pending.queue.is_congested() {
            return false;
        }
        frame::write_note(&mut pending.frames, to, write);
        true
    }

    fn pending_for(&mut self, trunk: u64) -> Option<&mut Pending> {
        if let Some(known) = self.pending.iter().position(|pending| pending.trunk == trunk) {
            return self.pending.get_mut(known);
        }
        let queue = self.queues.get(trunk)?;
        self.pending.push(Pending { trunk, queue, frames: Vec::with_capacity(INITIAL_BYTES) });
        self.pending.last_mut()
    }

    pub(crate) fn flush(&mut self) {
        for Pending { trunk, queue, frames } in self.pending.drain(..) {
            if !frames.is_empty() && !queue.send(frames) {
                self.queues.close(trunk);
            }
        }
    }
}
