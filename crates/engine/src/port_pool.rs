//! The RTP and RTCP port pairs of plain legs.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use prometheus::IntGauge;
use trestle_transport::plain::Channel;

use crate::metrics::Registry;
use crate::port_range::PortRange;
use crate::socket;

/// More datagrams than a socket's buffer holds, so that a sender cannot keep a reader going for ever.
const MOST_QUEUED: usize = 20_000;

/// Why no pair could be bound.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PortError {
    /// Every pair in the range is in use.
    #[error("no ports are left in {0}; delete legs, or widen rtp_ports")]
    Exhausted(PortRange),
    /// The kernel refused this address and even port.
    #[error("cannot bind {0} port {1}: {2}")]
    Bind(IpAddr, u16, io::Error),
}

/// The two sockets of one m-line. Dropping them returns their ports to the pool.
#[non_exhaustive]
pub struct PortPair {
    /// Indexed by [`Channel`].
    sockets: [UdpSocket; 2],
    /// Declared after the sockets, so that the ports are closed before they are free again.
    lease: PortLease,
}

impl PortPair {
    /// The even port. RTCP has the next.
    pub fn rtp_port(&self) -> u16 {
        self.lease.port
    }

    /// Closes the sockets, and keeps their numbers out of the pool for some other use.
    pub fn into_lease(self) -> PortLease {
        self.lease
    }

    pub(crate) fn discard_received(&self) {
        // A pending ICMP error is returned in place of a datagram.
        let has_more = |socket: &UdpSocket| {
            !socket.recv(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
        };
        for socket in &self.sockets {
            _ = (0..MOST_QUEUED).all(|_| has_more(socket));
        }
    }

    #[inline]
    pub(crate) fn socket(&self, channel: Channel) -> &UdpSocket {
        &self.sockets[channel as usize]
    }
}

/// A pair of port numbers. Dropping it returns them to the pool.
#[non_exhaustive]
pub struct PortLease {
    port: u16,
    pool: Arc<PortPool>,
}

impl PortLease {
    /// The even port.
    pub fn port(&self) -> u16 {
        self.port
    }
}

impl Drop for PortLease {
    fn drop(&mut self) {
        self.pool.release(self.port);
    }
}

/// The pairs of a range that no leg has.
#[non_exhaustive]
pub struct PortPool {
    range: PortRange,
    /// The even port of each pair. The one that has been free longest is taken first, so that late
    /// packets for an old leg do not reach a new one.
    free: Mutex<VecDeque<u16>>,
    free_gauge: IntGauge,
}

impl PortPool {
    /// A pool with all the pairs of `range`.
    pub fn new(range: PortRange, registry: &Registry) -> Arc<Self> {
        let free: VecDeque<u16> = range.pairs().collect();
        let free_gauge =
            registry.gauge("rtp_port_pairs_free", "Port pairs left for plain RTP m-lines.");
        free_gauge.set(free.len() as i64);
        Arc::new(Self { range, free: Mutex::new(free), free_gauge })
    }

    /// Binds a pair on `ip`, skipping those that another program holds.
    pub fn open(self: &Arc<Self>, ip: IpAddr) -> Result<PortPair, PortError> {
        let candidates = self.free().len();
        for port in std::iter::from_fn(|| self.free().pop_front()).take(candidates) {
            self.free_gauge.dec();
            match self.bind(ip, port) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => {}
                bound => return bound.map_err(|error| PortError::Bind(ip, port, error)),
            }
        }
        Err(PortError::Exhausted(self.range))
    }

    /// Binds the pair that a stored leg had, even if that is no longer in the range.
    pub fn reopen(self: &Arc<Self>, ip: IpAddr, port: u16) -> Result<PortPair, PortError> {
        let mut free = self.free();
        free.retain(|other| *other != port);
        self.free_gauge.set(free.len() as i64);
        drop(free);
        self.bind(ip, port).map_err(|error| PortError::Bind(ip, port, error))
    }

    fn bind(self: &Arc<Self>, ip: IpAddr, port: u16) -> io::Result<PortPair> {
        let lease = PortLease { port, pool: self.clone() };
        let bind = |port| {
            let socket = socket::bind((ip, port).into())?;
            // Where a sandbox lacks the option, a receiver that starts late is only noticed later.
            _ = socket::keep_errors(&socket);
            io::Result::Ok(socket)
        };
        Ok(PortPair { sockets: [bind(port)?, bind(port + 1)?], lease })
    }

    fn release(&self, port: u16) {
        if self.range.contains(port) && self.range.contains(port + 1) {
            self.free().push_back(port);
            self.free_gauge.inc();
        }
    }

    fn free(&self) -> MutexGuard<'_, VecDeque<u16>> {
        self.free.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
