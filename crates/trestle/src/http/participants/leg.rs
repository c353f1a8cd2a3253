//! What a participant can do with its own leg.

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use trestle_conference::view::LegView;
use trestle_service::Event;
use trestle_wire::sdp::Description;

use super::credentials::OwnLeg;
use crate::http::extract::{Body, Fragment, Path, Sdp, SdpOffer};
use crate::http::legs::{SlotPatch, SourcePatch};
use crate::http::problem::Problem;
use crate::http::{Shared, events};

/// The ICE session is named by the bridge's ufrag.
pub(super) fn entity_tag(answer: &Description) -> (HeaderName, String) {
    let ufrag =
        answer.media.iter().map(|media| media.ice.ufrag.as_str()).find(|ufrag| !ufrag.is_empty());
    (header::ETAG, format!("\"{}\"", ufrag.unwrap_or_default()))
}

/// Whether the leg is still there.
#[utoipa::path(get, path = "/{conference}/{secret}/{leg}", params(OwnLeg, ("secret" = String, Path)), responses((status = 204, description = "It is."), Problem))]
pub(super) async fn probe(_: OwnLeg) -> StatusCode {
    StatusCode::NO_CONTENT
}

/// Ends the leg.
#[utoipa::path(
    delete, path = "/{conference}/{secret}/{leg}", params(OwnLeg, ("secret" = String, Path)),
    responses((status = 200, description = "It has ended."), Problem)
)]
pub(super) async fn leave(State(bridge): Shared, own: OwnLeg) -> Result<StatusCode, Problem> {
    bridge.leave(&own.conference, &own.leg).await?;
    Ok(StatusCode::OK)
}

/// Trickled candidates, which an ICE-lite agent has no use for, or an ICE restart (section 4.3).
#[utoipa::path(
    patch, path = "/{conference}/{secret}/{leg}", params(OwnLeg, ("secret" = String, Path), ("If-Match" = String, Header)),
    request_body(content = String, content_type = "application/trickle-ice-sdpfrag"),
    responses(
        (status = 200, description = "New credentials.", body = String, content_type = "application/trickle-ice-sdpfrag"),
        (status = 204, description = "ICE goes on as it was."),
        Problem
    )
)]
pub(super) async fn patch_ice(
    State(bridge): Shared,
    own: OwnLeg,
    headers: HeaderMap,
    Fragment(credentials): Fragment,
) -> Result<Response, Problem> {
    let detail = "send If-Match with the leg's ETag, or * to restart ICE";
    let condition = headers.get(header::IF_MATCH).and_then(|value| value.to_str().ok());
    let condition =
        condition.ok_or_else(|| Problem::new(StatusCode::PRECONDITION_REQUIRED, detail))?;
    let is_current = |ufrag: &str| {
        condition.split(',').any(|tag| ["*", ufrag].contains(&tag.trim().trim_matches('"')))
    };
    Ok(match bridge.update_ice(&own.conference, &own.leg, credentials, is_current).await? {
        Some(answer) => ([entity_tag(&answer)], Fragment::of(&answer)).into_response(),
        None => StatusCode::NO_CONTENT.into_response(),
    })
}

/// Answers a new offer.
#[utoipa::path(
    put, path = "/{conference}/{secret}/{leg}", params(OwnLeg, ("secret" = String, Path)),
    request_body(content = String, content_type = "application/sdp"),
    responses((status = 200, description = "The answer.", body = String, content_type = "application/sdp"), Problem)
)]
pub(super) async fn renegotiate(
    State(bridge): Shared,
    own: OwnLeg,
    SdpOffer(offer): SdpOffer,
) -> Result<impl IntoResponse, Problem> {
    bridge.limit_changes(&own.conference, &own.leg).await?;
    let answer = bridge.renegotiate(&own.conference, &own.leg, &offer, None).await?;
    Ok(([entity_tag(&answer)], Sdp(answer)))
}

/// Shows the leg and its statistics.
#[utoipa::path(
    get, path = "/{conference}/{secret}/{leg}/leg", params(OwnLeg, ("secret" = String, Path)),
    responses((status = 200, description = "The leg.", body = LegView), Problem)
)]
pub(super) async fn show(State(bridge): Shared, own: OwnLeg) -> Result<Json<LegView>, Problem> {
    Ok(Json(bridge.leg(&own.conference, &own.leg).await?))
}

/// Streams the conference's events, beginning with its `state`.
#[utoipa::path(
    get, path = "/{conference}/{secret}/{leg}/events", params(OwnLeg, ("secret" = String, Path)),
    responses((status = 200, description = "The events.", body = Event, content_type = "text/event-stream"), Problem)
)]
pub(super) async fn listen(
    State(bridge): Shared,
    own: OwnLeg,
) -> Result<impl IntoResponse, Problem> {
    Ok(events::from_queue(bridge.listen(&own.conference, &own.leg).await?))
}

#[derive(Deserialize)]
pub(super) struct Line {
    index: usize,
}

/// Pins a source to a slot, or caps that slot.
#[utoipa::path(
    patch, path = "/{conference}/{secret}/{leg}/slots/{index}", params(OwnLeg, ("secret" = String, Path), ("index" = usize, Path)),
    request_body = Option<SlotPatch>,
    responses((status = 200, description = "The leg as it now is.", body = LegView), Problem)
)]
pub(super) async fn update_slot(
    State(bridge): Shared,
    own: OwnLeg,
    Path(line): Path<Line>,
    Body(changes): Body<SlotPatch>,
) -> Result<Json<LegView>, Problem> {
    changes.apply(&bridge, &own.conference, &own.leg, line.index).await
}

/// Mutes or unmutes a source.
#[utoipa::path(
    patch, path = "/{conference}/{secret}/{leg}/sources/{index}", params(OwnLeg, ("secret" = String, Path), ("index" = usize, Path)),
    request_body = SourcePatch,
    responses((status = 200, description = "The leg as it now is.", body = LegView), Problem)
)]
pub(super) async fn update_source(
    State(bridge): Shared,
    own: OwnLeg,
    Path(line): Path<Line>,
    Body(changes): Body<SourcePatch>,
) -> Result<Json<LegView>, Problem> {
    bridge.limit_changes(&own.conference, &own.leg).await?;
    Ok(Json(bridge.set_muted(&own.conference, &own.leg, line.index, changes.own_change()?).await?))
}
