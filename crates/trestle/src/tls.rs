//! HTTPS for the participants' port. Browsers give no camera to a page without it, except on localhost.

use anyhow::{Context, Result};
use axum_server::tls_rustls::RustlsConfig;
use tokio::signal::unix::{SignalKind, signal};

use crate::config::{Config, TlsFiles};

/// Reads the certificate, if there is one, and again on each SIGHUP so that renewing it drops no call.
pub(crate) async fn load(config: &Config) -> Result<Option<RustlsConfig>> {
    // Without a certificate too, since the signal would otherwise end the process.
    let mut hangups = signal(SignalKind::hangup())?;
    let Some(TlsFiles { certificate, key }) = config.tls.clone() else { return Ok(None) };
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let files = format!("tls_cert {} and tls_key {}", certificate.display(), key.display());
    let tls = RustlsConfig::from_pem_file(&certificate, &key)
        .await
        .with_context(|| format!("cannot use {files}"))?;
    let current = tls.clone();
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            match current.reload_from_pem_file(&certificate, &key).await {
                Ok(()) => tracing::info!("read {files} again"),
                Err(error) => tracing::error!(%error, "cannot use {files}; keeping the old ones"),
            }
        }
    });
    Ok(Some(tls))
}
