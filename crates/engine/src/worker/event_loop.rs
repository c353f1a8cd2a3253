//! A worker's turn: it reads what has come, fires the timers that are due, runs a few commands, and
//! sends.

use std::io;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::{Duration, Instant};

use trestle_conference::{Conference, DropReason};

use super::Worker;
use crate::load::Pace;
use crate::load::deferral::{Deferred, Origin};
use crate::mailbox::Message;
use crate::socket::{EVENTS, ReceiveBatch};
use crate::wakeup::{Timer, Token};

/// How long commands may run in one turn before media is served again.
const COMMAND_TIME: Duration = Duration::from_micros(500);

/// It bounds the time that a flood on the WebRTC port can take of a turn.
const BATCHES_WHILE_DEFERRING: usize = 32;

/// How soon to retry a TCP connection or a mailbox that was full.
const RETRY: Duration = Duration::from_millis(2);

pub(crate) type Command = Box<dyn FnOnce(&mut Worker) + Send>;

/// What the loop carries from one turn to the next.
struct Turn {
    pace: Pace,
    batch: ReceiveBatch,
    /// The tokens of the sockets that are readable, and of those that have errors.
    ready: Vec<u64>,
    failed: Vec<u64>,
    /// Another thread has woken the poller, and the command queue has not been empty since.
    may_have_commands: bool,
}

impl Worker {
    /// Runs until the sender of `commands` is dropped.
    pub(crate) fn run(mut self, commands: &Receiver<Command>) -> io::Result<()> {
        let mut turn = Turn {
            pace: Pace::new(Instant::now()),
            batch: ReceiveBatch::default(),
            ready: Vec::new(),
            failed: Vec::new(),
            may_have_commands: false,
        };
        loop {
            let now = self.wait(&mut turn)?;
            self.shards.begin_turn();
            self.read_mail();
            self.read_sockets(&mut turn, now)?;
            self.serve_deferred();
            self.flush();
            self.read_timed_reports(&mut turn.batch, now)?;
            self.fire_timers(Instant::now());
            if turn.may_have_commands {
                let began = Instant::now();
                let ran = self.run_commands(commands, began + COMMAND_TIME);
                self.load.count_setting_up(began.elapsed());
                match ran {
                    Ok(()) => {}
                    Err(TryRecvError::Empty) => turn.may_have_commands = false,
                    Err(TryRecvError::Disconnected) => return Ok(()),
                }
            }
            self.flush();
        }
    }

    /// Waits until there is something to do, and returns the time.
    fn wait(&mut self, turn: &mut Turn) -> io::Result<Instant> {
        let is_behind =
            !self.deferral.is_empty() || turn.batch.left_some() || turn.ready.len() + 1 >= EVENTS;
        let is_blocked = self.egress.flush_mail();
        if let Some(steps) = self.load.end_turn(Instant::now(), self.egress.metrics())
            && self.shards.set_timing(self.load.is_strained())
        {
            self.shed_load(steps);
        }
        let mut now = Instant::now();
        if let Some(rest) = turn.pace.rest(now).filter(|_| !is_behind && !turn.may_have_commands) {
            std::thread::sleep(rest);
            now += rest;
        }
        let timed_read = self.sockets.next_timed_read();
        let deadlines = [
            self.timers.next(),
            timed_read,
            (turn.may_have_commands || !self.deferral.is_empty()).then_some(now),
            is_blocked.then_some(now + RETRY),
        ];
        let deadline = deadlines.into_iter().flatten().fold(self.load.deadline(), Instant::min);
        turn.may_have_commands |=
            self.poller.wait(deadline.saturating_duration_since(now), &mut turn.ready)?;

        let now = Instant::now();
        turn.pace.begin_turn(now);
        let has_work = turn.may_have_commands
            || !turn.ready.is_empty()
            || timed_read.is_some()
            || self.mail.waiting() > 0
            || !self.deferral.is_empty()
            || self.timers.next().is_some_and(|at| at <= now);
        self.load.begin_turn(now, has_work);
        Ok(now)
    }

    fn shed_load(&mut self, steps: i8) {
        for (shard, pressure) in self.shards.step_pressure(steps) {
            self.call(shard, Instant::now(), |conference, io| conference.shed(pressure, io));
        }
        self.load.report(&self.shards.usage(), self.egress.metrics());
        self.flush();
    }

