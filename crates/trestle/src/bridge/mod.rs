//! The control plane: which conferences and legs exist, and on which worker.

mod conferences;
mod legs;
mod plain;
mod ports;

use std::sync::Arc;

use anyhow::Context;
use dashmap::DashMap;
use tokio::sync::mpsc;
use trestle_conference::{NotFound, Settings};

pub(crate) use conferences::{Conference, Summary};
pub(crate) use ports::PortLease;

use crate::config::Config;
use crate::metrics::Metrics;
use crate::worker::{Handle, Notice, Stopped};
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
    /// An offer that is sound, but that the bridge cannot answer.
    #[error("{0}")]
    Refused(String),
    /// The bridge has run out of something.
    #[error("{0}")]
    Exhausted(String),
    #[error(transparent)]
    Stopped(#[from] Stopped),
}

pub(crate) struct Bridge {
    workers: Vec<Handle>,
    conferences: DashMap<String, Arc<Conference>>,
    network: Network,
    /// What a new conference starts with.
    defaults: Settings,
    pub(crate) metrics: Metrics,
}

impl Bridge {
    /// Starts the workers.
    pub(crate) fn start(config: &Config) -> anyhow::Result<Arc<Self>> {
        let metrics = Metrics::new();
        let network = Network::new(config, metrics.free_ports.clone())?;
        let (notices, mut inbox) = mpsc::unbounded_channel();
        let spawn =
            |index| Handle::spawn(index, config, metrics.for_worker(index), notices.clone());
        let workers = (0..config.workers).map(spawn).collect::<Result<_, _>>();
        let bridge = Arc::new(Self {
            workers: workers.context("cannot start the media workers")?,
            conferences: DashMap::new(),
            network,
            defaults: config.settings,
            metrics,
        });
        let listener = bridge.clone();
        tokio::spawn(async move {
            while let Some(Notice::Left { conference, leg, exit }) = inbox.recv().await {
                if let Ok(conference) = listener.conference(&conference) {
                    listener.forget(&conference, &mut *conference.state.lock().await, &leg, exit);
                }
            }
        });
        Ok(bridge)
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

    /// Ends every conference, so that each leg is told goodbye.
    pub(crate) async fn close(&self) {
        for conference in self.all_conferences() {
            let _ = self.delete_conference(&conference.id).await;
        }
    }
}
