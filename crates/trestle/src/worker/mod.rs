//! A media worker: one thread that owns some conferences, their legs and their sockets.
//!
//! Each turn it reads what has come, lets the conferences do what is due, runs a few commands from
//! the HTTP plane, and sends. Forwarding a packet takes no lock and allocates nothing.

pub(crate) mod far;
mod governor;
mod handle;
mod link;
mod load;
mod mail;
mod mixers;
mod outbox;
mod pace;
mod plain;
mod port;
mod refusals;
mod reports;
mod rooms;
mod tcp;
mod webrtc;

use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use trestle_conference::events::Event;
use trestle_conference::timers::Timers;
use trestle_conference::{Address, WallClock};

pub(crate) use far::Lines;
pub(crate) use handle::{Handle, Stopped, spawn_all};
pub(crate) use link::{Handshake, Ports};
pub(crate) use plain::Addressing;
pub(crate) use port::{REPORT_SOCKETS, Sockets, credentials_on, worker_of_check};
pub(crate) use rooms::{LegRef, NewLeg, Offer, RoomKey};

use crate::socket::{EVENTS, Poller, ReceiveBatch};
use handle::Command;
use link::Token;
use load::Load;
use mail::Item;
use outbox::Outbox;
use pace::Pace;
use refusals::Refusals;
use reports::Reading;
use rooms::Rooms;

/// How long commands may run in one turn before media has its turn again.
const COMMAND_TIME: Duration = Duration::from_micros(500);

/// How soon to try again a TCP connection or a mailbox that was full.
const RETRY: Duration = Duration::from_millis(2);

/// What a worker tells the HTTP plane unasked.
#[derive(Debug)]
pub(crate) enum Notice {
    Leg {
        conference: String,
        leg: String,
        event: Event,
    },
    /// The conference's room at this address has panicked, and is closed.
    Failed {
        conference: String,
        room: Address,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Room(RoomKey),
    /// The transport of a WebRTC leg.
    Link(usize),
    Refusals,
}

pub(crate) struct Worker {
    poller: Poller,
    rooms: Rooms,
    timers: Timers<Timer>,
    outbox: Outbox,
    load: Load,
    /// For each IP version.
    reports: [Reading; 2],
    refusals: Refusals,
    /// The packet that was last decrypted.
    plain: Vec<u8>,
    clock: WallClock,
    max_leg_ssrcs: usize,
    notices: mpsc::UnboundedSender<Notice>,
}

impl Worker {
    fn run(mut self, mut commands: mpsc::Receiver<Command>) -> std::io::Result<()> {
        let (mut inbox, mut ready) = (ReceiveBatch::default(), Vec::new());
        let (mut pace, mut backlog) = (Pace::new(Instant::now()), false);
        let mut failed = Vec::new();
        loop {
            let behind = inbox.left_some() || ready.len() + 1 >= EVENTS;
            let now = self.wait(&mut pace, (behind, &mut backlog), &mut ready)?;
            self.open_mail();
            failed.extend(self.poller.failed());
            for token in failed.drain(..) {
                if let Token::Plain { link, session, channel } = token.into() {
                    self.receive_errors(link, session, channel);
                }
            }
            for &token in &ready {
                match Token::from(token) {
                    Token::Plain { link, session, channel } => {
                        _ = self.receive_plain((link, session, channel), &mut inbox);
                    }
                    Token::Port(index @ REPORT_SOCKETS..) => {
                        self.notice_reports(index, &mut inbox, now)?
                    }
                    Token::Port(index) => _ = self.receive_on_port(index, &mut inbox),
                    Token::Connection(id) => self.receive_on_connection(id),
                }
            }
            self.settle();
            self.read_reports(&mut inbox, now)?;
            self.advance(Instant::now());
            if backlog {
                match self.obey(&mut commands) {
                    Some(more) => backlog = more,
                    None => return Ok(()),
                }
            }
            self.settle();
        }
    }

    /// Waits until there is something to do, and returns the time. It does not rest while it is `behind`
    /// with its sockets or has a `backlog` of commands, which a wake-up from the HTTP plane sets.
    fn wait(
        &mut self,
        pace: &mut Pace,
        (behind, backlog): (bool, &mut bool),
        ready: &mut Vec<u64>,
    ) -> std::io::Result<Instant> {
        let blocked = self.outbox.wires.mail.dispatch() || self.outbox.wires.tcp.has_backlog();
        if let Some(pressure) = self.load.sleep(Instant::now(), &self.outbox.wires.tally) {
            self.shed(pressure);
        }
        let now = Instant::now();
        let rest = pace
            .rest(now)
            .filter(|_| !behind && !*backlog)
            .inspect(|rest| std::thread::sleep(*rest));
        let now = now + rest.unwrap_or_default();
        let rounds = self.reports.map(Reading::due);
        let deadlines =
            [self.timers.next(), backlog.then_some(now), blocked.then_some(now + RETRY)];
        let deadline =
            deadlines.into_iter().chain(rounds).flatten().fold(self.load.deadline(), Instant::min);
        *backlog |= self.poller.wait(deadline.saturating_duration_since(now), ready)?;
        let now = Instant::now();
        pace.begin_turn(now);
        let has_work = *backlog
            || !ready.is_empty()
            || rounds != [None; 2]
            || self.outbox.wires.mail.waiting() > 0
            || self.timers.next().is_some_and(|at| at <= now);
        self.load.wake(now, has_work);
        Ok(now)
    }

    fn open_mail(&mut self) {
        for _ in 0..self.outbox.wires.mail.waiting() {
            let (Some(mut parcel), now) = (self.outbox.wires.mail.take(), Instant::now()) else {
                return;
            };
            for item in parcel.items.drain(..) {
                match item {
                    Item::Datagram { pair, bytes } => {
                        self.receive_passed(pair, &parcel.bytes[bytes], now)
                    }
                    Item::Mix { room, output } => {
                        _ = self.with(room, |conference, io| conference.receive_mix(&output, io))
                    }
                    Item::Far { room, trunk, bytes } => {
                        self.with_at(room, now, |conference, io| {
                            conference.receive_far(trunk, &parcel.bytes[bytes], io)
                        });
                    }
                    Item::Revoke(pair) => self.revoke(pair),
                    Item::Note { room, note, payload } => {
                        self.with_at(room, now, |conference, io| {
                            conference.receive_note(note, &parcel.bytes[payload], io)
                        });
                    }
                }
            }
            self.outbox.wires.mail.recycle(parcel);
        }
    }

    fn advance(&mut self, now: Instant) {
        while let Some((at, timer)) = self.timers.pop(now) {
            match timer {
                Timer::Room(key) => self.ring_room(key, at),
                Timer::Link(link) => self.ring_bundle(link, at, now),
                Timer::Refusals => self.review_refusals(at, now),
            }
        }
    }

    /// Runs commands for a while. Returns whether there may be more, or `None` when it is time to stop.
    fn obey(&mut self, commands: &mut mpsc::Receiver<Command>) -> Option<bool> {
        let until = Instant::now() + COMMAND_TIME;
        while Instant::now() < until {
            match commands.try_recv() {
                Ok(command) => {
                    // What an earlier request did on another worker comes before this one.
                    self.open_mail();
                    command(self);
                }
                Err(mpsc::error::TryRecvError::Empty) => return Some(false),
                Err(mpsc::error::TryRecvError::Disconnected) => return None,
            }
        }
        Some(true)
    }
}
