//! What a bridge is started with.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use trestle_conference::Settings;
use trestle_engine::{EngineConfig, PortRange};

use crate::machine::default_max_memory;
use crate::webhooks::WebhookEndpoint;

/// The options of a bridge. It has no `Debug`, since it holds secrets.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// Where it keeps its files.
    pub state_dir: PathBuf,
    /// Whether it keeps a store there.
    pub store: bool,
    /// Whether it fails to start if the store is in use or cannot be made. If not, it runs without.
    pub store_required: bool,
    /// The URL of the Redis that makes it a node of a cluster.
    pub redis: Option<String>,
    /// Where other nodes reach it. The default is any port of its address towards Redis.
    pub trunk: Option<SocketAddr>,
    /// Where events are posted.
    pub webhook: Option<WebhookEndpoint>,
    /// The port of all WebRTC legs. Plain legs bind its IP address too.
    pub media: SocketAddr,
    /// The ports of plain legs.
    pub rtp_ports: PortRange,
    /// The addresses to put in answers, if the bridge is behind NAT.
    pub public_ips: Vec<IpAddr>,
    /// How many media threads it runs.
    pub workers: usize,
    /// Whether they use UDP segmentation offload.
    pub gso: bool,
    /// What it may be made to hold.
    pub limits: Limits,
    /// What a new conference starts with.
    pub settings: Settings,
}

impl Config {
    /// The defaults, for a bridge that keeps its files in `state_dir`.
    pub fn new(state_dir: PathBuf) -> Self {
        Self {
            state_dir,
            store: true,
            store_required: true,
            redis: None,
            trunk: None,
            webhook: None,
            media: ([0, 0, 0, 0], 10000).into(),
            rtp_ports: PortRange::default(),
            public_ips: Vec::new(),
            workers: std::thread::available_parallelism().map_or(1, usize::from),
            gso: true,
            limits: Limits::default(),
            settings: Settings::default(),
        }
    }

    pub(crate) fn store_dir(&self) -> PathBuf {
        if self.redis.is_some() { self.node_store_dir() } else { self.state_dir.clone() }
    }

    /// A node's store is kept apart from that of a lone bridge, whose conferences would otherwise be
    /// taken for ones that the cluster has deleted.
    pub(crate) fn node_store_dir(&self) -> PathBuf {
        self.state_dir.join("node")
    }

    pub(crate) fn engine(&self) -> EngineConfig {
        let mut engine = EngineConfig::default();
        engine.mtu = self.settings.mtu;
        engine.gso = self.gso;
        engine.max_leg_ssrcs = self.limits.max_leg_ssrcs;
        engine.prefetch_memory = self.limits.max_memory / PREFETCH_DIVISOR;
        engine
    }
}

/// Backlogs for new viewers may take this much less than `max_memory`, on top of it.
const PREFETCH_DIVISOR: usize = 4;

/// The bounds on what peers and clients can make a bridge hold.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Limits {
    /// The most legs on this node.
    pub max_legs: u32,
    /// The most legs of one conference on this node.
    pub max_conference_legs: u32,
    /// A conference takes another worker when each that it is on has this many of its legs.
    pub spread_after: u32,
    /// The most conferences.
    pub max_conferences: usize,
    /// The most WebRTC legs that have yet to connect.
    pub max_handshakes: u32,
    /// The most bytes of memory that legs may take.
    pub max_memory: usize,
    /// The most SSRCs that a leg may use under one SRTP key.
    pub max_leg_ssrcs: usize,
    /// How many events a listener may fall behind before it is cut off.
    pub event_backlog: usize,
    /// How long calls run on in a drain.
    pub drain_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_legs: 20_000,
            max_conference_legs: 10_000,
            spread_after: 50,
            max_conferences: 100_000,
            max_handshakes: 4096,
            max_memory: default_max_memory(),
            max_leg_ssrcs: trestle_transport::srtp::MAX_STREAMS,
            event_backlog: 4096,
            drain_timeout: Duration::from_secs(30),
        }
    }
}
