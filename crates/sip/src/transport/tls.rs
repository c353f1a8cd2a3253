//! The two ends of TLS.

use std::io;
use std::sync::{Arc, OnceLock};

use rustls::crypto::aws_lc_rs;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ServerConfig};
use rustls_platform_verifier::Verifier;
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

#[derive(Clone)]
pub(super) struct Acceptor(Arc<dyn Fn() -> Arc<ServerConfig> + Send + Sync>);

impl Acceptor {
    pub(super) fn new(certificate: Arc<dyn Fn() -> Arc<ServerConfig> + Send + Sync>) -> Self {
        Self(certificate)
    }

    pub(super) async fn accept(&self, tcp: TcpStream) -> io::Result<server::TlsStream<TcpStream>> {
        // The certificate is shared with HTTPS, whose protocols these are.
        let mut config = ServerConfig::clone(&(self.0)());
        config.alpn_protocols.clear();
        TlsAcceptor::from(Arc::new(config)).accept(tcp).await
    }
}

/// It reads the system's authorities when it is first used, since most bridges never dial by TLS.
pub(super) struct Connector {
    roots: Vec<CertificateDer<'static>>,
    config: OnceLock<Result<Arc<ClientConfig>, rustls::Error>>,
}

impl Connector {
    pub(super) fn new(roots: Vec<CertificateDer<'static>>) -> Self {
        Self { roots, config: OnceLock::new() }
    }

    fn configure(&self) -> Result<Arc<ClientConfig>, rustls::Error> {
        let provider = Arc::new(aws_lc_rs::default_provider());
        let verifier = Verifier::new_with_extra_roots(self.roots.clone(), provider.clone())?;
        let builder =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        // rustls files every verifier but its own under this name.
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        Ok(builder.with_no_client_auth().into())
    }

    /// Fails unless the peer has a certificate for `name`.
    pub(super) async fn connect(
        &self,
        name: &str,
        tcp: TcpStream,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let config =
            self.config.get_or_init(|| self.configure()).clone().map_err(io::Error::other)?;
        let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
        TlsConnector::from(config).connect(name, tcp).await
    }
}
