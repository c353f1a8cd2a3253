//! `trestle cluster import`: makes a bridge's own store part of a cluster.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use prometheus::IntCounter;

use super::Shared;
use super::registry::Registry;
use crate::bridge::Error;
use crate::cli::print;
use crate::config::Config;
use crate::store::{self, Store};

/// A node keeps its certificate, its plain legs and its copy of the conferences here. It is apart from a lone
/// bridge's store, whose conferences would else be taken for ones that the cluster has deleted.
pub(crate) fn node_directory(state_dir: &Path) -> PathBuf {
    state_dir.join("node")
}

/// Can be run again after a failure.
pub(crate) async fn run(config: &Config) -> Result<()> {
    let url = config.redis.as_deref().context("give --redis URL")?;
    let (own, node) = (store::path(&config.state_dir), node_directory(&config.state_dir));
    ensure!(own.exists(), "there is no store {}", own.display());
    let (_held, contents) = Store::open(&config.state_dir, IntCounter::new("unused", "unused")?)?;
    let mut registry = Registry::connect(&super::client(url)?).await.context("Redis")?;
    let (mut count, mut taken) = (0, Vec::new());
    for (id, stored) in contents.conferences {
        let Some(conference) = stored.conference else { continue };
        let shared = Shared { conference, revoked: stored.revoked.into_iter().collect() };
        let add = |theirs: Option<Shared>| match theirs {
            Some(theirs) if !theirs.conference.is(&shared.conference) => {
                Err(Error::Exists(id.clone()))
            }
            theirs => Ok(theirs.or_else(|| Some(shared.clone()))),
        };
        match registry.amend((&id, None), add).await.context("Redis")? {
            Ok(()) => count += 1,
            Err(_) => taken.push(id),
        }
    }
    print(format_args!("Conferences of this store that are in Redis now: {count}"))?;
    ensure!(
        taken.is_empty(),
        "the cluster has other conferences with the ids {taken:?}; delete them on one side, and run this again"
    );
    if store::path(&node).exists() {
        let aside = own.with_extension("db.imported");
        std::fs::rename(&own, &aside)?;
        return print(format_args!(
            "This bridge is a node already, so its old plain legs stay behind in {}",
            aside.display()
        ));
    }
    store::make_directory(&node)?;
    std::fs::rename(&own, store::path(&node))?;
    print("Its plain legs come back when it is started with --redis")
}
