//! A UDP socket or a TCP connection, as a source of whole messages.

use std::io;
use std::net::{self, IpAddr, SocketAddr};

use tokio::net::{TcpListener, UdpSocket};
use trestle_wire::bfcp::MAX_MESSAGE_BYTES;

use super::super::terms::Path;
use super::latch::{Latch, canonical};
use super::tcp::{self, Tcp};

/// What a [`Floor`](super::Floor) runs on.
#[derive(Debug)]
#[non_exhaustive]
pub enum Socket {
    /// For BFCP over UDP.
    Udp(net::UdpSocket),
    /// For BFCP over TCP, whichever side connects.
    Tcp(net::TcpListener),
    /// Enough where [`Terms::connects`](super::Terms::connects).
    Outgoing,
}

impl Socket {
    pub(super) fn paths(&self) -> &'static [Path] {
        match self {
            Self::Udp(_) => &[Path::Udp],
            Self::Tcp(_) => &[Path::TcpPassive, Path::TcpActive],
            Self::Outgoing => &[Path::TcpActive],
        }
    }
}

pub(super) enum Event {
    Datagram { bytes: Vec<u8>, source: SocketAddr },
    Tcp(tcp::Event),
}

pub(super) enum Link {
    Udp(UdpSocket),
    Tcp(Box<Tcp>),
}

impl Link {
    pub(super) fn new(socket: Socket) -> io::Result<Self> {
        Ok(match socket {
            Socket::Udp(socket) => {
                socket.set_nonblocking(true)?;
                Self::Udp(UdpSocket::from_std(socket)?)
            }
            Socket::Tcp(listener) => {
                listener.set_nonblocking(true)?;
                Self::Tcp(Box::new(Tcp::new(Some(TcpListener::from_std(listener)?))))
            }
            Socket::Outgoing => Self::Tcp(Box::new(Tcp::new(None))),
        })
    }

    /// Loses nothing if it is cancelled.
    pub(super) async fn next(&mut self, latch: &Latch, connects: bool) -> Event {
        let socket = match self {
            Self::Udp(socket) => socket,
            Self::Tcp(tcp) => return Event::Tcp(tcp.next(latch, connects).await),
        };
        // One byte more shows a datagram to be too long.
        let mut buffer = [0; MAX_MESSAGE_BYTES + 1];
        loop {
            // An error comes from ICMP, which is to be ignored (RFC 8855 section 6.2.2).
            if let Ok((len, source)) = socket.recv_from(&mut buffer).await {
                return Event::Datagram {
                    bytes: buffer[..len].to_vec(),
                    source: canonical(source),
                };
            }
        }
    }

    pub(super) async fn send(&mut self, bytes: &[u8], latch: &Latch) {
        match (self, latch.destination()) {
            (Self::Tcp(tcp), _) => tcp.send(bytes).await,
            (Self::Udp(socket), Some(mut to)) => {
                if let (IpAddr::V4(ip), Ok(SocketAddr::V6(_))) = (to.ip(), socket.local_addr()) {
                    to.set_ip(ip.to_ipv6_mapped().into());
                }
                // A failure counts as a loss, which retransmission repairs.
                _ = socket.send_to(bytes, to).await;
            }
            (Self::Udp(_), None) => {}
        }
    }

    /// Closes the TCP connection if `should` says so of its peer, and says whether it did.
    pub(super) fn close_if(&mut self, should: impl Fn(SocketAddr) -> bool) -> bool {
        match self {
            Self::Udp(_) => false,
            Self::Tcp(tcp) => tcp.close_if(should),
        }
    }
}
