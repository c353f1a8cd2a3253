//! Requests that another node is to answer, as HTTP/2 on one connection to it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::{Uri, Version};
use axum::response::Response;
use hyper::client::conn::http2::SendRequest;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tower_service::Service;

use super::tls::{Purpose, Stream};
use super::{Cluster, lock};
use crate::bridge::Error;

/// An idle peer is pinged after this long, and has as long again to reply.
const PING: Duration = Duration::from_secs(2);

/// For the head of an answer.
const ANSWER_WITHIN: Duration = Duration::from_secs(10);

/// Each participant's events are a stream, and those that nobody reads must leave room for the others.
const STREAM_WINDOW: u32 = 1 << 16;
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;

/// The port that a request first came to. It crosses as the host of its URI.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Port {
    Admin,
    Participants,
}

impl Port {
    fn host(self) -> &'static str {
        if self == Self::Admin { "admin" } else { "participants" }
    }
}

/// Marks a request that came from another node, and goes to no third.
#[derive(Clone, Copy)]
pub(crate) struct Forwarded;

type Callee = Arc<tokio::sync::Mutex<Option<SendRequest<Body>>>>;

#[derive(Default)]
pub(super) struct Callees(Mutex<HashMap<String, Callee>>);

impl Callees {
    pub(super) fn forget(&self, node: &str) {
        lock(&self.0).remove(node);
    }
}

impl Cluster {
    /// Has `node` answer a request as if it had come to its own `port`.
    pub(crate) async fn call(
        &self,
        node: &str,
        port: Port,
        request: Request,
    ) -> Result<Response, Error> {
        let answer = tokio::time::timeout(ANSWER_WITHIN, self.try_call(node, port, request)).await;
        answer
            .map_err(anyhow::Error::from)
            .flatten()
            .map_err(|error| Error::Exhausted(format!("node {node} cannot be reached: {error}")))
    }

    async fn try_call(
        &self,
        node: &str,
        port: Port,
        mut request: Request,
    ) -> anyhow::Result<Response> {
        anyhow::ensure!(self.trunks.reaches(node), "there is no trunk to it");
        let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
        *request.uri_mut() =
            Uri::builder().scheme("https").authority(port.host()).path_and_query(path).build()?;
        *request.version_mut() = Version::HTTP_2;
        request.headers_mut().remove("host");
        let (mut head, body) = self.callee(node).await?.send_request(request).await?.into_parts();
        head.version = Version::default();
        Ok(Response::from_parts(head, Body::new(body)))
    }

    async fn callee(&self, node: &str) -> anyhow::Result<SendRequest<Body>> {
        let callee = lock(&self.callees.0).entry(node.to_owned()).or_default().clone();
        let mut callee = callee.lock().await;
        if let Some(open) = callee.as_ref().filter(|sender| !sender.is_closed()) {
            return Ok(open.clone());
        }
        let node = lock(&self.others).get(node).cloned().context("it has gone")?;
        let mut builder = hyper::client::conn::http2::Builder::new(TokioExecutor::new());
        builder
            .timer(TokioTimer::new())
            .keep_alive_interval(PING)
            .keep_alive_timeout(PING)
            .keep_alive_while_idle(true);
        builder
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        let (sender, connection) =
            builder.handshake(TokioIo::new(self.connect(&node, Purpose::Calls).await?)).await?;
        tokio::spawn(connection);
        Ok(callee.insert(sender).clone())
    }
}

/// Answers another node's calls. It has checked the admin token already.
pub(super) async fn answer(stream: Stream, routers: [Router; 2]) {
    let service = hyper::service::service_fn(move |mut request: Request<hyper::body::Incoming>| {
        let port = if request.uri().host() == Some(Port::Admin.host()) {
            Port::Admin
        } else {
            Port::Participants
        };
        request.extensions_mut().insert(Forwarded);
        routers[port as usize].clone().call(request)
    });
    let mut builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
    builder
        .timer(TokioTimer::new())
        .keep_alive_interval(PING)
        .keep_alive_timeout(PING)
        .max_concurrent_streams(None);
    _ = builder
        .max_pending_accept_reset_streams(usize::MAX)
        .serve_connection(TokioIo::new(stream), service)
        .await;
}
