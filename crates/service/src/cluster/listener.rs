//! The TCP port on which other nodes reach this one.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs, UdpSocket};

use anyhow::{Context, Result};
use redis::ConnectionAddr::{self, Tcp, TcpTls};

use super::server::Server;

/// Binds the port, by default any port of the address towards Redis. Returns the address to announce too.
pub(super) fn bind(
    configured: Option<SocketAddr>,
    redis: &Server,
) -> Result<(TcpListener, SocketAddr)> {
    let address = configured.map_or_else(|| own_ip(redis).map(|ip| (ip, 0).into()), Ok)?;
    let listener =
        TcpListener::bind(address).with_context(|| format!("trunk: cannot listen on {address}"))?;
    listener.set_nonblocking(true)?;
    let ip = if address.ip().is_unspecified() { own_ip(redis)? } else { address.ip() };
    let announced = SocketAddr::new(ip, listener.local_addr()?.port());
    Ok((listener, announced))
}

/// This machine's address on the way to Redis, which is on the network that the nodes share.
fn own_ip(redis: &Server) -> Result<IpAddr> {
    let tried = redis.addresses().into_iter().map(ip_towards).reduce(Result::or);
    tried.context("redis: it names no host")?
}

fn ip_towards(address: &ConnectionAddr) -> Result<IpAddr> {
    let (Tcp(host, port) | TcpTls { host, port, .. }) = address else {
        return Ok(Ipv4Addr::LOCALHOST.into());
    };
    // Connecting a UDP socket sends nothing; it only looks the route up.
    let route = |redis: SocketAddr| {
        let probe = UdpSocket::bind(if redis.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).ok()?;
        probe.connect(redis).and_then(|()| probe.local_addr()).ok()
    };
    let found =
        (host.as_str(), *port).to_socket_addrs().ok().and_then(|mut all| all.find_map(route));
    found.map(|address| address.ip()).with_context(|| {
        format!("redis: there is no route to {host}; or set trunk to this node's address")
    })
}
