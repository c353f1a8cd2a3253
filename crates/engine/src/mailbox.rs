//! Messages to a worker from other workers, its mixer and the trunks.
//!
//! They travel through lock-free queues in batches, one for each recipient and turn. Batches are
//! recycled, so that sending allocates nothing.

use std::ops::Range;
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use trestle_conference::Note;
use trestle_transport::ice::Pair;

use crate::keys::ShardKey;
use crate::socket::Waker;

/// Batches that may wait for one worker. Past that, each sender keeps filling its current batch.
const QUEUE: usize = 256;

/// A batch this full takes no more packets, since its recipient is far behind.
const FULL_BYTES: usize = 1 << 20;
const FULL_MESSAGES: usize = 8192;

/// What a mixer has made of one frame's time.
pub(crate) struct Mixed {
    pub(crate) output: trestle_mix::Output,
    pub(crate) positions: trestle_mix::Positions,
}

/// The ranges are of the bytes of the message's batch.
pub(crate) enum Message {
    /// The kernel gave the sender a datagram for one of the recipient's legs.
    Datagram { pair: Pair, bytes: Range<usize> },
    /// A leg of the sender has taken over this ICE candidate pair.
    RevokePair(Pair),
    /// From the recipient's mixer.
    Mix { shard: ShardKey, mixed: Box<Mixed> },
    /// From another shard of the conference on this node.
    Note { shard: ShardKey, note: Note, payload: Range<usize> },
    /// From a shard of the conference on another node.
    TrunkNote { shard: ShardKey, trunk: u64, bytes: Range<usize> },
}

#[derive(Default)]
pub(crate) struct Batch {
    messages: Vec<Message>,
    bytes: Vec<u8>,
}

impl Batch {
    /// Takes out the messages, and lends the bytes that they refer to.
    #[inline]
    pub(crate) fn drain(&mut self) -> (impl Iterator<Item = Message>, &[u8]) {
        (self.messages.drain(..), &self.bytes)
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.bytes.len() >= FULL_BYTES || self.messages.len() >= FULL_MESSAGES
    }
}

struct Queue {
    batches: ArrayQueue<Batch>,
    waker: Waker,
}

/// The queues of all workers.
pub(crate) struct Mailboxes {
    queues: Vec<Queue>,
    spare: ArrayQueue<Batch>,
}

impl Mailboxes {
    pub(crate) fn new(wakers: Vec<Waker>) -> Arc<Self> {
        let queue = |waker| Queue { batches: ArrayQueue::new(QUEUE), waker };
        Arc::new(Self {
            spare: ArrayQueue::new(16 * wakers.len()),
            queues: wakers.into_iter().map(queue).collect(),
        })
    }

    pub(crate) fn sender(self: &Arc<Self>) -> MailSender {
        let outgoing = self.queues.iter().map(|_| Batch::default()).collect();
        MailSender { mailboxes: self.clone(), outgoing }
    }

    pub(crate) fn receiver(self: &Arc<Self>, worker: usize) -> MailReceiver {
        MailReceiver { mailboxes: self.clone(), worker }
    }
}

/// Collects one thread's messages until it flushes them.
pub(crate) struct MailSender {
    mailboxes: Arc<Mailboxes>,
    /// Indexed by recipient.
    outgoing: Vec<Batch>,
}

impl MailSender {
    /// Queues a message that must not be lost.
    pub(crate) fn send(&mut self, worker: usize, message: Message) {
        if let Some(batch) = self.outgoing.get_mut(worker) {
            batch.messages.push(message);
        }
    }

    /// Queues bytes that must not be lost. `message` is given their place in the batch.
    #[inline]
    pub(crate) fn send_bytes(
        &mut self,
        worker: usize,
        bytes: &[u8],
        message: impl FnOnce(Range<usize>) -> Message,
    ) {
        if let Some(batch) = self.outgoing.get_mut(worker) {
            let start = batch.bytes.len();
            batch.bytes.extend_from_slice(bytes);
            batch.messages.push(message(start..batch.bytes.len()));
        }
    }

    /// Queues a packet, unless the recipient is far behind. Returns whether it was queued.
    #[inline]
    pub(crate) fn try_send_bytes(
        &mut self,
        worker: usize,
        packet: &[u8],
        message: impl FnOnce(Range<usize>) -> Message,
    ) -> bool {
        let has_space = self.outgoing.get(worker).is_some_and(|batch| !batch.is_full());
        if has_space {
            self.send_bytes(worker, packet, message);
        }
        has_space
    }

    /// Hands the batches over and wakes their recipients. Returns whether one found its queue full,
    /// and is still here.
    pub(crate) fn flush(&mut self) -> bool {
        let mut blocked = false;
        for (batch, queue) in self.outgoing.iter_mut().zip(&self.mailboxes.queues) {
            if !batch.messages.is_empty() {
                let refused = queue.batches.push(std::mem::take(batch)).err();
                blocked |= refused.is_some();
                *batch = refused.or_else(|| self.mailboxes.spare.pop()).unwrap_or_default();
                queue.waker.wake();
            }
        }
        blocked
    }
}

/// One worker's incoming batches.
pub(crate) struct MailReceiver {
    mailboxes: Arc<Mailboxes>,
    worker: usize,
}

impl MailReceiver {
    pub(crate) fn waiting(&self) -> usize {
        self.mailboxes.queues[self.worker].batches.len()
    }

    pub(crate) fn pop(&self) -> Option<Batch> {
        self.mailboxes.queues[self.worker].batches.pop()
    }

    pub(crate) fn recycle(&self, mut batch: Batch) {
        batch.messages.clear();
        batch.bytes.clear();
        _ = self.mailboxes.spare.push(batch);
    }
}
