//! The way to one peer.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;

use tokio::sync::mpsc;

use crate::protocol::Transport;

/// Keeps a NAT's mapping and a proxy's connection open (RFC 5626 section 3.5.1).
pub(crate) const PING: &[u8] = b"\r\n\r\n";
pub(super) const PONG: &[u8] = b"\r\n";

pub(super) struct Connection {
    pub(super) transport: Transport,
    pub(super) local: SocketAddr,
    pub(super) outgoing: mpsc::Sender<Vec<u8>>,
}

#[derive(Clone)]
enum Way {
    Datagrams(Arc<UdpSocket>),
    Stream(Arc<Connection>),
}

/// A connection stays open for as long as anyone holds its flow.
#[derive(Clone)]
pub(crate) struct Flow {
    peer: SocketAddr,
    way: Way,
}

fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip @ IpAddr::V4(_) => SocketAddr::new(ip, address.port()),
        _ => address,
    }
}

impl Flow {
    pub(super) fn of_datagrams(socket: Arc<UdpSocket>, peer: SocketAddr) -> Self {
        Self { peer: canonical(peer), way: Way::Datagrams(socket) }
    }

    pub(super) fn of_stream(connection: Connection, peer: SocketAddr) -> Self {
        Self { peer: canonical(peer), way: Way::Stream(connection.into()) }
    }

    /// Over UDP, the flow to another address. A connection stays as it is.
    pub(crate) fn toward(&self, peer: SocketAddr) -> Self {
        match &self.way {
            Way::Datagrams(socket) => Self::of_datagrams(socket.clone(), peer),
            Way::Stream(_) => self.clone(),
        }
    }

    pub(crate) fn peer(&self) -> SocketAddr {
        self.peer
    }

    pub(crate) fn transport(&self) -> Transport {
        match &self.way {
            Way::Datagrams(_) => Transport::Udp,
            Way::Stream(connection) => connection.transport,
        }
    }

    /// The address that it sends from.
    pub(super) fn local(&self) -> SocketAddr {
        let socket = match &self.way {
            Way::Stream(connection) => return canonical(connection.local),
            Way::Datagrams(socket) => socket,
        };
        let bound = socket.local_addr().unwrap_or(self.peer);
        // Connecting a UDP socket sends nothing; it only looks the route up.
        let routed = || {
            let probe = UdpSocket::bind((bound.ip(), 0)).ok()?;
            probe.connect(self.peer).and_then(|()| probe.local_addr()).ok()
        };
        let routed = bound.ip().is_unspecified().then(routed).flatten();
        SocketAddr::new(routed.unwrap_or(bound).ip().to_canonical(), bound.port())
    }

    /// Whether it is a connection that somebody else holds too.
    pub(super) fn is_held(&self) -> bool {
        matches!(&self.way, Way::Stream(connection) if Arc::strong_count(connection) > 1)
    }

    pub(crate) fn is_closed(&self) -> bool {
        matches!(&self.way, Way::Stream(connection) if connection.outgoing.is_closed())
    }

    /// Completes when it is a connection that has closed.
    pub(crate) async fn closed(&self) {
        match &self.way {
            Way::Stream(connection) => connection.outgoing.closed().await,
            Way::Datagrams(_) => std::future::pending().await,
        }
    }

    /// What cannot be sent is lost, and its transaction times out.
    pub(crate) fn send(&self, bytes: Vec<u8>) {
        match &self.way {
            Way::Stream(connection) => _ = connection.outgoing.try_send(bytes),
            Way::Datagrams(socket) => _ = socket.send_to(&bytes, self.peer),
        }
    }
}
