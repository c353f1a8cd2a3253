//! Requests that another node is to answer, as HTTP/2 on one connection to it.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use dashmap::DashMap;
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::{Body, Bytes, Incoming};
use hyper::client::conn::http2::SendRequest;
use hyper::{Request, Response, Uri, Version};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::sync::Mutex;
use tower_service::Service;

use super::node::Peers;
use super::tls::{Purpose, Stream, Tls};

/// An idle peer is pinged after this long, and has as long again to reply.
const PING: Duration = Duration::from_secs(2);

/// For the head of a response.
const ANSWER_WITHIN: Duration = Duration::from_secs(10);

/// Each participant's events are an HTTP/2 stream, and those that nobody reads must not use up the
/// connection's window.
const STREAM_WINDOW: u32 = 1 << 16;
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;
type BoxBody = UnsyncBoxBody<Bytes, BoxError>;

/// The port that a request first came to. Between nodes it is the host of the request's URI.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Port {
    /// The admin API.
    Admin,
    /// WHIP, WHEP and the call page.
    Participants,
}

impl Port {
    fn host(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::Participants => "participants",
        }
    }
}

/// An extension of a request that came from another node, and must not be passed to a third.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Forwarded;

/// The connections on which this node calls others. Each is made on first use.
pub(super) struct Calls {
    tls: Arc<Tls>,
    peers: Arc<Peers>,
    connections: DashMap<String, Arc<Mutex<Option<SendRequest<BoxBody>>>>>,
}

impl Calls {
    pub(super) fn new(tls: Arc<Tls>, peers: Arc<Peers>) -> Self {
        Self { tls, peers, connections: DashMap::new() }
    }

    pub(super) fn disconnect(&self, node: &str) {
        self.connections.remove(node);
    }

    pub(super) async fn call(
        &self,
        node: &str,
        port: Port,
        request: Request<impl Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static>,
    ) -> anyhow::Result<Response<Incoming>> {
        let mut request = request.map(|body| body.map_err(Into::into).boxed_unsync());
        let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
        *request.uri_mut() =
            Uri::builder().scheme("https").authority(port.host()).path_and_query(path).build()?;
        *request.version_mut() = Version::HTTP_2;
        request.headers_mut().remove("host");
        tokio::time::timeout(ANSWER_WITHIN, self.send(node, request)).await?
    }

    async fn send(
        &self,
        node: &str,
        request: Request<BoxBody>,
    ) -> anyhow::Result<Response<Incoming>> {
        let mut response = self.connection(node).await?.send_request(request).await?;
        *response.version_mut() = Version::default();
        Ok(response)
    }

    async fn connection(&self, node: &str) -> anyhow::Result<SendRequest<BoxBody>> {
        let slot = self.connections.entry(node.to_owned()).or_default().clone();
        let mut slot = slot.lock().await;
        if let Some(open) = slot.as_ref().filter(|sender| !sender.is_closed()) {
            return Ok(open.clone());
        }
        let node = self.peers.get(node).context("it has gone")?;
        let stream = self.tls.connect(&node, Purpose::Calls).await?;
        let mut builder = hyper::client::conn::http2::Builder::new(TokioExecutor::new());
        builder
            .timer(TokioTimer::new())
            .keep_alive_interval(PING)
            .keep_alive_timeout(PING)
            .keep_alive_while_idle(true)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        let (sender, connection) = builder.handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(slot.insert(sender).clone())
    }
}

/// Answers the calls of other nodes.
#[derive(Clone)]
#[non_exhaustive]
pub struct CallServer(Arc<dyn Fn(Stream) + Send + Sync>);

impl CallServer {
    /// Requests go to the service of their [`Port`], on the present runtime. `admin` must not ask for
    /// the admin token, which the calling node has checked.
    pub fn new<S, B>(admin: S, participants: S) -> Self
    where
        S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible>,
        S: Clone + Send + Sync + 'static,
        S::Future: Send,
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        let service = hyper::service::service_fn(move |mut request: Request<Incoming>| {
            let is_admin = request.uri().host() == Some(Port::Admin.host());
            request.extensions_mut().insert(Forwarded);
            if is_admin { &admin } else { &participants }.clone().call(request)
        });
        let mut builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
        builder
            .timer(TokioTimer::new())
            .keep_alive_interval(PING)
            .keep_alive_timeout(PING)
            .max_concurrent_streams(None)
            .max_pending_accept_reset_streams(usize::MAX);
        let runtime = tokio::runtime::Handle::current();
        Self(Arc::new(move |stream| {
            runtime.spawn(builder.serve_connection(TokioIo::new(stream), service.clone()));
        }))
    }

    pub(super) fn serve(&self, stream: Stream) {
        (self.0)(stream);
    }
}
