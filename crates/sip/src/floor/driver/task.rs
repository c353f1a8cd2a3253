//! The loop between a link and a session.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use tokio::sync::watch;
use tokio::time::sleep_until;

use super::super::screening::Dropped;
use super::super::session::Session;
use super::super::terms::Terms;
use super::latch::Latch;
use super::link::{Event, Link};
use super::tcp::{self, or_never};

/// Bytes 4 to 7 of a STUN message (RFC 8489 section 5).
const STUN_COOKIE: [u8; 4] = [0x21, 0x12, 0xA4, 0x42];

/// What the owner of the task wants now.
#[derive(Debug, Clone)]
pub(super) struct Orders {
    pub(super) terms: Terms,
    pub(super) allowed_hosts: Vec<IpAddr>,
    pub(super) others_present: bool,
    /// How often others have begun, so that the task cannot miss a quick stop and start.
    pub(super) presentations: u64,
    pub(super) says_goodbye: bool,
}

impl Orders {
    pub(super) fn new(terms: Terms, allowed_hosts: Vec<IpAddr>) -> Self {
        Self { terms, allowed_hosts, others_present: false, presentations: 0, says_goodbye: true }
    }
}

pub(super) struct Task {
    session: Session,
    link: Link,
    latch: Latch,
    orders: watch::Receiver<Orders>,
    /// The orders that are in force.
    applied: Orders,
    drops: Arc<AtomicU64>,
}

impl Task {
    pub(super) fn new(
        session: Session,
        link: Link,
        orders: watch::Receiver<Orders>,
        drops: Arc<AtomicU64>,
    ) -> Self {
        let applied = orders.borrow().clone();
        let mut latch = Latch::default();
        latch.update(applied.terms.remote(), &applied.allowed_hosts);
        Self { session, link, latch, orders, applied, drops }
    }

    pub(super) async fn run(mut self, device_presents: watch::Sender<bool>) {
        loop {
            self.flush().await;
            let presents = self.session.device_presents();
            device_presents.send_if_modified(|was| std::mem::replace(was, presents) != presents);
            let deadline = self.session.deadline().map(|at| sleep_until(at.into()));
            tokio::select! {
                biased;
                changed = self.orders.changed() => match changed {
                    Ok(()) => self.apply_orders(),
                    Err(_) => break,
                },
                event = self.link.next(&self.latch, self.applied.terms.connects()) => match event {
                    Event::Datagram { bytes, source } => self.receive_datagram(&bytes, source),
                    Event::Tcp(event) => self.handle_tcp(event).await,
                },
                () = or_never(deadline) => {}
            }
        }
        if let Some(goodbye) = self.session.goodbye().filter(|_| self.applied.says_goodbye) {
            self.link.send(&goodbye, &self.latch).await;
        }
    }

    async fn flush(&mut self) {
        while let Some(bytes) = self.session.poll_transmit(now()) {
            self.link.send(&bytes, &self.latch).await;
        }
    }

    fn apply_orders(&mut self) {
        let orders = self.orders.borrow_and_update().clone();
        let (terms, earlier) = (&orders.terms, &self.applied.terms);
        if !terms.continues(earlier) {
            self.session = Session::new(*terms, fastrand::u16(..));
        }
        let has_moved = self.latch.update(terms.remote(), &orders.allowed_hosts);
        let starts_over = !terms.continues(earlier) || (has_moved && terms.connects());
        if self.link.close_if(|peer| starts_over || !self.latch.allows(peer)) {
            self.session.disconnected(now());
        }
        if orders.presentations != self.applied.presentations {
            self.session.set_others_presenting(false);
        }
        self.session.set_others_presenting(orders.others_present);
        self.applied = orders;
    }

    fn receive_datagram(&mut self, bytes: &[u8], source: SocketAddr) {
        if !self.latch.admits(source) {
            return self.count_drop();
        }
        if self.session.recognises(bytes) {
            self.latch.latch(source);
        } else if bytes.get(4..8) == Some(&STUN_COOKIE) {
            // It keeps a NAT's mapping alive (RFC 8855 section 6.2.4).
            return;
        }
        // An Error goes only where all else goes.
        if self.latch.destination() != Some(source) || self.session.receive(bytes, now()).is_err() {
            self.count_drop();
        }
    }

    async fn handle_tcp(&mut self, event: tcp::Event) {
        match event {
            tcp::Event::Connected => self.session.connected(),
            tcp::Event::Closed => self.session.disconnected(now()),
            tcp::Event::Refused => self.count_drop(),
            tcp::Event::Unframed => {
                self.count_drop();
                self.session.disconnected(now());
            }
            tcp::Event::Message { bytes, source } => match self.session.receive(&bytes, now()) {
                Ok(()) => self.latch.latch(source),
                Err(Dropped::Malformed(_)) => {
                    self.count_drop();
                    self.flush().await;
                    self.link.close_if(|_| true);
                    self.session.disconnected(now());
                }
                Err(_) => self.count_drop(),
            },
        }
    }

    fn count_drop(&self) {
        self.drops.fetch_add(1, Ordering::Relaxed);
    }
}

/// By tokio's clock, which a test can pause.
fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}
