//! Lets the RTP of a conference that overloads a worker wait in a queue of its own.
//!
//! All WebRTC legs share one socket. Shedding takes a few seconds to bring a sudden overload down, and in
//! that socket's buffer every other conference would wait behind it.

use std::collections::VecDeque;
use std::time::Duration;

use trestle_conference::{LegKey, Note};

use crate::keys::ShardKey;

/// How long a shard of a strained worker may run in one turn.
pub(crate) const TIME_SLICE: Duration = Duration::from_millis(2);

/// For one shard. It is what the socket would have held.
const MAX_BYTES: usize = 4 << 20;

pub(crate) enum Origin {
    /// One of the shard's own legs. The packet has been decrypted.
    Leg(LegKey),
    /// Another worker, with the note that the packet is the payload of.
    Worker(Box<Note>),
}

pub(crate) struct Deferred {
    pub(crate) shard: ShardKey,
    pub(crate) origin: Origin,
    pub(crate) packet: Vec<u8>,
}

impl Deferred {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.packet.len()
    }
}

struct Queue {
    shard: ShardKey,
    packets: VecDeque<Deferred>,
    bytes: usize,
}

/// It has no empty queue.
#[derive(Default)]
pub(crate) struct Deferral(Vec<Queue>);

impl Deferral {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(crate) fn has(&self, shard: ShardKey) -> bool {
        self.0.iter().any(|queue| queue.shard == shard)
    }

    pub(crate) fn shards(&self) -> Vec<ShardKey> {
        self.0.iter().map(|queue| queue.shard).collect()
    }

    /// Returns whether there was room.
    pub(crate) fn push(&mut self, new: Deferred) -> bool {
        let shard = new.shard;
        let at = self.0.iter().position(|queue| queue.shard == shard).unwrap_or_else(|| {
            self.0.push(Queue { shard, packets: VecDeque::new(), bytes: 0 });
            self.0.len() - 1
        });
        let queue = &mut self.0[at];
        let has_room = queue.bytes < MAX_BYTES;
        if has_room {
            queue.bytes += new.bytes();
            queue.packets.push_back(new);
        }
        has_room
    }

    pub(crate) fn pop(&mut self, shard: ShardKey) -> Option<Deferred> {
        let at = self.0.iter().position(|queue| queue.shard == shard)?;
        let queue = &mut self.0[at];
        let oldest = queue.packets.pop_front()?;
        queue.bytes -= oldest.bytes();
        if queue.packets.is_empty() {
            self.0.swap_remove(at);
        }
        Some(oldest)
    }
}

#[cfg(test)]
mod tests {
    use slotmap::SlotMap;

    use super::*;

    #[test]
    fn each_shard_has_its_own_order_and_its_own_room() {
        let (mut keys, mut deferral) = (SlotMap::with_key(), Deferral::default());
        let [heavy, light]: [ShardKey; 2] = [(); 2].map(|()| keys.insert(()));
        let mut push = |shard, number: usize| {
            let (origin, packet) = (Origin::Leg(<_>::default()), vec![number as u8; 1200]);
            deferral.push(Deferred { shard, origin, packet })
        };
        let taken = (0..10_000).filter(|number| push(heavy, *number)).count();
        assert!((3000..3500).contains(&taken) && push(light, 0));
        let order = Vec::from_iter(std::iter::from_fn(|| Some(deferral.pop(heavy)?.packet[0])));
        let expected = Vec::from_iter((0..taken).map(|number| number as u8));
        assert_eq!((order, deferral.shards()), (expected, vec![light]));
    }
}
