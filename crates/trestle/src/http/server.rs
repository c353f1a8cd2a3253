//! Serves a port: how many connections it holds, and how long each may stall.
//!
//! Nothing limits how long a response lasts, since an event stream lasts as long as its call.

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum_server::tls_rustls::{RustlsAcceptor, RustlsConfig};

use super::connections::Connections;
use crate::proxies::TrustedProxies;

/// For the TLS handshake, and again for the first request: a few round trips with losses.
const OPENING_TIMEOUT: Duration = Duration::from_secs(10);

/// The most connections on the admin port, whose health checks and metrics anyone there may ask for.
pub(crate) const ADMIN_CONNECTIONS: usize = 4096;

/// A participant holds one for events and one for requests, and more while its page loads.
const CONNECTIONS_PER_LEG: usize = 4;

/// For those who have not joined yet, and for health checks.
const SPARE_CONNECTIONS: usize = 1024;

/// The most connections on the participants' port. Half of the descriptors are left to the admin
/// port and to media.
pub(crate) fn max_connections(max_legs: u32) -> usize {
    let wanted = max_legs as usize * CONNECTIONS_PER_LEG + SPARE_CONNECTIONS;
    descriptor_limit().map_or(wanted, |limit| wanted.min(limit / 2))
}

fn descriptor_limit() -> Option<usize> {
    let limits = std::fs::read_to_string("/proc/self/limits").ok()?;
    let values = limits.lines().find_map(|line| line.strip_prefix("Max open files"))?;
    values.split_whitespace().next()?.parse().ok()
}

/// Serves `router`. Past `max_connections`, the address that has most loses its newest.
///
/// The `timeout` is for the headers of each HTTP/1 request, from the end of the last response, and so also how
/// long an idle connection is kept. A quiet HTTP/2 peer is pinged after it, and has as long again to reply. A
/// peer has twice as long to take what is sent to it.
pub(crate) async fn serve(
    listener: TcpListener,
    router: Router,
    tls: Option<Arc<rustls::ServerConfig>>,
    max_connections: usize,
    proxies: TrustedProxies,
    timeout: Duration,
) -> io::Result<()> {
    let mut server =
        axum_server::from_tcp(listener)?.first_request_timeout(OPENING_TIMEOUT.min(timeout));
    let builder = server.http_builder();
    builder.http1().header_read_timeout(timeout);
    builder.http2().keep_alive_interval(timeout).keep_alive_timeout(timeout);
    let limiter = Connections::new(max_connections, proxies, 2 * timeout);
    let service = router.into_make_service();
    match tls.map(RustlsConfig::from_config) {
        Some(tls) => {
            let acceptor = RustlsAcceptor::new(tls).handshake_timeout(OPENING_TIMEOUT.min(timeout));
            server.acceptor(acceptor.acceptor(limiter)).serve(service).await
        }
        None => server.acceptor(limiter).serve(service).await,
    }
}
