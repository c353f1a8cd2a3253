//! Several bridges as one service.
//!
//! Redis holds what is shared: the conferences, each node's lease, and which legs it has (`registry`). Each
//! node keeps a copy, which its `session` keeps current. Between any two nodes there is one `trunk` for media,
//! and requests for another node's legs go to it as `calls`. Both are under `tls`, and go on while Redis is away.

mod calls;
pub(crate) mod import;
mod registry;
mod session;
mod tls;
pub(crate) mod trunk;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use axum::Router;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use utoipa::ToSchema;

pub(crate) use calls::{Forwarded, Port};
pub(crate) use registry::{LegEntry, LegNews, Shared};

use crate::bridge::{Bridge, Error};
use crate::metrics::ClusterMetrics;
use crate::worker::Lines;
use registry::Registry;

/// News that may wait for Redis. Past that the session starts afresh, and tells how things then stand.
const QUEUE: usize = 65_536;

/// Redis is taken to be away for this request if it takes longer.
const CATCH_UP_WITHIN: Duration = Duration::from_secs(1);

/// A node, as it describes itself twice a second.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct Node {
    /// It follows from the node's certificate, and so lasts as long as its state directory.
    pub(crate) id: String,
    /// The SHA-256 of that certificate, by which other nodes know it.
    pub(crate) fingerprint: String,
    pub(crate) version: String,
    /// Where participants reach it.
    pub(crate) url: String,
    /// Where other nodes reach it. Null outside a cluster.
    #[schema(value_type = Option<String>)]
    pub(crate) trunk: Option<SocketAddr>,
    pub(crate) legs: u32,
    pub(crate) max_legs: u32,
    /// The share of the last second that its workers were busy.
    pub(crate) load: f64,
    /// All its workers are shedding video.
    pub(crate) overloaded: bool,
    pub(crate) draining: bool,
}

impl Node {
    pub(crate) fn is_full(&self) -> bool {
        self.draining || self.overloaded || self.legs >= self.max_legs
    }
}

enum Outgoing {
    Leg(LegNews),
    /// Answered when all that was published before it has been heeded here.
    Barrier(oneshot::Sender<()>),
}

/// The way to Redis, while there is one.
#[derive(Clone)]
struct Online {
    registry: Registry,
    outgoing: mpsc::Sender<Outgoing>,
    /// When the other nodes have had the time to come back too.
    settles: Instant,
}

