//! The one port that all WebRTC legs share.
//!
//! Each worker has its own sockets on it (`SO_REUSEPORT`), and sends from them. The kernel spreads
//! what comes in by address and not by leg, so a datagram may have to be passed to another worker.

mod demux;
mod sockets;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};

use socket2::{Domain, Socket, Type};

pub(crate) use demux::{Demux, Owner, PairOwners};
pub use demux::{ice_credentials_for, worker_of_check};
pub(crate) use sockets::{PortSockets, SendSockets};

use crate::socket;

/// Connections that the kernel may hold until they are accepted.
const TCP_BACKLOG: i32 = 1024;

/// The port that the kernel picks for TCP may be taken for UDP, so port 0 is tried this often.
const EPHEMERAL_TRIES: usize = 20;

/// The bound sockets of the WebRTC port, before they go to the workers.
#[non_exhaustive]
pub struct WebRtcPort {
    address: SocketAddr,
    /// Indexed by worker.
    udp: Vec<PortSockets>,
}

impl WebRtcPort {
    /// Binds the port for `workers` workers. A wildcard address stands for both IP versions, if the
    /// machine has both. The listeners are for ICE-TCP; see [`crate::Worker::adopt`].
    pub fn bind(address: SocketAddr, workers: usize) -> io::Result<(Self, Vec<TcpListener>)> {
        let tries = if address.port() == 0 { EPHEMERAL_TRIES } else { 1 };
        for _ in 0..tries {
            match Self::try_bind(address, workers) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => {}
                result => return result,
            }
        }
        Err(ErrorKind::AddrInUse.into())
    }

    fn try_bind(address: SocketAddr, workers: usize) -> io::Result<(Self, Vec<TcpListener>)> {
        // TCP comes first: it is not shared, so it detects a second bridge on the same port.
        let mut tcp = vec![listen(address)?];
        let address = tcp[0].local_addr()?;
        let other_family: IpAddr = match address {
            SocketAddr::V4(_) => Ipv6Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv4Addr::UNSPECIFIED.into(),
        };
        if address.ip().is_unspecified() && UdpSocket::bind((other_family, 0)).is_ok() {
            tcp.push(listen((other_family, address.port()).into())?);
        }
        let mut udp = Vec::from_iter((0..workers).map(|_| PortSockets::default()));
        for listener in &tcp {
            let address = listener.local_addr()?;
            let bind_set = || {
                (0..workers).map(|_| socket::bind_shared(address)).collect::<io::Result<Vec<_>>>()
            };
            let media = bind_set()?;
            // Where the kernel cannot run the filter, everything comes to the media sockets.
            let is_steered = socket::steer(&media[0], workers).is_ok();
            let mut reports = if is_steered { bind_set()? } else { Vec::new() }.into_iter();
            for (sockets, media) in udp.iter_mut().zip(media) {
                sockets.set(address.ip(), media, reports.next());
            }
        }
        Ok((Self { address, udp }, tcp))
    }

    /// The address that it is bound to.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) fn into_sockets(self) -> Vec<PortSockets> {
        self.udp
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(TCP_BACKLOG)?;
    Ok(socket.into())
}
