//! The thread that mixes audio for one worker's shards, so that codecs hold up no forwarding.
//!
//! It wakes once a frame, applies the orders that have come, and mails the mixes to the worker.

use std::collections::HashMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use trestle_mix::{FRAME, Mixer, Order};

use crate::keys::ShardKey;
use crate::log;
use crate::mailbox::{MailSender, Message, Mixed};
use crate::metrics::MixerMetrics;

/// Orders that may wait: two frames of more voices than a core can decode.
const QUEUE: usize = 8192;

/// A shard that has sent no order for this long is taken to be closed.
const ABANDONED: Duration = Duration::from_secs(3);

/// A thread that is further behind than this skips frames.
const MAX_LAG: Duration = Duration::from_millis(100);

/// The longest that a finished mix waits while those of other shards are made.
const FLUSH_INTERVAL: Duration = Duration::from_millis(1);

struct ShardOrder {
    shard: ShardKey,
    order: Order,
}

/// A worker's handle to its mixer thread, which ends when this is dropped.
pub(crate) struct MixerHandle(SyncSender<ShardOrder>);

impl MixerHandle {
    pub(crate) fn spawn(
        worker: usize,
        mail: MailSender,
        metrics: MixerMetrics,
    ) -> io::Result<Self> {
        let (sender, orders) = mpsc::sync_channel(QUEUE);
        std::thread::Builder::new().name(format!("mixer-{worker}")).spawn(move || {
            MixerThread { worker, shards: HashMap::new(), mail, metrics }.run(&orders)
        })?;
        Ok(Self(sender))
    }

    /// Returns whether the queue had space.
    #[inline]
    pub(crate) fn try_send(&self, shard: ShardKey, order: Order) -> bool {
        self.0.try_send(ShardOrder { shard, order }).is_ok()
    }
}

struct ShardMixer {
    mixer: Mixer,
    last_order: Instant,
    /// What its last mix took.
    cost: Duration,
}

struct MixerThread {
    worker: usize,
    shards: HashMap<ShardKey, ShardMixer>,
    mail: MailSender,
    metrics: MixerMetrics,
}

impl MixerThread {
    fn run(mut self, orders: &Receiver<ShardOrder>) {
        while let Ok(first) = orders.recv() {
            let mut due = Instant::now();
            self.apply(first, due);
            while !self.shards.is_empty() {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                let woke = Instant::now();
                while woke > due + MAX_LAG {
                    due += FRAME;
                    self.metrics.skipped.inc();
                }
                orders.try_iter().take(QUEUE).for_each(|order| self.apply(order, woke));
                let costs = self.shards.iter().map(|(shard, mixer)| (*shard, mixer.cost));
                let left_out = heaviest(costs).filter(|_| woke > due + FRAME);
                self.metrics.skipped.inc_by(left_out.is_some().into());
                self.mix(due, left_out);
                self.metrics.busy.inc_by(woke.elapsed().as_secs_f64());
                due += FRAME;
            }
        }
    }

    fn apply(&mut self, ShardOrder { shard, order }: ShardOrder, now: Instant) {
        let new = || ShardMixer { mixer: Mixer::default(), last_order: now, cost: Duration::ZERO };
        let shard = self.shards.entry(shard).or_insert_with(new);
        shard.last_order = now;
        shard.mixer.take(order);
    }

    fn mix(&mut self, due: Instant, left_out: Option<ShardKey>) {
        let (mut encoders, mut flushed) = (0, Instant::now());
        self.shards.retain(|&shard, ShardMixer { mixer, last_order, cost }| {
            if left_out == Some(shard) {
                return true;
            }
            let began = Instant::now();
            // The decoders read untrusted input. The next order replaces a mixer that is dropped.
            let Ok(output) = catch_unwind(AssertUnwindSafe(|| mixer.mix(due))) else {
                tracing::error!(
                    target: log::MIXER,
                    "an audio codec failed; the conference's mix starts afresh"
                );
                return false;
            };
            *cost = began.elapsed();
            encoders += output.encoders();
            self.metrics.concealed.inc_by(output.concealed.into());
            if !output.portions.is_empty() || !output.levels.is_empty() {
                let mixed = Box::new(Mixed { output, positions: mixer.positions() });
                let message = |_| Message::Mix { shard, mixed };
                self.mail.try_send_bytes(self.worker, &[], message);
            }
            if flushed.elapsed() >= FLUSH_INTERVAL {
                self.mail.flush();
                flushed = Instant::now();
            }
            !mixer.is_idle() && due < *last_order + ABANDONED
        });
        self.mail.flush();
        self.metrics.encoders.set(if self.shards.is_empty() { 0 } else { encoders as i64 });
    }
}

/// The shard that does without its frame while the thread is behind: one that takes most of a frame's
/// time, and more than all the others together.
fn heaviest<K>(costs: impl Iterator<Item = (K, Duration)> + Clone) -> Option<K> {
    let total: Duration = costs.clone().map(|(_, cost)| cost).sum();
    let (shard, most) = costs.max_by_key(|(_, cost)| *cost)?;
    (most > FRAME * 3 / 4 && most < total && most > total / 2).then_some(shard)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_conference_that_holds_the_others_up_does_without_its_mix() {
        let of = |millis: &[u64]| {
            heaviest(millis.iter().map(|ms| Duration::from_millis(*ms)).enumerate())
        };
        assert_eq!(of(&[1, 40, 2]), Some(1));
        assert_eq!([of(&[40]), of(&[1, 8]), of(&[16, 16, 16])], [None; 3]);
    }
}