pub(crate) struct Cluster {
    pub(crate) id: String,
    pub(crate) address: SocketAddr,
    client: redis::Client,
    online: Mutex<Option<Online>>,
    /// It has been in step with Redis at some time.
    joined: AtomicBool,
    /// Those that have a lease, or had one and still have a trunk.
    others: Mutex<BTreeMap<String, Node>>,
    pub(crate) trunks: trunk::Trunks,
    tls: tls::Tls,
    callees: calls::Callees,
    listener: Mutex<Option<std::net::TcpListener>>,
    metrics: ClusterMetrics,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn client(url: &str) -> Result<redis::Client> {
    _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    // The URL is not repeated, since it may hold a password.
    redis::Client::open(url)
        .ok()
        .context("redis: give a URL such as redis://10.0.0.5:6379 or rediss://:PASSWORD@HOST")
}

/// The id and the fingerprint of the node that has this certificate.
pub(crate) fn names(certificate: &[u8]) -> (String, String) {
    let fingerprint = tls::fingerprint(certificate);
    (fingerprint[..12].to_owned(), fingerprint)
}

/// This machine's address on the way to Redis, which is on the network that the nodes share.
fn own_ip(client: &redis::Client) -> Result<IpAddr> {
    use redis::ConnectionAddr::{Tcp, TcpTls};
    let (Tcp(host, port) | TcpTls { host, port, .. }) = client.get_connection_info().addr() else {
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

impl Cluster {
    pub(crate) fn new(
        (url, trunk): (&str, Option<SocketAddr>),
        (certificate, key): (&[u8], &[u8]),
        lines: Lines,
        metrics: ClusterMetrics,
    ) -> Result<Self> {
        let client = client(url)?;
        let bind = trunk.map_or_else(|| own_ip(&client).map(|ip| (ip, 0).into()), Ok)?;
        let listener = std::net::TcpListener::bind(bind)
            .with_context(|| format!("trunk: cannot listen on {bind}"))?;
        listener.set_nonblocking(true)?;
        let ip = if bind.ip().is_unspecified() { own_ip(&client)? } else { bind.ip() };
        Ok(Self {
            id: names(certificate).0,
            address: (ip, listener.local_addr()?.port()).into(),
            client,
            online: Mutex::default(),
            joined: AtomicBool::new(false),
            others: Mutex::default(),
            trunks: trunk::Trunks::new(lines),
            tls: tls::Tls::new(certificate, key)?,
            callees: <_>::default(),
            listener: Mutex::new(Some(listener)),
            metrics,
        })
    }

    /// Joins the cluster, or keeps trying to. `routers` answer the other nodes' calls, and are indexed by [`Port`].
    pub(crate) async fn start(
        self: &Arc<Self>,
        bridge: Arc<Bridge>,
        routers: [Router; 2],
    ) -> Result<()> {
        let listener = lock(&self.listener).take().context("the cluster is started once")?;
        trunk::spawn(self.clone(), listener, (bridge.clone(), routers))?;
        let (first, outcome) = oneshot::channel();
        tokio::spawn(self.clone().stay_in_step(bridge, first));
        outcome.await?
    }

    fn online(&self) -> Result<Online, Error> {
        lock(&self.online).clone().ok_or_else(away)
    }

    /// Fails while Redis is away.
    pub(crate) fn check_online(&self) -> Result<(), Error> {
        self.online().map(drop)
    }

    /// Whether a leg that this node does not know of, once it has caught up, is on no node.
    pub(crate) fn is_settled(&self) -> bool {
        self.online().is_ok_and(|online| online.settles <= Instant::now())
    }

    pub(crate) fn has_joined(&self) -> bool {
        self.joined.load(Ordering::Relaxed)
    }

    /// The other nodes, by id.
    pub(crate) fn others(&self) -> Vec<Node> {
        lock(&self.others).values().cloned().collect()
    }

    /// Tells the other nodes of one of its legs. While Redis is away they are not told; its next session does that.
    pub(crate) fn publish(&self, news: LegNews) {
        lock(&self.online).take_if(|online| online.outgoing.try_send(Outgoing::Leg(news)).is_err());
    }

    /// Returns when Redis has all of this node's news, and this node has heeded all that Redis had. So a request to one
    /// node sees what an earlier one did on another. No conference may be locked meanwhile.
    pub(crate) async fn catch_up(&self) -> Result<(), Error> {
        let (reply, done) = oneshot::channel();
        self.online()?.outgoing.try_send(Outgoing::Barrier(reply)).map_err(|_| away())?;
        tokio::time::timeout(CATCH_UP_WITHIN, done).await.map_err(|_| away())?.map_err(|_| away())
    }

    /// Changes a conference in Redis, and returns when it is so here too. `None` is one that does not exist.
    pub(crate) async fn amend(
        &self,
        id: &str,
        change: impl Fn(Option<Shared>) -> Result<Option<Shared>, Error>,
    ) -> Result<(), Error> {
        self.online()?.registry.amend((id, Some(&self.id)), change).await.map_err(|error| {
            tracing::warn!(conference = id, "Redis did not take a change: {error:#}");
            away()
        })??;
        // It is made, whether or not this node hears of it in time.
        _ = self.catch_up().await;
        Ok(())
    }

    /// Gives up its lease, so that the others need not wait for it to run out.
    pub(crate) async fn leave(&self) {
        _ = self.catch_up().await;
        let online = lock(&self.online).take();
        if let Some(mut online) = online {
            _ = online.registry.resign(&self.id).await;
        }
    }
}

fn away() -> Error {
    Error::Exhausted(
        "Redis cannot be reached, so calls go on but nothing can be changed; try again later"
            .into(),
    )
}
