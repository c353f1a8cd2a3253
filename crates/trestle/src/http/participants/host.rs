//! What a host can do to the legs of others.

use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;
use trestle_service::{Error, Mute};

use super::credentials::HostOver;
use crate::http::Shared;
use crate::http::extract::{Body, Path};
use crate::http::legs::SourcePatch;
use crate::http::problem::Problem;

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
