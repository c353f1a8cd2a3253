//! The thread that mixes audio for one worker's conferences, so that coding it holds up no forwarding.
//!
//! It wakes once a frame, takes the orders that have come, and mails the worker what it has made.

use std::collections::HashMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use trestle_mix::{FRAME, Mixer, Order};

use super::mail::{Item, Mail};
use super::rooms::RoomKey;
use crate::metrics::MixerMetrics;

/// Orders that may wait: two frames of more voices than a core can decode.
const QUEUE: usize = 8192;

/// A conference that has ordered nothing for this long has ended.
const ABANDONED: Duration = Duration::from_secs(3);

/// A thread that is further behind than this leaves frames out.
const MAX_LAG: Duration = Duration::from_millis(100);

/// What has been made waits no longer than this for the other conferences' turns.
const BATCH: Duration = Duration::from_millis(1);

pub(super) type Orders = SyncSender<(RoomKey, Order)>;

/// The thread ends when its [`Orders`] are dropped.
pub(super) fn spawn(mail: Mail, metrics: MixerMetrics) -> io::Result<Orders> {
    let (sender, orders) = mpsc::sync_channel(QUEUE);
    let thread = std::thread::Builder::new().name(format!("mixer-{}", mail.own));
    thread.spawn(move || Mixers { rooms: HashMap::new(), mail, metrics }.run(&orders))?;
    Ok(sender)
}

struct Mixers {
    /// Each with the time of its last order.
    rooms: HashMap<RoomKey, (Mixer, Instant)>,
    mail: Mail,
    metrics: MixerMetrics,
}

impl Mixers {
    fn run(mut self, orders: &Receiver<(RoomKey, Order)>) {
        while let Ok(first) = orders.recv() {
            let mut due = Instant::now();
            self.take(first, due);
            while !self.rooms.is_empty() {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                let woke = Instant::now();
                while woke > due + MAX_LAG {
                    due += FRAME;
                    self.metrics.skipped.inc();
                }
                orders.try_iter().take(QUEUE).for_each(|order| self.take(order, woke));
                self.mix(due);
                self.metrics.busy.inc_by(woke.elapsed().as_secs_f64());
                due += FRAME;
            }
        }
    }

    fn take(&mut self, (room, order): (RoomKey, Order), now: Instant) {
        let (mixer, heard) = self.rooms.entry(room).or_insert_with(|| (Mixer::default(), now));
        *heard = now;
        mixer.take(order);
    }

    fn mix(&mut self, due: Instant) {
        let (mut encoders, mut dispatched) = (0, Instant::now());
        self.rooms.retain(|room, (mixer, heard)| {
            // The decoders read what strangers send. A mixer that is dropped is made again by the next order.
            let Ok(output) = catch_unwind(AssertUnwindSafe(|| mixer.mix(due))) else {
                tracing::error!("an audio codec failed; the conference's mix starts afresh");
                return false;
            };
            encoders += output.encoders();
            self.metrics.concealed.inc_by(output.concealed.into());
            if !output.portions.is_empty() || !output.levels.is_empty() {
                self.mail.send_packet(self.mail.own, &[], |_| Item::Mix {
                    room: *room,
                    output: output.into(),
                });
            }
            if dispatched.elapsed() >= BATCH {
                self.mail.dispatch();
                dispatched = Instant::now();
            }
            !mixer.is_idle() && due < *heard + ABANDONED
        });
        self.mail.dispatch();
        self.metrics.encoders.set(if self.rooms.is_empty() { 0 } else { encoders as i64 });
    }
}
