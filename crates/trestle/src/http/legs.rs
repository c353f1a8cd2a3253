//! `/v1/conferences/{conference}/legs`

use std::collections::BTreeSet;

use axum::extract::State;
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Deserialize;
use trestle_conference::view::{FeedbackView, LegView};
use trestle_conference::{Caps, SlotPreferences};
use trestle_service::cluster::Forwarded;
use trestle_service::{Applicant, Bridge, Mute};
use trestle_wire::Bitrate;
use trestle_wire::payload::TOP_LAYER;
use utoipa::{IntoParams, ToSchema};

use super::extract::{
    Body, OfferText, Path, Query, Sdp, SdpOffer, checked_name, nullable, patch, segment,
};
use super::paging::Paging;
use super::problem::Problem;
use super::{Shared, relay};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct LegPath {
    conference: String,
    leg: String,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct OfferOptions {
    /// As for a new leg. If left out, the leg latches if it did before.
    latch: Option<bool>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct JoinOptions {
    /// Learn a plain peer's address from its first valid packet, for one behind NAT.
    latch: Option<bool>,
    /// The name that other participants see.
    #[param(max_length = 100, pattern = r"^[^\x00-\x1F\x7F-\x9F]*$")]
    name: Option<String>,
}

/// A field that is left out stays as it is; `null` lifts a cap.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct LegPatch {
    /// The highest temporal layer in each slot.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(maximum = 3)]
    max_temporal_layer: Option<Option<u8>>,
    /// The highest rate of all slots together, headers down to IP included.
    #[serde(default, deserialize_with = "nullable")]
    max_bitrate: Option<Option<u64>>,
}

/// A field that is left out stays as it is; `null` clears it.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct SlotPatch {
    /// The id of the source to show.
    #[serde(default, deserialize_with = "nullable")]
    pin: Option<Option<String>>,
    /// The tallest picture that is of use.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(maximum = 65535)]
    max_height: Option<Option<u16>>,
    /// The highest temporal layer.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(maximum = 3)]
    max_temporal_layer: Option<Option<u8>>,
    /// The highest rate, headers down to IP included.
    #[serde(default, deserialize_with = "nullable")]
    max_bitrate: Option<Option<u64>>,
}

impl LegPatch {
    fn checked(self) -> Result<impl FnOnce(&mut Caps), Problem> {
        if self.max_temporal_layer.flatten() > Some(TOP_LAYER) {
            return Err(Problem::bad_request(format!(
                "max_temporal_layer: expected 0 to {TOP_LAYER}"
            )));
        }
        Ok(move |caps: &mut Caps| {
            patch(&mut caps.max_temporal_layer, self.max_temporal_layer, u8::from);
            patch(&mut caps.max_bitrate, self.max_bitrate, Bitrate);
        })
    }
}

/// At least one field must be given.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct SourcePatch {
    /// A muted source is not forwarded, and gives up the slots that it is not pinned to. An operator who
    /// unmutes lifts a lock too.
    muted: Option<bool>,
    /// Mutes all of the leg's sources of this kind, and keeps its participant from undoing that, also by
    /// joining again with its ticket. Only an operator or a host may give it.
    mute_locked: Option<bool>,
}

impl SlotPatch {
    pub(super) async fn apply(
        self,
        bridge: &Bridge,
        conference: &str,
        leg: &str,
        line: usize,
    ) -> Result<Json<LegView>, Problem> {
        let Self { pin, max_height, max_temporal_layer, max_bitrate } = self;
        let cap = LegPatch { max_temporal_layer, max_bitrate }.checked()?;
        let change = move |preferences: &mut SlotPreferences| {
            patch(&mut preferences.pin, pin, String::from);
            patch(&mut preferences.max_height, max_height, u16::from);
            cap(&mut preferences.caps);
        };
        Ok(Json(bridge.update_slot(conference, leg, line, change).await?))
    }
}

