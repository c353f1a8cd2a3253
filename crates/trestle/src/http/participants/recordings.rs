//! A host starts and stops recordings. Only the admin API has their files.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::response::Response;
use trestle_record::Recording;
use trestle_service::cluster::Port;

use super::credentials::Host;
use crate::http::extract::Path;
use crate::http::problem::Problem;
use crate::http::recordings::{self, NewRecording};
use crate::http::{Shared, Site};

/// Starts a recording. Everyone gets a `recording` event.
#[utoipa::path(
    post, path = "/host/{conference}/recordings", params(Host), request_body = NewRecording,
    responses((status = 201, description = "It is running.", body = Recording), Problem)
)]
pub(super) async fn start_recording(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    Host { conference }: Host,
    request: Request,
) -> Result<Response, Problem> {
    recordings::start_on_best_node(&bridge, &site, Port::Participants, &conference, request).await
}

/// Stops a recording, unless it has stopped.
#[utoipa::path(
    post, path = "/host/{conference}/recordings/{recording}/stop",
    params(Host, ("recording" = String, Path)),
    responses((status = 200, description = "Its files are closed.", body = Recording), Problem)
)]
pub(super) async fn stop_recording(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    _: Host,
    Path((conference, id)): Path<(String, String)>,
    request: Request,
) -> Result<Response, Problem> {
    let stopped = site.recordings.stop(&conference, &id).await.map(axum::Json);
    recordings::or_elsewhere(stopped, &bridge, Port::Participants, request).await
}
