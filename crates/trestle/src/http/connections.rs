//! Shares a port's connections out by address, before any work is spent on TLS.

use std::future::{Ready, ready};
use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Extension;
use axum::middleware::AddExtension;
use axum_server::accept::Accept;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tower_layer::Layer;
use trestle_service::shares::{Eviction, GivesUp, Share, Shares, network_of};

use crate::proxies::TrustedProxies;

/// The other end of a request's connection.
#[derive(Clone, Copy)]
pub(super) struct Peer(pub(super) IpAddr);

#[derive(Clone)]
pub(super) struct Connections {
    shares: Arc<Shares<SocketAddr>>,
    proxies: Arc<TrustedProxies>,
    send_timeout: Duration,
}

impl Connections {
    pub(super) fn new(most: usize, proxies: TrustedProxies, send_timeout: Duration) -> Self {
        // The oldest are the event streams of calls.
        let shares = Arc::new(Shares::new(most, GivesUp::Newest));
        Self { shares, proxies: Arc::new(proxies), send_timeout }
    }

    fn admit(&self, stream: TcpStream) -> io::Result<(Connection, Peer)> {
        let peer = stream.peer_addr()?;
        // Each of a proxy's connections may be for another person.
        let holder =
            if self.proxies.contains(peer.ip()) { peer } else { (network_of(peer.ip()), 0).into() };
        let (share, eviction) =
            self.shares.claim(vec![holder], 1).ok_or(io::ErrorKind::QuotaExceeded)?;
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_user_timeout(Some(self.send_timeout))?;
        Ok((Connection { stream, eviction: Some(eviction), _share: share }, Peer(peer.ip())))
    }
}

impl<S> Accept<TcpStream, S> for Connections {
    type Stream = Connection;
    type Service = AddExtension<S, Peer>;
    type Future = Ready<io::Result<(Connection, Self::Service)>>;

    fn accept(&self, stream: TcpStream, service: S) -> Self::Future {
        ready(self.admit(stream).map(|(stream, peer)| (stream, Extension(peer).layer(service))))
    }
}

/// A stream that fails once it has had to give way.
pub(super) struct Connection {
    stream: TcpStream,
    eviction: Option<Eviction>,
    _share: Share<SocketAddr>,
}

impl Connection {
    fn stream(&mut self, context: &mut Context<'_>) -> io::Result<Pin<&mut TcpStream>> {
        self.eviction.take_if(|eviction| Pin::new(eviction).poll(context).is_ready());
        match self.eviction {
            Some(_) => Ok(Pin::new(&mut self.stream)),
            None => Err(io::ErrorKind::ConnectionAborted.into()),
        }
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream(context)?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream(context)?.poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
