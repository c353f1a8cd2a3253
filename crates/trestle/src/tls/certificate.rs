//! A certificate chain with its key.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use aws_lc_rs::digest::{SHA256, digest};
use rustls::client::verify_server_name;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use x509_cert::der::Decode;

pub(super) struct Certificate {
    key: Arc<CertifiedKey>,
    validity: Validity,
}

#[derive(Clone, Copy)]
pub(super) struct Validity {
    pub(super) not_before: SystemTime,
    pub(super) not_after: SystemTime,
}

impl Validity {
    pub(super) fn life(self) -> Duration {
        self.not_after.duration_since(self.not_before).unwrap_or_default()
    }
}

impl Certificate {
    /// Each of the two may hold the other's PEM sections as well.
    pub(super) fn from_pem(chain: &[u8], key: &[u8]) -> Result<Self> {
        let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<Vec<_>, _>>()?;
        let leaf =
            x509_cert::Certificate::from_der(chain.first().context("no certificate in PEM")?)?;
        let validity = leaf.tbs_certificate().validity();
        let validity = Validity {
            not_before: UNIX_EPOCH + validity.not_before.to_unix_duration(),
            not_after: UNIX_EPOCH + validity.not_after.to_unix_duration(),
        };
        let key = PrivateKeyDer::from_pem_slice(key).context("no private key in PEM")?;
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        Ok(Self { key: Arc::new(CertifiedKey::from_der(chain, key, &provider)?), validity })
    }

    pub(super) fn key(&self) -> Arc<CertifiedKey> {
        self.key.clone()
    }

    pub(super) fn validity(&self) -> Validity {
        self.validity
    }

    /// Whether it is for this domain name or IP address.
    pub(super) fn names(&self, host: &str) -> bool {
        match (ParsedCertificate::try_from(&self.key.cert[0]), ServerName::try_from(host)) {
            (Ok(leaf), Ok(name)) => verify_server_name(&leaf, &name).is_ok(),
            _ => false,
        }
    }

    /// Its SHA-256, as browsers and OpenSSL show it.
    pub(super) fn fingerprint(&self) -> String {
        let hash = digest(&SHA256, &self.key.cert[0]);
        Vec::from_iter(hash.as_ref().iter().map(|byte| format!("{byte:02X}"))).join(":")
    }
}
