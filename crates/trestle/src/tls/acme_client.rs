//! Carries the ACME library's requests by the HTTP client that the bridge already has.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::body::{Body, Bytes, to_bytes};
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use tokio::sync::oneshot;
use ureq::http::{Request, Response};
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::config::AcmeConfig;

const TIMEOUT: Duration = Duration::from_secs(30);

/// The largest message is a certificate chain of a few kilobytes.
const MAX_BODY: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct AcmeClient(ureq::Agent);

impl AcmeClient {
    pub(super) fn new(config: &AcmeConfig) -> Self {
        let roots = config.roots.as_ref().map_or(RootCerts::PlatformVerifier, |roots| {
            roots.iter().map(|root| Certificate::from_der(root).to_owned()).into()
        });
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let tls =
            TlsConfig::builder().root_certs(roots).unversioned_rustls_crypto_provider(provider);
        let agent = ureq::Agent::config_builder()
            .tls_config(tls.build())
            .https_only(true)
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .timeout_global(Some(TIMEOUT));
        Self(agent.build().into())
    }

    async fn send(self, request: Request<BodyWrapper<Bytes>>) -> Result<Response<Body>> {
        let (head, body) = request.into_parts();
        let (uri, body) = (head.uri.clone(), to_bytes(Body::new(body), MAX_BODY).await?);
        let exchange = move || {
            let (head, body) = self.0.run(Request::from_parts(head, &body[..]))?.into_parts();
            let body = body.into_with_config().limit(MAX_BODY as u64).read_to_vec()?;
            anyhow::Ok(Response::from_parts(head, Body::from(body)))
        };
        // The runtime would wait for a blocking task of its own before it let the process end.
        let (sender, receiver) = oneshot::channel();
        std::thread::Builder::new().name("acme".into()).spawn(|| _ = sender.send(exchange()))?;
        receiver.await?.with_context(|| format!("no answer from {uri}"))
    }
}

impl HttpClient for AcmeClient {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let sent = self.clone().send(request);
        let failed = |error| Error::Other(format!("{error:#}").into());
        Box::pin(async move { sent.await.map(BytesResponse::from).map_err(failed) })
    }
}
