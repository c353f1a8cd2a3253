//! Health checks and metrics. They need no token.

use std::time::Duration;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use trestle_engine::Registry;

use super::Shared;
use super::problem::Problem;

/// A worker that takes longer than this to answer is not fit for more legs.
const READY_WITHIN: Duration = Duration::from_secs(1);

/// Whether the process is running.
#[utoipa::path(get, path = "/healthz", tag = "health", security(), responses((status = 200, description = "It is.", body = String)))]
pub(super) async fn healthz() -> &'static str {
    "ok\n"
}

/// Whether the bridge can take legs.
#[utoipa::path(get, path = "/readyz", tag = "health", security(), responses((status = 200, description = "It can.", body = String), Problem))]
pub(super) async fn readyz(State(bridge): Shared) -> Result<&'static str, Problem> {
    if bridge.draining().is_some() {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the bridge is draining"));
    }
    // Once it has joined it stays ready without Redis, or a load balancer would cut off the calls that go on.
    if bridge.cluster().is_some_and(|cluster| !cluster.has_joined()) {
        return Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the node has yet to reach Redis",
        ));
    }
    match tokio::time::timeout(READY_WITHIN, bridge.check_workers()).await {
        Ok(Ok(())) => Ok("ok\n"),
        _ => Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "a media worker does not answer")),
    }
}

/// The metrics, in Prometheus's text format.
#[utoipa::path(get, path = "/metrics", tag = "health", security(), responses((status = 200, description = "The metrics.", body = String)))]
pub(super) async fn metrics(State(bridge): Shared) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, Registry::CONTENT_TYPE)], bridge.render_metrics())
}
