//! A media worker: one thread that owns some shards, their legs and their sockets.
//!
//! [`Worker`] only connects its parts. `event_loop` runs its turns, `receive` takes packets in,
//! `webrtc` carries out what ICE and DTLS ask for, and `commands` is what other threads may ask.

mod commands;
mod event_loop;
mod receive;
mod webrtc;

use std::time::Instant;

use futures_channel::mpsc::UnboundedSender;
use trestle_conference::events::{Advice, Event, Exit};
use trestle_conference::timers::Timers;
use trestle_conference::{Address, CallRecord, Conference, Io, PrefetchBudget, WallClock};

pub use commands::PacketMemory;
pub(crate) use event_loop::Command;

use crate::egress::Egress;
use crate::host::WorkerHost;
use crate::keys::ShardKey;
use crate::legs::Legs;
use crate::load::Load;
use crate::load::deferral::Deferral;
use crate::mailbox::MailReceiver;
use crate::mixer::MixerHandle;
use crate::refusals::RefusalMonitor;
use crate::shards::Shards;
use crate::socket::Poller;
use crate::wakeup::Timer;
use crate::webrtc_port::{Demux, PortSockets};

/// What a worker tells the control plane unasked.
#[derive(Debug)]
#[non_exhaustive]
pub enum Notice {
    /// A leg has ended.
    Left {
        /// The id of its conference.
        conference: String,
        /// Its id.
        leg: String,
        /// Why.
        exit: Exit,
        /// What its call came to.
        record: Option<CallRecord>,
    },
    /// Something else has happened to a leg.
    Leg {
        /// The id of its conference.
        conference: String,
        /// Its id.
        leg: String,
        /// What happened.
        event: Event,
    },
    /// A leg's participant is to be told something.
    Advice {
        /// The id of its conference.
        conference: String,
        /// Its id.
        leg: String,
        /// What.
        advice: Advice,
    },
    /// A shard has panicked. It is closed, and so are its legs.
    ShardFailed {
        /// The id of its conference.
        conference: String,
        /// Where it was.
        shard: Address,
    },
}

/// What is the same for all workers.
#[derive(Clone)]
pub(crate) struct Common {
    pub(crate) clock: WallClock,
    pub(crate) max_leg_ssrcs: usize,
    pub(crate) prefetch: PrefetchBudget,
    pub(crate) notices: UnboundedSender<Notice>,
}

/// What a worker reads from.
pub(crate) struct Inputs {
    pub(crate) poller: Poller,
    pub(crate) sockets: PortSockets,
    pub(crate) demux: Demux,
    pub(crate) mail: MailReceiver,
}

/// A media thread, as a command on that thread sees it.
#[non_exhaustive]
pub struct Worker {
    index: usize,
    common: Common,
    poller: Poller,
    timers: Timers<Timer>,
    sockets: PortSockets,
    demux: Demux,
    mail: MailReceiver,
    legs: Legs,
    shards: Shards,
    egress: Egress,
    mixer: MixerHandle,
    refusals: RefusalMonitor,
    load: Load,
    deferral: Deferral,
    /// The packet that was last decrypted.
    plaintext: Vec<u8>,
}

impl Worker {
    pub(crate) fn new(
        index: usize,
        common: Common,
        inputs: Inputs,
        egress: Egress,
        mixer: MixerHandle,
        load: Load,
    ) -> Self {
        let Inputs { poller, sockets, demux, mail } = inputs;
        Self {
            index,
            common,
            poller,
            timers: Timers::default(),
            sockets,
            demux,
            mail,
            legs: Legs::default(),
            shards: Shards::default(),
            egress,
            mixer,
            refusals: RefusalMonitor::default(),
            load,
            deferral: Deferral::default(),
            plaintext: Vec::new(),
        }
    }

    /// Calls a shard. `None` if it is closed or panics.
    #[inline]
    fn call<T>(
        &mut self,
        shard: ShardKey,
        now: Instant,
        call: impl FnOnce(&mut Conference, &mut Io<'_>) -> T,
    ) -> Option<T> {
        let host = &mut WorkerHost::new(&mut self.legs, &mut self.egress, &self.mixer);
        self.shards.call(shard, |conference| call(conference, &mut Io { now, host }))
    }

    /// Sends what waits, passes on the shards' events, and sets their timers.
    pub(crate) fn flush(&mut self) {
        self.egress.flush();
        while let Some(shard) = self.shards.pop_dirty() {
            while let Some(event) = self.shards.call(shard, Conference::next_event).flatten() {
                self.report(shard, event);
            }
            while let Some(advice) = self.shards.call(shard, Conference::next_advice).flatten() {
                self.advise(shard, advice);
            }
            if self.shards.has_failed(shard) {
                self.remove_failed_shard(shard);
            } else {
                self.shards.mark_clean(shard, &mut self.timers);
            }
        }
    }

    fn report(&mut self, shard: ShardKey, event: Event) {
        let (Event::Left { link: index, .. }
        | Event::Sources { link: index, .. }
        | Event::Slot { link: index, .. }
        | Event::Speaker { link: index, .. }) = event;
        // The control plane has no leg for a tap.
        if self.legs.tap(index).is_some() {
            if matches!(event, Event::Left { .. }) {
                self.close_leg(index);
            }
            return;
        }
        let leg = self.legs.id(index).to_owned();
        let conference = self.shards.conference_id(shard).to_owned();
        let Event::Left { exit, .. } = event else {
            return self.notify(Notice::Leg { conference, leg, event });
        };
        let record = self.shards.call(shard, Conference::take_call_record).flatten();
        self.close_leg(index);
        self.notify(Notice::Left { conference, leg, exit, record });
    }

    fn advise(&self, shard: ShardKey, advice: Advice) {
        let (conference, leg) = (self.shards.conference_id(shard), self.legs.id(advice.link()));
        self.notify(Notice::Advice { conference: conference.into(), leg: leg.into(), advice });
    }

    fn close_leg(&mut self, index: usize) {
        self.close_transport(index);
        self.egress.flush();
        if let Some(tap) = self.legs.tap(index) {
            self.egress.taps().close(tap);
        }
        self.legs.remove(index);
    }

    /// A shard that has panicked can no longer say which legs it has, so they are searched for.
    fn remove_failed_shard(&mut self, shard: ShardKey) {
        let Some(conference) = self.shards.remove(shard) else { return };
        for index in self.legs.indices_in(shard) {
            self.close_leg(index);
        }
        self.notify(Notice::ShardFailed { conference, shard: shard.address(self.index) });
    }

    fn notify(&self, notice: Notice) {
        _ = self.common.notices.unbounded_send(notice);
    }
}
