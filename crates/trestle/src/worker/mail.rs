//! How workers hand each other things: in parcels, one for each addressee and turn, through
//! lock-free queues. Parcels are reused, so that this allocates nothing.

use std::ops::Range;
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use dashmap::DashMap;
use trestle_conference::Note;
use trestle_transport::ice::Pair;

use super::rooms::RoomKey;
use crate::socket::Waker;

/// Parcels that may wait for one worker. Past that, its senders go on filling the one that they have.
const QUEUE: usize = 256;

/// A parcel this full takes no more packets: its addressee is far behind.
const FULL_BYTES: usize = 1 << 20;
const FULL_ITEMS: usize = 8192;

/// One thing in a parcel.
pub(super) enum Item {
    /// The kernel gave the sender a datagram for one of the addressee's legs.
    Datagram { pair: Pair, bytes: Range<usize> },
    /// A leg of the sender's has taken over this pair.
    Revoke(Pair),
    /// From the addressee's mixer.
    Mix { room: RoomKey, output: Box<trestle_mix::Output> },
    /// From one shard of a conference to another.
    Note { room: RoomKey, note: Note, payload: Range<usize> },
    /// From a shard of another node.
    Far { room: RoomKey, trunk: u64, bytes: Range<usize> },
}

#[derive(Default)]
pub(super) struct Parcel {
    pub(super) items: Vec<Item>,
    pub(super) bytes: Vec<u8>,
}

/// What all workers share.
pub(crate) struct Post {
    mailboxes: Vec<(ArrayQueue<Parcel>, Waker)>,
    spare: ArrayQueue<Parcel>,
    /// The worker of each UDP pair that has passed a check. A worker looks here only for a pair that
    /// is new to it.
    pub(super) owners: DashMap<Pair, usize>,
}

impl Post {
    pub(crate) fn new(wakers: Vec<Waker>) -> Self {
        Self {
            spare: ArrayQueue::new(16 * wakers.len()),
            mailboxes: wakers.into_iter().map(|waker| (ArrayQueue::new(QUEUE), waker)).collect(),
            owners: DashMap::new(),
        }
    }
}

/// One worker's end.
pub(super) struct Mail {
    pub(super) post: Arc<Post>,
    /// The worker's own index.
    pub(super) own: usize,
    outgoing: Vec<Parcel>,
}

impl Mail {
    pub(super) fn new(post: Arc<Post>, own: usize) -> Self {
        Self { outgoing: post.mailboxes.iter().map(|_| Parcel::default()).collect(), post, own }
    }

    /// Sends something that must not be lost.
    pub(super) fn send(&mut self, worker: usize, item: Item) {
        if let Some(parcel) = self.outgoing.get_mut(worker) {
            parcel.items.push(item);
        }
    }

    /// Sends a packet, as the item that `item` makes of its place in the parcel. Returns whether
    /// there was room.
    #[inline]
    pub(super) fn send_packet(
        &mut self,
        worker: usize,
        packet: &[u8],
        item: impl FnOnce(Range<usize>) -> Item,
    ) -> bool {
        let parcel = self.outgoing.get(worker);
        let has_room = parcel.is_some_and(|parcel| {
            parcel.bytes.len() < FULL_BYTES && parcel.items.len() < FULL_ITEMS
        });
        if has_room {
            self.send_bytes(worker, packet, item);
        }
        has_room
    }

    /// The same, for what must not be lost.
    #[inline]
    pub(super) fn send_bytes(
        &mut self,
        worker: usize,
        bytes: &[u8],
        item: impl FnOnce(Range<usize>) -> Item,
    ) {
        if let Some(parcel) = self.outgoing.get_mut(worker) {
            parcel.bytes.extend_from_slice(bytes);
            parcel.items.push(item(parcel.bytes.len() - bytes.len()..parcel.bytes.len()));
        }
    }

    /// Hands over the parcels. Returns whether one has to wait for room.
    pub(super) fn dispatch(&mut self) -> bool {
        let mut waiting = false;
        for (parcel, (queue, waker)) in self.outgoing.iter_mut().zip(&self.post.mailboxes) {
            if !parcel.items.is_empty() {
                let refused = queue.push(std::mem::take(parcel)).err();
                waiting |= refused.is_some();
                *parcel = refused.or_else(|| self.post.spare.pop()).unwrap_or_default();
                waker.wake();
            }
        }
        waiting
    }

    /// How many parcels have come.
    pub(super) fn waiting(&self) -> usize {
        self.post.mailboxes[self.own].0.len()
    }

    pub(super) fn take(&self) -> Option<Parcel> {
        self.post.mailboxes[self.own].0.pop()
    }

    pub(super) fn recycle(&self, mut parcel: Parcel) {
        parcel.items.clear();
        parcel.bytes.clear();
        let _ = self.post.spare.push(parcel);
    }
}