    fn read_sockets(&mut self, turn: &mut Turn, now: Instant) -> io::Result<()> {
        turn.failed.extend(self.poller.failed());
        for token in turn.failed.drain(..) {
            if let Token::Plain(socket) = token.into() {
                self.read_errors(socket);
            }
        }
        for token in turn.ready.iter().copied().map(Token::from) {
            match token {
                Token::Plain(socket) => _ = self.read_plain(socket, &mut turn.batch),
                Token::Media(_) => self.read_media(token, &mut turn.batch),
                Token::Reports(family) => {
                    let count = self.read_webrtc_port(token, &mut turn.batch);
                    let filled = turn.batch.is_full_with(count);
                    self.sockets.after_polled_read(family, filled, now, &self.poller)?;
                }
                Token::Tcp(connection) => self.read_tcp(connection),
            }
        }
        Ok(())
    }

    /// The turns of an overloaded worker are long, and with one batch in each, the socket would fill. Reading on
    /// costs little then, since the packets of the shard that overloads it only go to their queue.
    fn read_media(&mut self, socket: Token, batch: &mut ReceiveBatch) {
        for _ in 0..BATCHES_WHILE_DEFERRING {
            let count = self.read_webrtc_port(socket, batch);
            if !batch.is_full_with(count) || self.deferral.is_empty() {
                break;
            }
        }
    }

    fn read_timed_reports(&mut self, batch: &mut ReceiveBatch, now: Instant) -> io::Result<()> {
        for family in 0..2 {
            if self.sockets.is_timed_read_due(family, now) {
                let count = self.read_webrtc_port(Token::Reports(family), batch);
                let filled = batch.is_full_with(count);
                self.sockets.after_timed_read(family, count, filled, now, &self.poller)?;
            }
        }
        Ok(())
    }

    /// Reads only the batches that are there now, so that a busy sender cannot hold the worker here.
    fn read_mail(&mut self) {
        for _ in 0..self.mail.waiting() {
            let Some(mut batch) = self.mail.pop() else { return };
            let ((messages, bytes), now) = (batch.drain(), Instant::now());
            messages.for_each(|message| self.handle_message(message, bytes, now));
            self.mail.recycle(batch);
        }
    }

    #[inline]
    fn handle_message(&mut self, message: Message, batch: &[u8], now: Instant) {
        match message {
            Message::Datagram { pair, bytes } => self.receive_passed(pair, &batch[bytes], now),
            Message::RevokePair(pair) => self.revoke_pair(pair),
            Message::Mix { shard, mixed } => {
                self.call(shard, Instant::now(), |conference, io| {
                    conference.receive_mix(&mixed.output, io);
                    conference.note_positions(&mixed.positions, mixed.output.at, io.now);
                });
            }
            Message::Note { shard, note, payload }
                if note.is_packet()
                    && (self.shards.has_had_its_turn(shard) || self.deferral.has(shard)) =>
            {
                let (origin, packet) = (Origin::Worker(note.into()), batch[payload].to_vec());
                if !self.deferral.push(Deferred { shard, origin, packet }) {
                    self.egress.metrics().dropped(DropReason::Overload);
                }
            }
            Message::Note { shard, note, payload } => {
                self.call(shard, now, |conference, io| {
                    conference.receive_note(note, &batch[payload], io)
                });
            }
            Message::TrunkNote { shard, trunk, bytes } => {
                self.call(shard, now, |conference, io| {
                    conference.receive_from_node(trunk, &batch[bytes], io)
                });
            }
        }
    }

    fn fire_timers(&mut self, now: Instant) {
        while let Some((at, timer)) = self.timers.pop(now) {
            match timer {
                Timer::Shard(shard) => {
                    if self.shards.timer_fires(shard, at) {
                        self.call(shard, Instant::now(), Conference::advance);
                    }
                }
                Timer::Transport(index) => self.advance_transport(index, at, now),
                Timer::Refusals => self.review_refusals(at, now),
            }
        }
    }

    /// Runs commands until their time is up, or the queue has none.
    fn run_commands(
        &mut self,
        commands: &Receiver<Command>,
        until: Instant,
    ) -> Result<(), TryRecvError> {
        while Instant::now() < until {
            let command = commands.try_recv()?;
            // What an earlier command did on another worker must take effect before this one.
            self.read_mail();
            command(self);
        }
        Ok(())
    }
}
