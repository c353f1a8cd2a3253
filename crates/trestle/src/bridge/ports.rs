//! The port pairs of plain RTP legs.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use prometheus::IntGauge;

use super::Error;
use crate::config::PortRange;
use crate::socket;
use crate::worker::Ports;

pub(super) struct PortPool {
    range: PortRange,
    /// The even port of each pair. The one that has been free longest is taken first, so that late
    /// packets for an old leg do not reach a new one.
    free: Mutex<VecDeque<u16>>,
    gauge: IntGauge,
}

/// A pair of ports, which goes back to its pool when this is dropped.
pub(crate) struct PortLease {
    pub(super) port: u16,
    pool: Arc<PortPool>,
}

impl Drop for PortLease {
    fn drop(&mut self) {
        if self.pool.range.contains(self.port) && self.pool.range.contains(self.port + 1) {
            self.pool.free().push_back(self.port);
            self.pool.gauge.inc();
        }
    }
}

impl PortPool {
    pub(super) fn new(range: PortRange, gauge: IntGauge) -> Self {
        let free: VecDeque<u16> = range.pairs().collect();
        gauge.set(free.len() as i64);
        Self { range, free: Mutex::new(free), gauge }
    }

    fn free(&self) -> MutexGuard<'_, VecDeque<u16>> {
        self.free.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Binds a pair on `ip`, passing over those that another program holds.
    pub(super) fn open(self: &Arc<Self>, ip: IpAddr) -> Result<Ports, Error> {
        let candidates = self.free().len();
        for port in std::iter::from_fn(|| self.free().pop_front()).take(candidates) {
            self.gauge.dec();
            match self.bind(ip, port) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => {}
                bound => return bound.map_err(|error| cannot_bind(ip, port, error)),
            }
        }
        Err(Error::Exhausted(format!(
            "no ports are left in {}; delete legs, or widen rtp_ports",
            self.range
        )))
    }

    /// Binds the pair that a stored leg had, even if that is no longer in the range.
    pub(super) fn reopen(self: &Arc<Self>, ip: IpAddr, port: u16) -> Result<Ports, Error> {
        let mut free = self.free();
        free.retain(|other| *other != port);
        self.gauge.set(free.len() as i64);
        drop(free);
        self.bind(ip, port).map_err(|error| cannot_bind(ip, port, error))
    }

    fn bind(self: &Arc<Self>, ip: IpAddr, port: u16) -> io::Result<Ports> {
        let lease = PortLease { port, pool: self.clone() };
        let bind = |port| {
            let socket = socket::bind((ip, port).into())?;
            // Where a sandbox lacks the option, a late receiver is only noticed later.
            _ = socket::keep_errors(&socket);
            io::Result::Ok(socket)
        };
        Ok(Ports { sockets: [bind(port)?, bind(port + 1)?], lease })
    }
}

fn cannot_bind(ip: IpAddr, port: u16, error: io::Error) -> Error {
    Error::Exhausted(format!("cannot bind {ip} port {port}: {error}"))
}
