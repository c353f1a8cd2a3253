//! A thread that owns peers: it reads their sockets and keeps their time.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::io::{self, IoSliceMut};
use std::os::fd::AsRawFd;
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, recvmmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;
use slab::Slab;
use trestle_engine::socket::{Poller, Waker};

use crate::media::stamp::wall_clock;
use crate::peer::{Peer, Shared};
use crate::tally::Tally;

/// Datagrams in one call: all of an ordinary frame.
const BATCH: usize = 16;
/// More than the tester's largest packet with all that a bridge adds.
const MAX_DATAGRAM: usize = 2048;

/// A polling thread that found nothing stays off the sockets for this long, since each look takes
/// cache lines from the bridge. Arrivals are timed by the kernel, so no measure is changed.
const POLL_PAUSE: Duration = Duration::from_micros(250);
/// With no peers there is no deadline, and commands wake the thread.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

pub(super) struct Sample {
    /// What was counted since the last one.
    pub(super) tally: Tally,
    /// The legs that have only just joined, and have had no media yet.
    pub(super) starting: Vec<u64>,
}

enum Command {
    Add(u64, Vec<Peer>),
    Remove(u64, Sender<()>),
    Sample(Sender<Sample>),
}

/// The thread ends when its handle is dropped.
pub(super) struct Handle {
    commands: Sender<Command>,
    waker: Waker,
}

impl Handle {
    /// A thread that `polls` never sleeps, so that the bridge does not pay for waking it.
    pub(super) fn spawn<'scope>(
        scope: &'scope std::thread::Scope<'scope, '_>,
        polls: bool,
    ) -> Result<Self> {
        let ((commands, inbox), poller) = (channel(), Poller::new()?);
        let waker = poller.waker();
        std::thread::Builder::new().name("participants".into()).spawn_scoped(scope, move || {
            if let Err(error) = Worker::new(poller).run(&inbox, polls) {
                eprintln!("a thread of participants failed: {error}");
            }
        })?;
        Ok(Self { commands, waker })
    }

    pub(super) fn add(&self, leg: u64, peers: Vec<Peer>) {
        self.send(Command::Add(leg, peers));
    }

    /// Returns once the leg is gone, so that it does not take the bridge's goodbye for a failure.
    pub(super) fn remove(&self, leg: u64) {
        let (reply, done) = channel();
        self.send(Command::Remove(leg, reply));
        let _ = done.recv();
    }

    pub(super) fn sample(&self) -> Result<Sample> {
        let (reply, tally) = channel();
        self.send(Command::Sample(reply));
        tally.recv().context("a thread of participants has ended")
    }

    /// A thread that has ended shows at the next sample.
    fn send(&self, command: Command) {
        let _ = self.commands.send(command);
        self.waker.wake();
    }
}

struct Entry {
    leg: u64,
    peer: Peer,
    /// The one of its timers that counts.
    due: Option<Instant>,
}

struct Worker {
    poller: Poller,
    peers: Slab<Entry>,
    timers: BinaryHeap<Reverse<(Instant, usize)>>,
    shared: Shared,
    headers: MultiHeaders<()>,
    buffers: Box<[[u8; MAX_DATAGRAM]; BATCH]>,
}

impl Worker {
    fn new(poller: Poller) -> Self {
        Self {
            poller,
            peers: Slab::new(),
            timers: BinaryHeap::new(),
            shared: Shared::default(),
            headers: MultiHeaders::preallocate(BATCH, Some(nix::cmsg_space!(TimeSpec))),
            buffers: Box::new([[0; MAX_DATAGRAM]; BATCH]),
        }
    }

    fn run(&mut self, inbox: &Receiver<Command>, polls: bool) -> io::Result<()> {
        let mut ready = Vec::new();
        loop {
            let began = Instant::now();
            let next = self.timers.peek().map_or(began + LONGEST_SLEEP, |Reverse((at, _))| *at);
            self.poller.wait(if polls { Duration::ZERO } else { next - began }, &mut ready)?;
            if polls && ready.is_empty() {
                while Instant::now() < next.min(began + POLL_PAUSE) {
                    std::thread::yield_now();
                }
            }
            let working = if polls && !ready.is_empty() { began } else { Instant::now() };
            for index in &ready {
                // Timers come between any two sockets, so that frames leave in one burst.
                let now = self.run_timers();
                self.read(*index as usize, now);
            }
            let done = self.run_timers();
            self.shared.tally.busy += done - working;
            loop {
                match inbox.try_recv() {
                    Ok(command) => self.obey(command)?,
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => return Ok(()),
                }
            }
        }
    }

    fn obey(&mut self, command: Command) -> io::Result<()> {
        match command {
            Command::Add(leg, peers) => {
                for peer in peers {
                    self.poller.add(&peer.socket, self.peers.vacant_key() as u64)?;
                    let index = self.peers.insert(Entry { leg, peer, due: None });
                    self.schedule(index);
                }
            }
            Command::Remove(leg, reply) => {
                self.peers.retain(|_, entry| entry.leg != leg);
                let _ = reply.send(());
            }
            Command::Sample(reply) => {
                let mut tally = std::mem::take(&mut self.shared.tally);
                tally.streams_flowing =
                    self.peers.iter_mut().map(|(_, entry)| entry.peer.take_flowing()).sum();
                let (now, mut by_leg) = (Instant::now(), HashMap::new());
                for (_, Entry { leg, peer, .. }) in &self.peers {
                    *by_leg.entry(*leg).or_insert(true) &= peer.is_starting(now);
                }
                let starting =
                    by_leg.into_iter().filter_map(|(leg, is)| is.then_some(leg)).collect();
                let _ = reply.send(Sample { tally, starting });
            }
        }
        Ok(())
    }

    /// Runs the timers that were due when it was called, and returns the time.
    fn run_timers(&mut self) -> Instant {
        let began = Instant::now();
        let mut now = began;
        while let Some(&Reverse((at, index))) = self.timers.peek().filter(|next| next.0.0 <= began)
        {
            self.timers.pop();
            if let Some(entry) = self.peers.get_mut(index).filter(|entry| entry.due == Some(at)) {
                entry.due = None;
                entry.peer.tick(now, &mut self.shared);
                self.schedule(index);
                now = Instant::now();
            }
        }
        now
    }

    fn schedule(&mut self, index: usize) {
        let entry = &mut self.peers[index];
        if let Some(at) = entry.peer.deadline().filter(|at| entry.due.is_none_or(|due| *at < due)) {
            entry.due = Some(at);
            self.timers.push(Reverse((at, index)));
        }
    }

    fn read(&mut self, index: usize, now: Instant) {
        let Some(Entry { peer, .. }) = self.peers.get_mut(index) else { return };
        let mut slices = self.buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        let (socket, flags) = (peer.socket.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
        let Ok(messages) = recvmmsg(socket, &mut self.headers, &mut slices, flags, None) else {
            return;
        };
        for message in messages {
            let arrived = match message.cmsgs().ok().and_then(|mut all| all.next()) {
                Some(ControlMessageOwned::ScmTimestampns(time)) => time.into(),
                _ => wall_clock(),
            };
            if let Some(datagram) = message.iovs().next() {
                peer.receive(datagram, arrived, now, &mut self.shared);
            }
        }
        if peer.has_stopped_reading() {
            _ = self.poller.remove(&peer.socket);
            // The kernel then drops what comes at once, and holds none of it.
            _ = setsockopt(&peer.socket, sockopt::RcvBuf, &0);
        }
        self.schedule(index);
    }
}
