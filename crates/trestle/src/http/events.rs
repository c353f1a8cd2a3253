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
use tokio::time::{Instant, sleep_until, timeout};
use trestle_service::{Event, Published};
use utoipa::IntoParams;

use super::Shared;
use super::extract::Query;
use super::problem::Problem;

/// Proxies close a response that is silent for a minute, and some for less.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

/// A write costs ten times what an event does, so those that come this soon after one share the next.
const WRITE_GAP: Duration = Duration::from_millis(20);

/// A write takes no more events once it has this many bytes.
const FULL_WRITE: usize = 32 << 10;

/// `first` and what comes `until` some time. Returns whether more can come.
async fn gather(
    first: Bytes,
    events: &mut (impl Stream<Item = Arc<Published>> + Unpin),
    until: Instant,
) -> (Bytes, bool) {
    let (mut all, mut is_open) = (Vec::from(first), true);
    let mut events = events.take_until(Box::pin(sleep_until(until)));
    while all.len() < FULL_WRITE {
        let Some(event) = events.next().await else {
            is_open = events.take_result().is_some();
            break;
        };
        all.extend_from_slice(&event.server_sent());
    }
    (all.into(), is_open)
}

/// Each event comes encoded, so a listener costs only the write.
fn respond(events: impl Stream<Item = Arc<Published>> + Send + 'static) -> Response {
    let frames = stream::unfold(Some((Box::pin(events), Instant::now())), async |state| {
        let (mut events, next_write) = state?;
        let (frame, is_open) = match timeout(KEEP_ALIVE, events.next()).await {
            Ok(event) if Instant::now() < next_write => {
                gather(event?.server_sent(), &mut events, next_write).await
            }
            Ok(event) => (event?.server_sent(), true),
            Err(_) => (Bytes::from_static(b":\n\n"), true),
        };
        Some((frame, is_open.then(|| (events, Instant::now() + WRITE_GAP))))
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
