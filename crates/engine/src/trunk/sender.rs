//! Collects what one worker has for other nodes in a turn.

use std::collections::HashMap;

use trestle_conference::Address;

use super::frame;
use super::queue::{CONGESTED_BYTES, Queue, Queues};

/// Enough for the notes of an ordinary turn.
const INITIAL_BYTES: usize = 1 << 13;

struct Pending {
    trunk: u64,
    queue: Queue,
    frames: Vec<u8>,
}

/// What each conference has put on a trunk since that began to fill.
#[derive(Default)]
struct Usage {
    /// By the worker and the key of its first shard beyond the trunk.
    by_conference: HashMap<(usize, u64), usize>,
    total: usize,
}

impl Usage {
    fn is_among_most(&self, shard: Address) -> bool {
        let own = self.by_conference.get(&(shard.worker, shard.room));
        own.is_some_and(|own| own * self.by_conference.len() >= self.total)
    }

    fn add(&mut self, shard: Address, bytes: usize) {
        *self.by_conference.entry((shard.worker, shard.room)).or_default() += bytes;
        self.total += bytes;
    }
}

pub(crate) struct TrunkSender {
    queues: Queues,
    pending: Vec<Pending>,
    /// Only of the trunks that are half congested.
    usage: HashMap<u64, Usage>,
}

impl TrunkSender {
    pub(super) fn new(queues: Queues) -> Self {
        Self { queues, pending: Vec::new(), usage: HashMap::new() }
    }

    /// Queues the note that `write` appends, for shards that are all on one node. Returns whether
    /// it will be sent.
    pub(crate) fn send(
        &mut self,
        to: &[Address],
        may_drop: bool,
        write: &dyn Fn(&mut Vec<u8>),
    ) -> bool {
        let Some((&shard, at)) = to.first().and_then(|it| Some((it, self.pending_for(it.node)?)))
        else {
            return false;
        };
        let Pending { queue, frames, .. } = &mut self.pending[at];
        let (waiting, before) = (queue.waiting_bytes(), frames.len());
        if waiting < CONGESTED_BYTES / 2 {
            frame::write_note(frames, to, write);
            return true;
        }
        let usage = self.usage.entry(shard.node).or_default();
        let most = if usage.is_among_most(shard) { CONGESTED_BYTES } else { 2 * CONGESTED_BYTES };
        if may_drop && waiting >= most {
            return false;
        }
        frame::write_note(frames, to, write);
        usage.add(shard, frames.len() - before);
        true
    }

    /// The index of a trunk's frames for this turn.
    fn pending_for(&mut self, trunk: u64) -> Option<usize> {
        if let Some(known) = self.pending.iter().position(|pending| pending.trunk == trunk) {
            return Some(known);
        }
        let queue = self.queues.get(trunk)?;
        self.pending.push(Pending { trunk, queue, frames: Vec::with_capacity(INITIAL_BYTES) });
        Some(self.pending.len() - 1)
    }

    pub(crate) fn flush(&mut self) {
        if !self.usage.is_empty() {
            let is_filling = |queue: Queue| queue.waiting_bytes() >= CONGESTED_BYTES / 2;
            self.usage.retain(|trunk, _| self.queues.get(*trunk).is_some_and(is_filling));
        }
        for Pending { trunk, queue, frames } in self.pending.drain(..) {
            if !frames.is_empty() && !queue.send(frames) {
                self.queues.close(trunk);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trunk_that_one_conference_fills_drops_only_that_ones_packets() {
        let queues = Queues::default();
        let (_unread, mut sender) = (queues.open(1), TrunkSender::new(queues));
        let mut taken = [0; 2];
        for _ in 0..100 {
            for (room, packets) in [(0, 100), (1, 1)] {
                let to = [Address { node: 1, worker: 0, room }];
                let sent =
                    (0..packets).filter(|_| sender.send(&to, true, &|out| out.extend([0; 1000])));
                taken[room as usize] += sent.count();
            }
            sender.flush();
        }
        assert_eq!(taken, [2100, 100]);
    }
}
