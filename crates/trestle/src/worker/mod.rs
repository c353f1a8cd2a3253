//! A media worker: one thread that owns some conferences, their legs and their sockets.
//!
//! Each turn it reads what has come, lets the conferences do what is due, runs a few commands from
//! the HTTP plane, and sends. Forwarding a packet takes no lock and allocates nothing.

mod handle;
mod link;
mod load;
mod outbox;
mod rooms;

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use slotmap::SlotMap;
use tokio::sync::mpsc;
use trestle_conference::timers::{Timers, earliest};
use trestle_conference::{DropReason, Exit, Fact, Io, WallClock};
use trestle_transport::plain::{Channel, Refused};
use trestle_wire::rtp;

pub(crate) use handle::{Handle, Stopped};
pub(crate) use link::{Addressing, Ports};
pub(crate) use rooms::{LegRef, NewLeg, RoomKey};

use crate::metrics::Traffic;
use crate::socket::{Poller, ReceiveBatch};
use handle::Command;
use link::Token;
use load::Load;
use outbox::Outbox;
use rooms::Room;

/// How long commands may run in one turn before media has its turn again.
const COMMAND_TIME: Duration = Duration::from_micros(500);

/// What a worker tells the HTTP plane unasked.
#[derive(Debug)]
pub(crate) enum Notice {
    Left { conference: String, leg: String, exit: Exit },
}

pub(crate) struct Worker {
    poller: Poller,
    rooms: SlotMap<RoomKey, Room>,
    timers: Timers<RoomKey>,
    /// The rooms that were called in this turn, whose deadlines and events are yet to be looked at.
    touched: Vec<RoomKey>,
    outbox: Outbox,
    clock: WallClock,
    notices: mpsc::UnboundedSender<Notice>,
}

impl Worker {
    fn run(mut self, mut commands: mpsc::Receiver<Command>) -> std::io::Result<()> {
        let (mut inbox, mut ready) = (ReceiveBatch::default(), Vec::new());
        let mut load = Load::new(Instant::now());
        let mut backlog = false;
        loop {
            let now = Instant::now();
            load.sleep(now, &self.outbox.tally);
            let deadline =
                earliest([self.timers.next(), Some(load.deadline()), backlog.then_some(now)]);
            let timeout = deadline.map_or(Duration::ZERO, |at| at.saturating_duration_since(now));
            backlog |= self.poller.wait(timeout, &mut ready)?;
            let now = Instant::now();
            load.wake(
                now,
                backlog || !ready.is_empty() || self.timers.next().is_some_and(|at| at <= now),
            );

            for &token in &ready {
                self.receive(Token::from(token), &mut inbox);
            }
            self.settle();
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

    fn receive(&mut self, token: Token, inbox: &mut ReceiveBatch) {
        let Some(link) = self.outbox.links.get(token.link) else { return };
        let (Some(session), leg) = (link.session(token.session), link.leg) else { return };
        let datagrams = inbox.receive(session.ports.socket(token.channel).as_fd());
        let now = Instant::now();
        let Some(room) = self.rooms.get_mut(leg.room) else { return };
        room.touch(leg.room, &mut self.touched);
        for datagram in datagrams {
            let bytes = &*datagram.bytes;
            let is_rtcp = rtp::is_rtcp(bytes);
            let traffic = if is_rtcp { Traffic::Rtcp } else { Traffic::Rtp };
            self.outbox.tally.received(traffic, bytes.len());
            let Some(session) = self.outbox.links[token.link].session_mut(token.session) else {
                return;
            };
            let before = session.addresses.destination(Channel::Rtp);
            let accepted = session.addresses.accept(token.channel, datagram.from, bytes, now);
            let moved = session.addresses.destination(Channel::Rtp) != before;
            let io = &mut Io { now, host: &mut self.outbox };
            if moved {
                room.conference.path_up(leg.key, token.session, io);
            }
            match accepted {
                Ok(()) if is_rtcp => {
                    room.conference.receive_rtcp(leg.key, token.session, bytes, io)
                }
                Ok(()) => room.conference.receive_rtp(leg.key, token.session, bytes, io),
                Err(Refused::WrongAddress) => {
                    io.host.record(Fact::Dropped(DropReason::WrongAddress))
                }
                Err(Refused::Malformed) => io.host.record(Fact::Dropped(DropReason::Malformed)),
            }
        }
    }

    fn advance(&mut self, now: Instant) {
        while let Some((at, key)) = self.timers.pop(now) {
            let Some(room) = self.rooms.get_mut(key) else { continue };
            if room.alarm.rings(at) {
                room.conference.advance(&mut Io { now, host: &mut self.outbox });
                room.touch(key, &mut self.touched);
            }
        }
    }

    /// Runs commands for a while. Returns whether there may be more, or `None` when it is time to stop.
    fn obey(&mut self, commands: &mut mpsc::Receiver<Command>) -> Option<bool> {
        let until = Instant::now() + COMMAND_TIME;
        while Instant::now() < until {
            match commands.try_recv() {
                Ok(command) => command(self),
                Err(mpsc::error::TryRecvError::Empty) => return Some(false),
                Err(mpsc::error::TryRecvError::Disconnected) => return None,
            }
        }
        Some(true)
    }
}
