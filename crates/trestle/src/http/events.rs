//! Events, as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt, stream};
use serde::Deserialize;
use tokio::sync::mpsc;
use trestle_service::{Event, Published};
use utoipa::IntoParams;

use super::Shared;
use super::extract::Query;
use super::problem::Problem;

/// Proxies close a response that is silent for a minute, and some for less.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

/// Each event comes encoded, so a listener costs only the write.
fn respond(events: impl Stream<Item = Arc<Published>> + Send + 'static) -> Response {
    let frames = stream::unfold(Box::pin(events), async |mut events| {
        let frame = match tokio::time::timeout(KEEP_ALIVE, events.next()).await {
            Ok(event) => event?.server_sent(),
            Err(_) => Bytes::from_static(b":\n\n"),
        };
        Some((frame, events))
    });
    // Some clients and proxies report nothing, not even the headers, until a body has begun.
    let frames = stream::iter([Bytes::from_static(b": open\n\n")]).chain(frames);
    let headers =
        [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-cache")];
    let body = Body::from_stream(frames.map(Ok::<_, Infallible>));
    (headers, [("x-accel-buffering", "no")], body).into_response()
}

pub(super) fn from_queue(mut events: mpsc::Receiver<Arc<Published>>) -> Response {
    respond(stream::poll_fn(move |context| events.poll_recv(context)))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Filter {
    /// Only the events of this conference, so that no other can fill the stream's backlog.
    conference: Option<String>,
}

/// Streams the events of all conferences. A listener that falls `event_backlog` events behind is cut off.
#[utoipa::path(
    get, path = "/v1/events", tag = "events", operation_id = "events", params(Filter),
    responses((status = 200, description = "The events.", body = Event, content_type = "text/event-stream"), Problem)
)]
pub(super) async fn of_admin(State(bridge): Shared, Query(filter): Query<Filter>) -> Response {
    bridge.prepare_to_listen().await;
    if let Some(conference) = filter.conference {
        return from_queue(bridge.listen_to_conference(&conference));
    }
    respond(stream::unfold(bridge.listen_as_admin(), |mut events| async {
        Some((events.recv().await.ok()?, events))
    }))
}
