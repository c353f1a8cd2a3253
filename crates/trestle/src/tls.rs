//! HTTPS for the participants' port. Browsers give no camera to a page without it, except on localhost.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use axum_server::tls_rustls::RustlsConfig;
use humantime::format_rfc3339_seconds as date;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::signal::unix::Signal;
use trestle_engine::Registry;
use x509_cert::der::Decode;

use crate::config::{Config, TlsFiles};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// A certificate is warned of for the last fifth of its life, by when an ACME client has renewed it, but
/// for no longer than this.
const LONGEST_NOTICE: Duration = DAY.saturating_mul(14);

/// The certificate that is served.
pub(crate) struct Certificate {
    files: TlsFiles,
    tls: RustlsConfig,
    not_before: SystemTime,
    not_after: SystemTime,
}

impl Certificate {
    pub(crate) async fn load(config: &Config) -> Result<Option<Self>> {
        let Some(files) = &config.tls else { return Ok(None) };
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        Self::read(files).await.map(Some)
    }

    async fn read(files: &TlsFiles) -> Result<Self> {
        let read = async {
            let (chain, key) = (std::fs::read(&files.certificate)?, std::fs::read(&files.key)?);
            let leaf = x509_cert::Certificate::from_der(&CertificateDer::from_pem_slice(&chain)?)?;
            let validity = leaf.tbs_certificate().validity();
            anyhow::Ok(Self {
                files: files.clone(),
                tls: RustlsConfig::from_pem(chain, key).await?,
                not_before: UNIX_EPOCH + validity.not_before.to_unix_duration(),
                not_after: UNIX_EPOCH + validity.not_after.to_unix_duration(),
            })
        };
        let (certificate, key) = (files.certificate.display(), files.key.display());
        read.await.with_context(|| format!("cannot use tls_cert {certificate} and tls_key {key}"))
    }

    pub(crate) fn tls(&self) -> RustlsConfig {
        self.tls.clone()
    }

    /// Says so if browsers refuse it for its dates, or soon will.
    pub(crate) fn warning(&self) -> Option<String> {
        let (now, end) = (SystemTime::now(), date(self.not_after));
        let life = self.not_after.duration_since(self.not_before).unwrap_or_default();
        if now >= self.not_after {
            Some(format!(
                "tls_cert expired at {end}, and browsers refuse it; renew it and send SIGHUP"
            ))
        } else if now < self.not_before {
            Some(format!("tls_cert is not valid until {}; check the clock", date(self.not_before)))
        } else {
            (now + LONGEST_NOTICE.min(life / 5) >= self.not_after)
                .then(|| format!("tls_cert expires at {end}; renew it and send SIGHUP"))
        }
    }

    /// Serves what the files now hold, which drops no call.
    async fn renew(&mut self) -> Result<()> {
        let new = Self::read(&self.files).await?;
        self.tls.reload_from_config(new.tls.get_inner());
        (self.not_before, self.not_after) = (new.not_before, new.not_after);
        Ok(())
    }
}

/// Reads the certificate again at each of the `hangups`, and keeps its end in a metric and daily in the log.
pub(crate) fn watch(certificate: Option<Certificate>, mut hangups: Signal, registry: &Registry) {
    let expiry = registry.gauge(
        "tls_certificate_expiry_timestamp_seconds",
        "When the certificate that is served expires, in Unix time, or 0 without one.",
    );
    let Some(mut certificate) = certificate else { return };
    let report = move |certificate: &Certificate| {
        let end = certificate.not_after.duration_since(UNIX_EPOCH).unwrap_or_default();
        expiry.set(end.as_secs() as i64);
        match certificate.warning() {
            Some(warning) => tracing::warn!("{warning}"),
            None => tracing::info!("tls_cert is valid until {}", date(certificate.not_after)),
        }
    };
    report(&certificate);
    tokio::spawn(async move {
        loop {
            match tokio::time::timeout(DAY, hangups.recv()).await {
                Ok(None) => return,
                Ok(Some(())) => match certificate.renew().await {
                    Ok(()) => tracing::info!("read tls_cert and tls_key again"),
                    Err(error) => tracing::error!("{error:#}; keeping the old ones"),
                },
                Err(_) => {}
            }
            report(&certificate);
        }
    });
}
