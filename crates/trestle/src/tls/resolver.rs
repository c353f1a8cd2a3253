//! Picks the certificate for each handshake, so that a new one needs no restart and drops no connection.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};

use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

/// The protocol that an authority asks for when it validates (RFC 8737 section 6.2).
pub(super) const ACME_TLS: &[u8] = b"acme-tls/1";

#[derive(Debug, Default)]
pub(super) struct Resolver {
    served: RwLock<Option<Arc<CertifiedKey>>>,
    /// By domain name, while an order is open.
    challenges: RwLock<HashMap<String, Arc<CertifiedKey>>>,
}

impl Resolver {
    pub(super) fn serve(&self, key: Arc<CertifiedKey>) {
        *self.served.write().unwrap_or_else(PoisonError::into_inner) = Some(key);
    }

    pub(super) fn add_challenge(&self, domain: String, key: CertifiedKey) {
        self.challenges.write().unwrap_or_else(PoisonError::into_inner).insert(domain, key.into());
    }

    pub(super) fn clear_challenges(&self) {
        self.challenges.write().unwrap_or_else(PoisonError::into_inner).clear();
    }
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        if hello.alpn().is_some_and(|protocols| protocols.eq([ACME_TLS])) {
            let challenges = self.challenges.read().unwrap_or_else(PoisonError::into_inner);
            return challenges.get(hello.server_name()?).cloned();
        }
        self.served.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