impl SourcePatch {
    pub(super) fn change(&self) -> Result<Mute, Problem> {
        match (self.muted, self.mute_locked) {
            (Some(false), Some(true)) => {
                Err(Problem::bad_request("mute_locked: a source that is locked is muted"))
            }
            (_, Some(true)) => Ok(Mute::Lock),
            (Some(false), _) => Ok(Mute::Off),
            (Some(true), None) => Ok(Mute::On),
            (Some(true), Some(false)) => Ok(Mute::OnUnlocked),
            (None, Some(false)) => Ok(Mute::Unlock),
            (None, None) => Err(Problem::bad_request("missing field `muted` or `mute_locked`")),
        }
    }

    /// Whether a participant wants its own source muted.
    pub(super) fn own_change(&self) -> Result<bool, Problem> {
        if self.mute_locked.is_some() {
            let why = "mute_locked: only a host or an operator may set it";
            return Err(Problem::new(StatusCode::FORBIDDEN, why));
        }
        Ok(self.change()? == Mute::On)
    }
}

/// Adds a leg by answering its offer.
#[utoipa::path(
    post, path = "/v1/conferences/{conference}/legs", tag = "legs", operation_id = "create_leg",
    params(("conference" = String, Path), JoinOptions),
    request_body(content = String, content_type = "application/sdp"),
    responses(
        (status = 201, description = "The answer.", body = String, content_type = "application/sdp",
         headers(("Location" = String, description = "The path of the leg."))),
        Problem
    )
)]
pub(super) async fn create(
    State(bridge): Shared,
    Path(conference): Path<String>,
    Query(options): Query<JoinOptions>,
    offer: OfferText,
) -> Result<impl IntoResponse, Problem> {
    let applicant = Applicant::admin(checked_name(options.name)?, options.latch.unwrap_or(false));
    bridge.check_admits(&conference, &applicant).await?;
    let (leg, answer) = bridge.join(&conference, &offer.parse()?, applicant).await?;
    let location = format!("/v1/conferences/{}/legs/{leg}", segment(&conference));
    Ok((StatusCode::CREATED, [(header::LOCATION, location)], Sdp(answer)))
}

/// Lists the legs, in the order in which they joined.
#[utoipa::path(
    get, path = "/v1/conferences/{conference}/legs", tag = "legs", operation_id = "list_legs",
    params(("conference" = String, Path), Paging),
    responses(
        (status = 200, description = "The legs.", body = [LegView],
         headers(("Link" = String, description = "The next page, if there is one."))),
        Problem
    )
)]
pub(super) async fn list(
    State(bridge): Shared,
    Path(conference): Path<String>,
    uri: Uri,
    forwarded: Option<Extension<Forwarded>>,
    Query(paging): Query<Paging>,
) -> Result<Response, Problem> {
    let mut listed = bridge.list_legs(&conference, forwarded.is_none()).await?;
    let next = paging.cut(&mut listed, |leg| format!("{:016x}{}", leg.order, leg.id));
    let mut views = bridge.describe_legs(&conference, &listed).await?;
    if let Some(cluster) = bridge.cluster() {
        let nodes: BTreeSet<_> = listed.iter().filter_map(|leg| leg.node.clone()).collect();
        views.extend(relay::remote_legs(cluster, nodes, &uri, &paging).await?);
    }
    Ok(paging.respond(&uri, listed.iter().filter_map(|leg| views.remove(&leg.id)).collect(), next))
}

/// Shows a leg's recent feedback, both ways.
#[utoipa::path(
    get, path = "/v1/conferences/{conference}/legs/{leg}/feedback", tag = "legs", operation_id = "show_feedback",
    params(LegPath),
    responses((status = 200, description = "The last 32 runs of messages, newest first.", body = [FeedbackView]), Problem)
)]
pub(super) async fn feedback(
    State(bridge): Shared,
    Path(path): Path<LegPath>,
) -> Result<Json<Vec<FeedbackView>>, Problem> {
    Ok(Json(bridge.feedback(&path.conference, &path.leg).await?))
}

/// Shows a leg and its statistics.
#[utoipa::path(
    get, path = "/v1/conferences/{conference}/legs/{leg}", tag = "legs", operation_id = "show_leg",
    params(LegPath),
    responses((status = 200, description = "The leg.", body = LegView), Problem)
)]
pub(super) async fn show(
    State(bridge): Shared,
    Path(path): Path<LegPath>,
) -> Result<Json<LegView>, Problem> {
    Ok(Json(bridge.leg(&path.conference, &path.leg).await?))
}

