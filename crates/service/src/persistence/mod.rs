//! What goes into the store and how it comes back: the DTLS certificate, and plain legs with their
//! offers, controls and stream positions.

mod controls;
mod offer;
mod position;
mod saved_leg;

use std::path::PathBuf;

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use trestle_engine::Registry;
use trestle_transport::dtls::Identity;

pub(crate) use controls::enforce_controls;
pub(crate) use saved_leg::{SavedLeg, save_positions};

use crate::config::Config;
use crate::log;
use crate::store::{self, Change, Contents, OpenError, Store, records};

/// Opens the configured store, or else one that keeps nothing.
pub(crate) fn open_store(config: &Config, registry: &Registry) -> Result<(Store, Contents)> {
    if let Some(warning) = unimported_warning(config) {
        tracing::warn!(target: log::RESTORE, "{warning}");
    }
    let errors = Store::error_counter(registry);
    match config.store.then(|| Store::open(&config.store_dir(), errors)) {
        Some(Err(error @ (OpenError::InUse(_) | OpenError::Unusable(..))))
            if !config.store_required =>
        {
            tracing::warn!(target: log::RESTORE, "nothing will outlive this process: {error}");
            Ok(<_>::default())
        }
        opened => Ok(opened.transpose()?.unwrap_or_default()),
    }
}

/// The stored certificate, or else a new one, which is then stored.
pub(crate) async fn identity(store: &Store, stored: Option<records::Identity>) -> Result<Identity> {
    if let Some(records::Identity { certificate, private_key }) = stored {
        return Ok(Identity::from_der(
            STANDARD.decode(certificate)?,
            STANDARD.decode(private_key)?,
        )?);
    }
    let identity = Identity::generate()?;
    let [certificate, private_key] =
        <[_; 2]>::from(identity.to_der()).map(|der| STANDARD.encode(der));
    store.commit([Change::identity(&records::Identity { certificate, private_key })]).await?;
    Ok(identity)
}

/// A warning, if the bridge is a node of a cluster and has conferences from before it was one.
pub fn unimported_warning(config: &Config) -> Option<String> {
    config.redis.as_ref()?;
    store::inspect(&config.state_dir).ok()?.filter(|contents| !contents.conferences.is_empty())?;
    Some(format!(
        "the conferences in {} are not the cluster's; stop the bridge and run `trestle cluster import`",
        store::path(&config.state_dir).display()
    ))
}

/// What a sound store holds.
#[derive(Debug)]
#[non_exhaustive]
pub struct StoreSummary {
    /// Its file.
    pub path: PathBuf,
    /// How many conferences.
    pub conferences: usize,
    /// How many plain legs.
    pub legs: usize,
}

/// Checks the configured store, which a bridge may be using. `None` if there is none.
pub fn inspect_store(config: &Config) -> Result<Option<StoreSummary>> {
    let directory = config.store_dir();
    let contents = if config.store { store::inspect(&directory)? } else { None };
    Ok(contents.map(|Contents { conferences, .. }| StoreSummary {
        path: store::path(&directory),
        legs: conferences.values().map(|conference| conference.legs.len()).sum(),
        conferences: conferences.len(),
    }))
}
