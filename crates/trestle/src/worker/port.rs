//! A worker's share of the one port of all WebRTC legs.
//!
//! Each worker has sockets of its own on that port, and sends from them. What comes in, the kernel
//! spreads over the workers by address, so a datagram may have to be passed to its leg's worker.

use std::collections::HashMap;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use trestle_transport::ice::{self, Pair};
use trestle_wire::sdp::IceCredentials;

use super::mail::{Item, Mail};
use crate::socket::Destination;

/// Other workers' pairs that are remembered. Nothing says when one ends, so all go at this count.
const MAX_FOREIGN_PAIRS: usize = 1 << 16;

/// A ufrag starts with its worker's index in this many hexadecimal digits.
const WORKER_DIGITS: usize = 3;

/// One worker's sockets: for media over IPv4 and IPv6, and then the same for reports and checks.
pub(crate) type Sockets = [Option<UdpSocket>; 4];

/// Where the second two begin.
pub(crate) const REPORT_SOCKETS: usize = 2;

/// Credentials for a leg on `worker`.
pub(crate) fn credentials_on(worker: usize) -> IceCredentials {
    ice::new_credentials(&format!("{worker:0WORKER_DIGITS$x}"))
}

/// The worker that a check is for.
pub(crate) fn worker_of_check(datagram: &[u8]) -> Option<usize> {
    usize::from_str_radix(ice::addressee(datagram)?.get(..WORKER_DIGITS)?, 16).ok()
}

/// Who a datagram is for.
#[derive(Debug, Clone, Copy)]
pub(super) enum Owner {
    Link(usize),
    Worker(usize),
}

pub(super) struct Port {
    pub(super) sockets: Sockets,
    /// The link of each ufrag and of each pair.
    pub(super) ufrags: HashMap<String, usize>,
    own: HashMap<Pair, usize>,
    foreign: HashMap<Pair, usize>,
}

impl Port {
    pub(super) fn new(sockets: Sockets) -> Self {
        Self { sockets, ufrags: HashMap::new(), own: HashMap::new(), foreign: HashMap::new() }
    }

    #[inline]
    pub(super) fn destination(&self, pair: &Pair) -> Option<Destination> {
        let socket = self.sockets[usize::from(pair.remote.is_ipv6())].as_ref()?.as_raw_fd();
        Some(Destination { socket, to: pair.remote, from: pair.local })
    }

    /// A check goes by its ufrag, and everything else by its addresses.
    #[inline]
    pub(super) fn owner(&mut self, pair: Pair, datagram: &[u8], mail: &Mail) -> Option<Owner> {
        if ice::is_stun(datagram) {
            // The check may give the pair to a leg on another worker than before.
            self.foreign.remove(&pair);
            return match worker_of_check(datagram)? {
                worker if worker != mail.own => Some(Owner::Worker(worker)),
                _ => self.ufrags.get(ice::addressee(datagram)?).copied().map(Owner::Link),
            };
        }
        let known = self.own.get(&pair).copied().map(Owner::Link);
        known.or_else(|| self.foreign.get(&pair).copied().map(Owner::Worker)).or_else(|| {
            let worker = mail
                .post
                .owners
                .get(&pair)
                .map(|owner| *owner)
                .filter(|owner| *owner != mail.own)?;
            if self.foreign.len() == MAX_FOREIGN_PAIRS {
                self.foreign.clear();
            }
            self.foreign.insert(pair, worker);
            Some(Owner::Worker(worker))
        })
    }

    /// Gives a pair to a link. Returns the link of this worker that had it.
    pub(super) fn claim(&mut self, pair: Pair, link: usize, mail: &mut Mail) -> Option<usize> {
        let before = mail.post.owners.insert(pair, mail.own);
        if let Some(worker) = before.filter(|worker| *worker != mail.own) {
            mail.send(worker, Item::Revoke(pair));
        }
        self.own.insert(pair, link).filter(|other| *other != link)
    }

    /// Takes a pair from the link that has it, and returns that link.
    pub(super) fn release(&mut self, pair: Pair, mail: &Mail) -> Option<usize> {
        mail.post.owners.remove_if(&pair, |_, worker| *worker == mail.own);
        self.own.remove(&pair)
    }
}
