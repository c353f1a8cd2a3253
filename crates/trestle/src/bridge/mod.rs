//! The control plane: which conferences and legs exist, and on which worker.

mod cascade;
mod conferences;
mod drain;
mod events;
mod legs;
mod media_port;
mod nodes;
mod offers;
mod placement;
mod plain;
mod ports;
mod remote;
mod restore;
mod saving;
mod shared;
#[cfg(test)]
mod tests;
mod tokens;
mod upkeep;
mod webrtc;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use anyhow::Context;
use dashmap::DashMap;
use tokio::sync::{broadcast, mpsc};
use trestle_conference::{NotFound, Settings};
use trestle_transport::dtls::Identity;

pub(crate) use conferences::Summary;
pub(crate) use events::{Event, Published};
pub(crate) use media_port::candidates;
pub(crate) use offers::{Applicant, OfferText};
pub(crate) use ports::PortLease;
pub(crate) use remote::Whereabouts;
pub(crate) use restore::unimported;
pub(crate) use tokens::{Claims, Proof, unix_time};

use crate::cluster::Cluster;
use crate::config::{Config, Limits};
use crate::metrics::Metrics;
use crate::store::{Store, WriteError};
use crate::webhooks::Webhooks;
use crate::worker::{self, Handle, Lines, Stopped};
use conferences::Conference;
use media_port::MediaPort;
use plain::Network;

/// Why a request cannot be met.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("there is no conference {0:?}")]
    NoConference(String),
    #[error("the conference has no leg {0:?}")]
    NoLeg(String),
    #[error(transparent)]
    NotFound(#[from] NotFound),
    #[error("the conference {0:?} exists already")]
    Exists(String),
    #[error("{0}")]
    Unauthorized(&'static str),
    #[error("{0}")]
    Forbidden(&'static str),
    #[error("If-Match is not the ETag of the leg's present ICE session")]
    Stale,
    #[error("a participant may mute, unmute or offer anew five times a second; try again")]
    TooOften,
    /// An offer that is sound, but that the bridge cannot answer.
    #[error("{0}")]
    Refused(String),
    /// The bridge has run out of something.
    #[error("{0}")]
    Exhausted(String),
    #[error(transparent)]
    Stopped(#[from] Stopped),
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Store(#[from] WriteError),
}

pub(crate) struct Bridge {
    workers: Vec<Handle>,
    conferences: DashMap<String, Arc<Conference>>,
    network: Network,
    /// The port of all WebRTC legs.
    pub(crate) media: SocketAddr,
    identity: Identity,
    pub(crate) limits: Limits,
    store: Store,
    /// Where participants reach this bridge.
    url: String,
    pub(crate) cluster: Option<Arc<Cluster>>,
    far: cascade::FarShards,
    drain: Mutex<drain::Drain>,
    webhooks: Webhooks,
    admin_events: broadcast::Sender<Arc<Published>>,
    /// What a new conference starts with.
    defaults: Settings,
    pub(crate) metrics: Metrics,
}

impl Bridge {
    /// Starts the workers, and brings back what was stored.
    pub(crate) async fn start(config: &Config, url: String) -> anyhow::Result<Arc<Self>> {
        let metrics = Metrics::new();
        let (store, contents) = restore::open_store(config, &metrics)?;
        let webhooks = config
            .webhook
            .clone()
            .map(|endpoint| Webhooks::start(endpoint, metrics.webhooks.clone()));
        let port = MediaPort::bind(config.media, config.workers);
        let MediaPort { address: media, udp, tcp } =
            port.with_context(|| format!("media: cannot bind {}", config.media))?;
        let (notices, mut inbox) = mpsc::unbounded_channel();
        let (identity, lines) =
            (restore::identity(&store, contents.identity).await?, Lines::default());
        let cluster = config.redis.as_deref().map(|redis| {
            metrics.cluster.enabled.set(1);
            Cluster::new(
                (redis, config.trunk),
                identity.to_der(),
                lines.clone(),
                metrics.cluster.clone(),
            )
            .map(Arc::new)
        });
        let bridge = Arc::new(Self {
            url,
            cluster: cluster.transpose()?,
            far: <_>::default(),
            workers: worker::spawn_all(udp, config, &metrics, (&notices, &lines))
                .context("cannot start the media workers")?,
            conferences: DashMap::new(),
            network: Network::new(config, metrics.free_ports.clone()),
            media,
            identity,
            limits: config.limits,
            store,
            drain: Mutex::default(),
            webhooks: webhooks.transpose()?.unwrap_or_default(),
            admin_events: broadcast::Sender::new(config.limits.event_backlog),
            defaults: config.settings,
            metrics,
        });
        if media_port::candidates(media, &config.public_ips)
            .iter()
            .all(|c| c.address.ip().is_loopback())
        {
            tracing::warn!(
                "media is reachable on loopback only, and Firefox will not connect to that; set media or public_ip"
            );
        }
        for listener in tcp {
            tokio::spawn(
                bridge.clone().accept_ice_tcp(tokio::net::TcpListener::from_std(listener)?),
            );
        }
        let listener = bridge.clone();
        tokio::spawn(async move {
            while let Some(notice) = inbox.recv().await {
                listener.heed(notice).await;
            }
        });
        for (id, stored) in contents.conferences {
            let name = format!("cannot restore the conference {id:?}");
            bridge.restore(id, stored).await.context(name)?;
        }
        tokio::spawn(bridge.clone().keep_up());
        Ok(bridge)
    }

    pub(crate) fn inlet(&self) -> worker::far::Inlet {
        self.workers[0].inlet()
    }

    /// Whether every worker takes commands.
    pub(crate) async fn check_workers(&self) -> Result<(), Stopped> {
        for worker in &self.workers {
            worker.call(|_| ()).await?;
        }
        Ok(())
    }

    /// Completes if a worker's thread ends.
    pub(crate) async fn worker_failed(self: &Arc<Self>) {
        let mut watchers = tokio::task::JoinSet::new();
        for index in 0..self.workers.len() {
            let bridge = self.clone();
            watchers.spawn(async move { bridge.workers[index].stopped().await });
        }
        watchers.join_next().await;
    }
}
