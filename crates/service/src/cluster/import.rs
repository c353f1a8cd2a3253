//! Makes a stopped bridge's own store part of a cluster.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::deletions::Deletions;
use super::registry::{Memory, Registry};
use super::server::Server;
use super::shared::SharedConference;
use crate::config::Config;
use crate::error::Error;
use crate::store::{self, Store};

/// An import whose conferences have been copied to Redis. After a failure it can be run again.
#[non_exhaustive]
pub struct Import {
    file: PathBuf,
    node_store_dir: PathBuf,
    copied: usize,
    /// The ids under which the cluster has other conferences.
    conflicts: Vec<String>,
    /// Keeps a bridge from starting on the store meanwhile.
    _lock: Store,
}

impl Import {
    /// Copies each conference of the store that Redis does not have yet.
    pub async fn copy_conferences(config: &Config) -> Result<Self> {
        let url = config.redis.as_deref().context("give --redis URL")?;
        let file = store::path(&config.state_dir);
        ensure!(file.exists(), "there is no store {}", file.display());
        let errors = Store::error_counter(&trestle_engine::Registry::new());
        let (lock, contents) = Store::open(&config.state_dir, errors)?;
        let client = Server::new(url)?.primary().await?;
        let mut registry = Registry::connect(&client).await.context("Redis")?;
        let (mut copied, mut conflicts) = (0, Vec::new());
        for (id, stored) in contents.conferences {
            let Some(conference) = stored.conference else { continue };
            let (revoked, sanctions) = (stored.revoked, stored.sanctions);
            let own = SharedConference { conference, revoked, sanctions };
            // The nodes would delete it again.
            if registry.was_deleted(&id, own.born()).await.context("Redis")? {
                continue;
            }
            let add = |theirs: Option<SharedConference>| match theirs {
                Some(theirs) if !theirs.conference.is_same_conference(&own.conference) => {
                    Err(Error::Exists(id.clone()))
                }
                theirs => Ok(theirs.or_else(|| Some(own.clone()))),
            };
            let memory = Memory { id: &id, own: None, deletions: &Deletions::default() };
            match registry.amend(&memory, None, add).await.context("Redis")? {
                Ok(_) => copied += 1,
                Err(_) => conflicts.push(id),
            }
        }
        Ok(Self { file, node_store_dir: config.node_store_dir(), copied, conflicts, _lock: lock })
    }

    /// How many of the store's conferences are in Redis now.
    pub fn copied(&self) -> usize {
        self.copied
    }

    /// Makes the store the node's. If the node has one already, it is renamed instead, and its new
    /// path is returned. Fails if any conference could not be copied.
    pub fn move_store(self) -> Result<Option<PathBuf>> {
        let (conflicts, target) = (&self.conflicts, store::path(&self.node_store_dir));
        ensure!(
            conflicts.is_empty(),
            "the cluster has other conferences with the ids {conflicts:?}; delete them on one side, and run this again"
        );
        if target.exists() {
            let aside = self.file.with_extension("db.imported");
            std::fs::rename(&self.file, &aside)?;
            return Ok(Some(aside));
        }
        store::make_directory(&self.node_store_dir)?;
        std::fs::rename(&self.file, target)?;
        Ok(None)
    }
}
