//! The certificate that is served, and where the next one comes from.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use humantime::format_rfc3339_seconds as date;
use rustls::ServerConfig;

use super::acme::Acme;
use super::certificate::{Certificate, Validity};
use super::resolver::{ACME_TLS, Resolver};
use super::schedule::DAY;
use super::self_signed::SelfSigned;
use crate::config::{Config, Tls, TlsFiles};

/// A certificate is warned of for the last fifth of its life, by when an ACME client has renewed it, but
/// for no longer than this.
const LONGEST_NOTICE: Duration = DAY.saturating_mul(14);

enum Source {
    Files(TlsFiles),
    SelfSigned(SelfSigned),
    Acme(Box<Acme>),
}

pub(crate) struct Keeper {
    source: Source,
    /// Until the first has been issued, handshakes fail.
    current: Option<Certificate>,
    resolver: Arc<Resolver>,
}

impl Keeper {
    /// Reads what there is for a port at `url`. It writes nothing, and asks no authority.
    pub(crate) fn load(config: &Config, url: &str) -> Result<Option<Self>> {
        let Some(tls) = &config.tls else { return Ok(None) };
        let source = match tls {
            Tls::Files(files) => Source::Files(files.clone()),
            Tls::SelfSigned => Source::SelfSigned(SelfSigned::new(config, url)?),
            Tls::Acme(acme) => Source::Acme(Acme::new(acme, &config.admin.state_dir).into()),
        };
        let stored = match &source {
            Source::Files(files) => Some(read(files)?),
            Source::SelfSigned(own) => own.stored()?,
            Source::Acme(acme) => acme.stored()?,
        };
        let mut keeper = Self { source, current: None, resolver: Arc::default() };
        if let Some(certificate) = stored {
            keeper.serve(certificate);
        }
        Ok(Some(keeper))
    }

    /// If the certificate is a self-signed one, sees that it is there and fit, and returns its fingerprint.
    pub(crate) fn self_sign(&mut self) -> Result<Option<String>> {
        let Source::SelfSigned(own) = &self.source else { return Ok(None) };
        if self.is_due() {
            self.serve(own.issue()?);
        }
        Ok(self.current.as_ref().map(Certificate::fingerprint))
    }

    /// It serves each later certificate too.
    pub(crate) fn server_config(&self) -> Result<Arc<ServerConfig>> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(self.resolver.clone());
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        config
            .alpn_protocols
            .extend(matches!(self.source, Source::Acme(_)).then(|| ACME_TLS.into()));
        Ok(Arc::new(config))
    }

    fn serve(&mut self, certificate: Certificate) {
        self.resolver.serve(certificate.key());
        self.current = Some(certificate);
    }

    pub(super) fn not_after(&self) -> Option<SystemTime> {
        self.current.as_ref().map(|certificate| certificate.validity().not_after)
    }

    /// How long until the bridge renews it. None for files, which someone else renews.
    pub(super) fn time_to_renewal(&self) -> Option<Duration> {
        let current = self.current.as_ref();
        let time = match &self.source {
            Source::Files(_) => return None,
            Source::SelfSigned(own) => current.and_then(|it| own.renewal_time(it)),
            Source::Acme(acme) => current.and_then(|it| acme.renewal_time(it)),
        };
        Some(time.and_then(|time| time.duration_since(SystemTime::now()).ok()).unwrap_or_default())
    }

    pub(super) fn is_due(&self) -> bool {
        self.time_to_renewal() == Some(Duration::ZERO)
    }

    /// Serves a new certificate, or else keeps the old one.
    pub(super) async fn renew(&mut self) -> Result<()> {
        let certificate = match &self.source {
            Source::Files(files) => {
                read(files).inspect(|_| tracing::info!("read tls_cert and tls_key again"))?
            }
            Source::SelfSigned(own) => own.issue()?,
            Source::Acme(acme) => acme.issue(&self.resolver).await?,
        };
        self.serve(certificate);
        Ok(())
    }

    fn name(&self) -> &str {
        match self.source {
            Source::Files(_) => "tls_cert",
            Source::SelfSigned(_) => "the self-signed certificate",
            Source::Acme(_) => "the certificate of acme",
        }
    }

    /// Says so if browsers refuse it for its dates, or soon will.
    pub(crate) fn warning(&self) -> Option<String> {
        let validity @ Validity { not_before, not_after } = self.current.as_ref()?.validity();
        let (now, name, end) = (SystemTime::now(), self.name(), date(not_after));
        let remedy = match self.source {
            Source::Files(_) => "renew it and send SIGHUP",
            _ => "a running bridge renews it, or logs why it cannot",
        };
        if now >= not_after {
            Some(format!("{name} expired at {end}, and browsers refuse it; {remedy}"))
        } else if now < not_before {
            Some(format!("{name} is not valid until {}; check the clock", date(not_before)))
        } else {
            (now + LONGEST_NOTICE.min(validity.life() / 5) >= not_after)
                .then(|| format!("{name} expires at {end}; {remedy}"))
        }
    }

    pub(super) fn log(&self) {
        match (self.warning(), &self.current) {
            (Some(warning), _) => tracing::warn!("{warning}"),
            (None, Some(certificate)) => tracing::info!(
                sha256 = %certificate.fingerprint(),
                "{} is valid until {}",
                self.name(),
                date(certificate.validity().not_after)
            ),
            (None, None) => tracing::info!("HTTPS waits for {}", self.name()),
        }
    }
}

fn read(files: &TlsFiles) -> Result<Certificate> {
    let read =
        || Certificate::from_pem(&std::fs::read(&files.certificate)?, &std::fs::read(&files.key)?);
    let (certificate, key) = (files.certificate.display(), files.key.display());
    read().with_context(|| format!("cannot use tls_cert {certificate} and tls_key {key}"))
}
