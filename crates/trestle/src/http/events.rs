//! Events, as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;

use axum::extract::State;
use axum::response::sse::{self, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt, stream};
use tokio::sync::mpsc;
use trestle_service::{Event, Published};

use super::Shared;
use super::problem::Problem;

fn respond(events: impl Stream<Item = Arc<Published>> + Send + 'static) -> Response {
    let events = events.map(|event| sse::Event::default().event(&event.kind).data(&event.json));
    // Some clients and proxies report nothing, not even the headers, until a body has begun.
    let events = stream::iter([sse::Event::default().comment("open")])
        .chain(events)
        .map(Ok::<_, Infallible>);
    ([("x-accel-buffering", "no")], Sse::new(events).keep_alive(KeepAlive::default()))
        .into_response()
}

pub(super) fn of_participant(mut events: mpsc::Receiver<Arc<Published>>) -> Response {
    respond(stream::poll_fn(move |context| events.poll_recv(context)))
}

/// Streams the events of all conferences. A listener that falls `event_backlog` events behind is cut off.
#[utoipa::path(
    get, path = "/v1/events", tag = "events", operation_id = "events",
    responses((status = 200, description = "The events.", body = Event, content_type = "text/event-stream"), Problem)
)]
pub(super) async fn of_admin(State(bridge): Shared) -> Response {
    respond(stream::unfold(bridge.listen_as_admin(), |mut events| async {
        Some((events.recv().await.ok()?, events))
    }))
}
