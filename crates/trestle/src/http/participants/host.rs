//! What a host can do: dial, lock, admit, and act on the legs of others.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use trestle_service::cluster::Port;
use trestle_service::{CallProgress, Error, Mute};
use trestle_sip::Dialler;
use utoipa::ToSchema;

use super::credentials::{Host, HostOver};
use crate::http::calls::{self, NewCall};
use crate::http::extract::{Body, Path, segment};
use crate::http::legs::SourcePatch;
use crate::http::problem::Problem;
use crate::http::{Shared, Site, waiting};

/// Dials a SIP address that `sip_dial_allow` matches. `call` events tell how it gets on.
#[utoipa::path(
    post, path = "/host/{conference}/calls", params(Host), request_body = NewCall,
    responses((status = 201, description = "It is being dialled.", body = CallProgress), Problem)
)]
pub(super) async fn dial(
    Extension(site): Extension<Arc<Site>>,
    Host { conference }: Host,
    Body(new): Body<NewCall>,
) -> Result<Response, Problem> {
    let calls = format!("{}/host/{}/calls", site.prefix(), segment(&conference));
    new.dial(&site, &conference, Dialler::Host, calls).await
}

/// Cancels a call that was dialled, or hangs it up.
#[utoipa::path(
    delete, path = "/host/{conference}/calls/{call}", params(Host, ("call" = String, Path)),
    responses((status = 204, description = "It is ending."), Problem)
)]
pub(super) async fn hang_up(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    _: Host,
    Path((conference, call)): Path<(String, String)>,
    request: Request,
) -> Result<Response, Problem> {
    match site.sip.hang_up(&conference, &call) {
        true => Ok(StatusCode::NO_CONTENT.into_response()),
        false => calls::elsewhere(&bridge, Port::Participants, &call, request).await,
    }
}

/// Ends a leg. Its participant cannot join again with its ticket.
#[utoipa::path(
    delete, path = "/host/{conference}/legs/{leg}", params(HostOver),
    responses((status = 204, description = "It has ended."), Problem)
)]
pub(super) async fn remove(State(bridge): Shared, target: HostOver) -> Result<StatusCode, Problem> {
    bridge.remove(&target.conference, &target.leg).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
pub(super) struct Source {
    source: String,
}

/// Mutes a source, or locks or unlocks its mute. Only its own participant or an operator may unmute it.
#[utoipa::path(
    patch, path = "/host/{conference}/legs/{leg}/sources/{source}",
    params(HostOver, ("source" = String, Path, description = "The source's `id`, or the index of its m-line.")),
    request_body = SourcePatch,
    responses((status = 204, description = "It is done."), Problem)
)]
pub(super) async fn mute(
    State(bridge): Shared,
    HostOver { conference, leg }: HostOver,
    Path(Source { source }): Path<Source>,
    Body(changes): Body<SourcePatch>,
) -> Result<StatusCode, Problem> {
    let change = changes.change()?;
    if change == Mute::Off {
        let why = "a host cannot unmute others; set mute_locked to false, and ask them to";
        return Err(Error::Forbidden(why).into());
    }
    let sources = bridge.leg(&conference, &leg).await?.sources;
    let found = sources.iter().find(|own| own.id == source || own.index.to_string() == source);
    let missing =
        || Problem::new(StatusCode::NOT_FOUND, format!("the leg has no source {source:?}"));
    bridge.mute(&conference, &leg, found.ok_or_else(missing)?.index, change).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Mutes the sound of everyone who is no host. They can unmute themselves.
#[utoipa::path(
    post, path = "/host/{conference}/mute", params(Host),
    responses((status = 204, description = "It is done."), Problem)
)]
pub(super) async fn mute_all(State(bridge): Shared, host: Host) -> Result<StatusCode, Problem> {
    bridge.mute_all(&host.conference).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Lowers a leg's hand.
#[utoipa::path(
    delete, path = "/host/{conference}/legs/{leg}/hand", params(HostOver),
    responses((status = 204, description = "It is down."), Problem)
)]
pub(super) async fn lower_hand(
    State(bridge): Shared,
    target: HostOver,
) -> Result<StatusCode, Problem> {
    bridge.set_hand(&target.conference, &target.leg, false).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Lock {
    /// Newcomers wait until a host admits them. Unlocking admits all who wait.
    locked: bool,
}

/// Locks or unlocks the conference.
#[utoipa::path(
    patch, path = "/host/{conference}", params(Host), request_body = Lock,
    responses((status = 204, description = "It is done."), Problem)
)]
pub(super) async fn lock(
    State(bridge): Shared,
    host: Host,
    Body(Lock { locked }): Body<Lock>,
) -> Result<StatusCode, Problem> {
    bridge.configure(&host.conference, |settings| settings.house_rules.locked = locked).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Admits a newcomer.
#[utoipa::path(
    post, path = "/host/{conference}/waiting/{id}", params(Host, ("id" = String, Path)),
    responses((status = 204, description = "It is admitted."), Problem)
)]
pub(super) async fn admit(
    State(bridge): Shared,
    _: Host,
    Path((conference, id)): Path<(String, String)>,
    request: Request,
) -> Result<Response, Problem> {
    waiting::decide(&bridge, Port::Participants, &conference, &id, request).await
}

/// Turns a newcomer away.
#[utoipa::path(
    delete, path = "/host/{conference}/waiting/{id}", params(Host, ("id" = String, Path)),
    responses((status = 204, description = "It is turned away."), Problem)
)]
pub(super) async fn decline(
    State(bridge): Shared,
    _: Host,
    Path((conference, id)): Path<(String, String)>,
    request: Request,
) -> Result<Response, Problem> {
    waiting::decide(&bridge, Port::Participants, &conference, &id, request).await
}
