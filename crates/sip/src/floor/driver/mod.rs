//! Runs a [`Session`] on a socket, as a tokio task.

mod latch;
mod link;
mod task;
mod tcp;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::watch;
use trestle_wire::bfcp::Transport;

use self::link::Link;
pub use self::link::Socket;
use self::task::{Orders, Task};
use super::session::Session;
use super::terms::{Path, Terms};

/// The running floor control of one call. Dropping it says Goodbye, once, and frees the port.
#[derive(Debug)]
pub struct Floor {
    orders: watch::Sender<Orders>,
    device_presents: watch::Receiver<bool>,
    drops: Arc<AtomicU64>,
    /// What the socket was given for.
    paths: &'static [Path],
}

impl Floor {
    /// Starts a task on the current tokio runtime. It talks only to `allowed_hosts`, or to any host if
    /// there are none. Fails if the socket does not suit the terms.
    pub fn start(terms: Terms, socket: Socket, allowed_hosts: Vec<IpAddr>) -> io::Result<Self> {
        Self::spawn(
            Session::new(terms, fastrand::u16(..)),
            Orders::new(terms, allowed_hosts),
            socket,
        )
    }

    /// As [`start`](Self::start), for a call that has outlasted a restart. A device that presented then
    /// does not ask for the floor again.
    pub fn resume(
        terms: Terms,
        socket: Socket,
        allowed_hosts: Vec<IpAddr>,
        device_presents: bool,
    ) -> io::Result<Self> {
        let session = Session::resume(terms, fastrand::u16(..), device_presents);
        Self::spawn(session, Orders::new(terms, allowed_hosts), socket)
    }

    fn spawn(session: Session, orders: Orders, socket: Socket) -> io::Result<Self> {
        let paths = socket.paths();
        check(paths, &orders.terms)?;
        let (presents, device_presents) = watch::channel(session.device_presents());
        let (orders, ordered) = watch::channel(orders);
        let drops = Arc::default();
        let task = Task::new(session, Link::new(socket)?, ordered, Arc::clone(&drops));
        tokio::spawn(task.run(presents));
        Ok(Self { orders, device_presents, drops, paths })
    }

    /// See [`Session::set_others_presenting`]. To take the floor for a newer presenter while this is
    /// already `true`, set `false` and then `true`.
    pub fn set_others_presenting(&self, presenting: bool) {
        self.orders.send_if_modified(|orders| {
            let changes = orders.others_present != presenting;
            orders.others_present = presenting;
            orders.presentations += u64::from(changes && presenting);
            changes
        });
    }

    /// Whether the device holds the floor.
    pub fn device_presents(&self) -> watch::Receiver<bool> {
        self.device_presents.clone()
    }

    /// Takes the outcome of a later offer and answer. The session goes on unless the role, the ids or
    /// the side that connects change. Fails, and changes nothing, if the terms need another socket.
    pub fn update(&self, terms: Terms, allowed_hosts: Vec<IpAddr>) -> io::Result<()> {
        check(self.paths, &terms)?;
        self.orders.send_modify(|orders| {
            orders.terms = terms;
            orders.allowed_hosts = allowed_hosts;
        });
        Ok(())
    }

    /// How many messages and connections were refused since the last call, for their source or content.
    pub fn take_drops(&self) -> u64 {
        self.drops.swap(0, Ordering::Relaxed)
    }

    /// Stops without a Goodbye, for a call that is to be resumed.
    pub fn suspend(self) {
        self.orders.send_modify(|orders| orders.says_goodbye = false);
    }
}

fn check(paths: &[Path], terms: &Terms) -> io::Result<()> {
    let needed = match terms.transport() {
        _ if paths.contains(&terms.path()) => return Ok(()),
        Transport::Udp => "these BFCP terms need a UDP socket",
        _ if terms.connects() => "these BFCP terms are for TCP, and the socket is for UDP",
        _ => "these BFCP terms need a TCP listener",
    };
    Err(io::Error::new(io::ErrorKind::InvalidInput, needed))
}
