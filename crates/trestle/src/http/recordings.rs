//! `/v1/conferences/{conference}/recordings`. Only its own node knows of a recording, so the others ask around.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::{FromRequest, Request, State};
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Deserialize;
use trestle_record::{Error, Recording};
use trestle_service::Bridge;
use trestle_service::cluster::{Cluster, Forwarded, Port};
use utoipa::ToSchema;

use super::extract::{Body, Path, segment};
use super::problem::Problem;
use super::{Shared, Site, download, relay};

/// The most bytes in a list of recordings from another node.
const MAX_LIST: usize = 1 << 28;

/// It has no options yet.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewRecording {}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::Bridge(error) => return error.into(),
            Error::NoRecording(_) | Error::NoFile(_) => StatusCode::NOT_FOUND,
            Error::Off | Error::Running | Error::TooMany => StatusCode::CONFLICT,
            Error::SlowDisk => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INSUFFICIENT_STORAGE,
        };
        Self::new(status, error.to_string())
    }
}

/// `None` for a request that another node has passed on.
fn cluster_to_ask<'a>(bridge: &'a Bridge, request: &Request) -> Option<&'a Cluster> {
    bridge.cluster().filter(|_| request.extensions().get::<Forwarded>().is_none())
}

/// This node's answer, or if it does not have the recording, that of the node which has.
pub(super) async fn or_elsewhere(
    own: Result<impl IntoResponse, Error>,
    bridge: &Bridge,
    port: Port,
    mut request: Request,
) -> Result<Response, Problem> {
    match own {
        Err(missing @ Error::NoRecording(_)) => {
            request.headers_mut().remove(header::CONTENT_LENGTH);
            relay::ask_peers(bridge, port, request).await?.ok_or_else(|| missing.into())
        }
        own => Ok(own?.into_response()),
    }
}

/// The best node has most of the conference's legs, so that least of its media has to cross a trunk. If none
/// can record, the answer is this node's.
pub(super) async fn start_on_best_node(
    bridge: &Bridge,
    site: &Site,
    port: Port,
    conference: &str,
    request: Request,
) -> Result<Response, Problem> {
    let cluster = cluster_to_ask(bridge, &request);
    let (mut parts, body) = request.into_parts();
    Body::<NewRecording>::from_request(Request::from_parts(parts.clone(), body), &()).await?;
    parts.headers.remove(header::CONTENT_LENGTH);
    let nodes = if cluster.is_some() { bridge.nodes_for(conference).await? } else { vec![None] };
    let mut own = Response::default();
    for node in nodes {
        let answer = match cluster.zip(node.as_ref()) {
            Some((cluster, node)) => {
                let request = Request::from_parts(relay::as_it_came(parts.clone()), <_>::default());
                relay::call(cluster, node, port, request).await.into_response()
            }
            None => start_here(site, port, conference).await.into_response(),
        };
        if answer.status().is_success() {
            return Ok(answer);
        } else if node.is_none() {
            own = answer;
        }
    }
    Ok(own)
}

async fn start_here(site: &Site, port: Port, conference: &str) -> Result<Response, Problem> {
    let new = site.recordings.start(conference).await?;
    let path = format!("/v1/conferences/{}/recordings/{}", segment(conference), new.id);
    let location = (port == Port::Admin).then_some([(header::LOCATION, path)]);
    Ok((StatusCode::CREATED, location, Json(new)).into_response())
}

/// Starts to record those who are present and those who come. One recording runs at a time.
#[utoipa::path(
    post, path = "/v1/conferences/{conference}/recordings", tag = "recordings", operation_id = "create_recording",
    params(("conference" = String, Path)), request_body = NewRecording,
    responses((status = 201, description = "It is running.", body = Recording), Problem)
)]
pub(super) async fn start(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    Path(conference): Path<String>,
    request: Request,
) -> Result<Response, Problem> {
    start_on_best_node(&bridge, &site, Port::Admin, &conference, request).await
}

