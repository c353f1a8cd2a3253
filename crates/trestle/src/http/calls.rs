//! `/v1/conferences/{conference}/calls`: dialling out by SIP.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Deserialize;
use trestle_service::cluster::Port;
use trestle_service::{Bridge, CallProgress};
use trestle_sip::Dialler;
use utoipa::ToSchema;

use super::extract::{Body, Path, checked_name, segment};
use super::problem::Problem;
use super::{Shared, Site, relay};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewCall {
    /// Whom to call, as in `sip:room@example.com` or `sip:room@192.0.2.7:5060;transport=tcp`.
    #[schema(max_length = 512, example = "sip:room@example.com")]
    uri: String,
    /// The name that other participants see. The default is the URI's user, or else its host.
    #[schema(max_length = 100, pattern = r"^[^\x00-\x1F\x7F-\x9F]*$")]
    name: Option<String>,
}

impl NewCall {
    /// `calls` is the path under which the call is then found.
    pub(super) async fn dial(
        self,
        site: &Site,
        conference: &str,
        dialler: Dialler,
        calls: String,
    ) -> Result<Response, Problem> {
        let uri = self.uri.parse().map_err(|why| Problem::bad_request(format!("uri: {why}")))?;
        let call = site.sip.dial(conference, uri, checked_name(self.name)?, dialler).await?;
        Ok((StatusCode::CREATED, [(header::LOCATION, format!("{calls}/{}", call.id))], Json(call))
            .into_response())
    }
}

/// The answer of the node that has dialled a call, which is not this one.
pub(super) async fn elsewhere(
    bridge: &Bridge,
    port: Port,
    call: &str,
    request: Request,
) -> Result<Response, Problem> {
    let missing =
        || Problem::new(StatusCode::NOT_FOUND, format!("the conference has no call {call:?}"));
    relay::ask_peers(bridge, port, request).await?.ok_or_else(missing)
}

/// Dials out. `call` events tell how it gets on.
#[utoipa::path(
    post, path = "/v1/conferences/{conference}/calls", tag = "calls", operation_id = "create_call",
    params(("conference" = String, Path)), request_body = NewCall,
    responses((status = 201, description = "It is being dialled.", body = CallProgress), Problem)
)]
pub(super) async fn dial(
    Extension(site): Extension<Arc<Site>>,
    Path(conference): Path<String>,
    Body(new): Body<NewCall>,
) -> Result<Response, Problem> {
    new.dial(
        &site,
        &conference,
        Dialler::Admin,
        format!("/v1/conferences/{}/calls", segment(&conference)),
    )
    .await
}

/// Shows a call that was dialled, until it ends, or for a minute after it has failed.
#[utoipa::path(
    get, path = "/v1/conferences/{conference}/calls/{call}", tag = "calls", operation_id = "show_call",
    params(("conference" = String, Path), ("call" = String, Path)),
    responses((status = 200, description = "The call.", body = CallProgress), Problem)
)]
pub(super) async fn show(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    Path((conference, call)): Path<(String, String)>,
    request: Request,
) -> Result<Response, Problem> {
    match site.sip.call(&conference, &call) {
        Some(found) => Ok(Json(found).into_response()),
        None => elsewhere(&bridge, Port::Admin, &call, request).await,
    }
}

/// Cancels a call that was dialled, or hangs it up.
#[utoipa::path(
    delete, path = "/v1/conferences/{conference}/calls/{call}", tag = "calls", operation_id = "delete_call",
    params(("conference" = String, Path), ("call" = String, Path)),
    responses((status = 204, description = "It is ending."), Problem)
)]
pub(super) async fn hang_up(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    Path((conference, call)): Path<(String, String)>,
    request: Request,
) -> Result<Response, Problem> {
    match site.sip.hang_up(&conference, &call) {
        true => Ok(StatusCode::NO_CONTENT.into_response()),
        false => elsewhere(&bridge, Port::Admin, &call, request).await,
    }
}