/// Caps what a leg receives.
#[utoipa::path(
    patch, path = "/v1/conferences/{conference}/legs/{leg}", tag = "legs", operation_id = "update_leg",
    params(LegPath), request_body = Option<LegPatch>,
    responses((status = 200, description = "The leg as it now is.", body = LegView), Problem)
)]
pub(super) async fn update(
    State(bridge): Shared,
    Path(path): Path<LegPath>,
    Body(changes): Body<LegPatch>,
) -> Result<Json<LegView>, Problem> {
    Ok(Json(bridge.update_caps(&path.conference, &path.leg, changes.checked()?).await?))
}

/// Answers a leg's new offer, on the same ports.
#[utoipa::path(
    put, path = "/v1/conferences/{conference}/legs/{leg}", tag = "legs", operation_id = "renegotiate_leg",
    params(LegPath, OfferOptions),
    request_body(content = String, content_type = "application/sdp"),
    responses((status = 200, description = "The answer.", body = String, content_type = "application/sdp"), Problem)
)]
pub(super) async fn renegotiate(
    State(bridge): Shared,
    Path(path): Path<LegPath>,
    Query(options): Query<OfferOptions>,
    SdpOffer(offer): SdpOffer,
) -> Result<Sdp, Problem> {
    Ok(Sdp(bridge.renegotiate(&path.conference, &path.leg, &offer, options.latch).await?))
}

/// Ends a leg. A participant cannot join again with its ticket.
#[utoipa::path(
    delete, path = "/v1/conferences/{conference}/legs/{leg}", tag = "legs", operation_id = "delete_leg",
    params(LegPath),
    responses((status = 204, description = "It has ended."), Problem)
)]
pub(super) async fn delete(
    State(bridge): Shared,
    Path(path): Path<LegPath>,
) -> Result<StatusCode, Problem> {
    bridge.remove(&path.conference, &path.leg).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Pins a source to a slot, or caps that slot alone.
#[utoipa::path(
    patch, path = "/v1/conferences/{conference}/legs/{leg}/slots/{slot}", tag = "legs",
    params(LegPath, ("slot" = usize, Path, description = "The slot's `index`.")), request_body = Option<SlotPatch>,
    responses((status = 200, description = "The leg as it now is.", body = LegView), Problem)
)]
pub(super) async fn update_slot(
    State(bridge): Shared,
    Path((conference, leg, slot)): Path<(String, String, usize)>,
    Body(changes): Body<SlotPatch>,
) -> Result<Json<LegView>, Problem> {
    changes.apply(&bridge, &conference, &leg, slot).await
}

/// Mutes or unmutes a source, or locks its mute.
#[utoipa::path(
    patch, path = "/v1/conferences/{conference}/legs/{leg}/sources/{source}", tag = "legs",
    params(LegPath, ("source" = usize, Path, description = "The index of the source's m-line.")),
    request_body = SourcePatch,
    responses((status = 200, description = "The leg as it now is.", body = LegView), Problem)
)]
pub(super) async fn update_source(
    State(bridge): Shared,
    Path((conference, leg, source)): Path<(String, String, usize)>,
    Body(changes): Body<SourcePatch>,
) -> Result<Json<LegView>, Problem> {
    Ok(Json(bridge.mute(&conference, &leg, source, changes.change()?).await?))
}

/// Asks a leg for a key frame on all the video that it sends, through the limiter.
#[utoipa::path(
    post, path = "/v1/conferences/{conference}/legs/{leg}/key-frame", tag = "legs", operation_id = "request_key_frame",
    params(LegPath),
    responses((status = 202, description = "The request is sent, or held until it may be."), Problem)
)]
pub(super) async fn key_frame(
    State(bridge): Shared,
    Path(path): Path<LegPath>,
) -> Result<StatusCode, Problem> {
    bridge.request_key_frames(&path.conference, &path.leg).await?;
    Ok(StatusCode::ACCEPTED)
}