/// Lists the recordings of a conference, which may have ended, oldest first.
#[utoipa::path(
    get, path = "/v1/conferences/{conference}/recordings", tag = "recordings", operation_id = "list_recordings",
    params(("conference" = String, Path)),
    responses((status = 200, description = "The recordings.", body = Vec<Recording>), Problem)
)]
pub(super) async fn list(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    Path(conference): Path<String>,
    request: Request,
) -> Result<Json<Vec<Recording>>, Problem> {
    let (cluster, uri) = (cluster_to_ask(&bridge, &request), request.uri().clone());
    let mut all = site.recordings.list(&conference).await?;
    if let Some(cluster) = cluster {
        let peers = cluster.peers();
        let lists = peers.iter().map(|node| list_of(cluster, &node.id, uri.clone()));
        all.extend(futures_util::future::try_join_all(lists).await?.into_iter().flatten());
    }
    // Nodes may share a directory.
    let by_id = BTreeMap::from_iter(all.into_iter().map(|it| (it.id.clone(), it)));
    Ok(Json(by_id.into_values().collect()))
}

async fn list_of(cluster: &Cluster, node: &str, uri: Uri) -> Result<Vec<Recording>, Problem> {
    let mut request = Request::default();
    *request.uri_mut() = uri;
    let answer = relay::call(cluster, node, Port::Admin, request).await?;
    // A node of an earlier release has no such route.
    if answer.status() == StatusCode::NOT_FOUND {
        return Ok(Vec::new());
    }
    let list = axum::body::to_bytes(answer.into_body(), MAX_LIST).await.ok();
    list.and_then(|list| serde_json::from_slice(&list).ok()).ok_or_else(|| {
        let why = format!("node {node} did not list its recordings; try again");
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, why)
    })
}

/// Shows a recording.
#[utoipa::path(
    get, path = "/v1/conferences/{conference}/recordings/{recording}", tag = "recordings", operation_id = "show_recording",
    params(("conference" = String, Path), ("recording" = String, Path)),
    responses((status = 200, description = "The recording.", body = Recording), Problem)
)]
pub(super) async fn show(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    Path((conference, id)): Path<(String, String)>,
    request: Request,
) -> Result<Response, Problem> {
    let found = site.recordings.get(&conference, &id).await.map(Json);
    or_elsewhere(found, &bridge, Port::Admin, request).await
}

/// Stops a recording, unless it has stopped.
#[utoipa::path(
    post, path = "/v1/conferences/{conference}/recordings/{recording}/stop", tag = "recordings", operation_id = "stop_recording",
    params(("conference" = String, Path), ("recording" = String, Path)),
    responses((status = 200, description = "Its files are closed.", body = Recording), Problem)
)]
pub(super) async fn stop(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    Path((conference, id)): Path<(String, String)>,
    request: Request,
) -> Result<Response, Problem> {
    let stopped = site.recordings.stop(&conference, &id).await.map(Json);
    or_elsewhere(stopped, &bridge, Port::Admin, request).await
}

/// Deletes a recording that has stopped, with its files.
#[utoipa::path(
    delete, path = "/v1/conferences/{conference}/recordings/{recording}", tag = "recordings", operation_id = "delete_recording",
    params(("conference" = String, Path), ("recording" = String, Path)),
    responses((status = 204, description = "It is gone."), Problem)
)]
pub(super) async fn delete(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    Path((conference, id)): Path<(String, String)>,
    request: Request,
) -> Result<Response, Problem> {
    let deleted = site.recordings.delete(&conference, &id).await.map(|()| StatusCode::NO_CONTENT);
    or_elsewhere(deleted, &bridge, Port::Admin, request).await
}

/// Fetches one of a recording's `files`, or its `manifest.json`. One that is being written comes as far as it goes.
#[utoipa::path(
    get, path = "/v1/conferences/{conference}/recordings/{recording}/files/{name}", tag = "recordings", operation_id = "fetch_recorded_file",
    params(("conference" = String, Path), ("recording" = String, Path), ("name" = String, Path)),
    responses(
        (status = 200, description = "The file.", content(("video/webm"), ("video/x-matroska"), ("application/json"))),
        (status = 206, description = "The part that `Range` asks for.", content(("video/webm"), ("video/x-matroska"), ("application/json"))),
        Problem
    )
)]
pub(super) async fn file(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    Path((conference, id, name)): Path<(String, String, String)>,
    request: Request,
) -> Result<Response, Problem> {
    let opened = site.recordings.open_file(&conference, &id, &name).await;
    let answer = opened.map(|file| download::respond(file, &name, request.headers()));
    or_elsewhere(answer, &bridge, Port::Admin, request).await
}
