//! `/v1/conferences/{conference}/waiting`: the newcomers to a locked conference.

use axum::Json;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use trestle_service::cluster::Port;
use trestle_service::{Bridge, Newcomer};

use super::extract::Path;
use super::problem::Problem;
use super::{Shared, relay};

/// Admits a newcomer for a POST, and declines it for a DELETE, on whichever node it waits.
pub(super) async fn decide(
    bridge: &Bridge,
    port: Port,
    conference: &str,
    id: &str,
    request: Request,
) -> Result<Response, Problem> {
    if bridge.decide_on(conference, id, request.method() == "POST").await? {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    let missing =
        || Problem::new(StatusCode::NOT_FOUND, format!("nobody with the id {id:?} is waiting"));
    relay::ask_peers(bridge, port, request).await?.ok_or_else(missing)
}

/// Lists those who wait to be admitted, in the order of arrival.
#[utoipa::path(
    get, path = "/v1/conferences/{conference}/waiting", tag = "conferences", operation_id = "list_waiting",
    params(("conference" = String, Path)),
    responses((status = 200, description = "The newcomers.", body = [Newcomer]), Problem)
)]
pub(super) async fn list(
    State(bridge): Shared,
    Path(conference): Path<String>,
    request: Request,
) -> Result<Json<Vec<Newcomer>>, Problem> {
    let mut all = bridge.waiting(&conference).await?;
    all.extend(relay::lists_of_peers::<Newcomer>(&bridge, request).await?);
    all.sort_by(|a, b| a.id.cmp(&b.id));
    Ok(Json(all))
}

/// Admits a newcomer.
#[utoipa::path(
    post, path = "/v1/conferences/{conference}/waiting/{id}", tag = "conferences", operation_id = "admit",
    params(("conference" = String, Path), ("id" = String, Path)),
    responses((status = 204, description = "It is admitted."), Problem)
)]
pub(super) async fn admit(
    State(bridge): Shared,
    Path((conference, id)): Path<(String, String)>,
    request: Request,
) -> Result<Response, Problem> {
    decide(&bridge, Port::Admin, &conference, &id, request).await
}

/// Turns a newcomer away.
#[utoipa::path(
    delete, path = "/v1/conferences/{conference}/waiting/{id}", tag = "conferences", operation_id = "decline",
    params(("conference" = String, Path), ("id" = String, Path)),
    responses((status = 204, description = "It is turned away."), Problem)
)]
pub(super) async fn decline(
    State(bridge): Shared,
    Path((conference, id)): Path<(String, String)>,
    request: Request,
) -> Result<Response, Problem> {
    decide(&bridge, Port::Admin, &conference, &id, request).await
}
