//! Offers from the bridge, for those who keep their own SIP stack.

use std::net::IpAddr;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde::Deserialize;
use trestle_service::{Applicant, OfferOptions};
use utoipa::IntoParams;

use super::Shared;
use super::extract::{Path, Query, Sdp, SdpOffer, checked_name, segment};
use super::problem::Problem;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct FirstOffer {
    /// The name that other participants see.
    #[param(max_length = 100, pattern = r"^[^\x00-\x1F\x7F-\x9F]*$")]
    name: Option<String>,
    /// Learn the peer's address from its first valid packet, for one behind NAT.
    latch: Option<bool>,
    /// Offer SRTP with SDES keys. The signalling must then be encrypted.
    srtp: Option<bool>,
    /// The peer's IP address, by which a bridge that has several chooses its own.
    #[param(value_type = Option<String>)]
    peer: Option<IpAddr>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct LaterOffer {
    /// Offer the media that the peer has declined too, as for a re-INVITE without an offer.
    afresh: Option<bool>,
}

/// Adds a plain leg for a peer that makes no offer. Nothing flows until its answer is put.
#[utoipa::path(
    post, path = "/v1/conferences/{conference}/offers", tag = "legs", operation_id = "create_leg_by_offer",
    params(("conference" = String, Path), FirstOffer),
    responses(
        (status = 201, description = "The bridge's offer.", body = String, content_type = "application/sdp",
         headers(("Location" = String, description = "The path of the leg."))),
        Problem
    )
)]
pub(super) async fn create(
    State(bridge): Shared,
    Path(conference): Path<String>,
    Query(wanted): Query<FirstOffer>,
) -> Result<impl IntoResponse, Problem> {
    let applicant = Applicant::admin(checked_name(wanted.name)?, wanted.latch.unwrap_or(false));
    let mut options = OfferOptions::default();
    (options.peer, options.srtp) = (wanted.peer, wanted.srtp.unwrap_or(false));
    let (leg, offer) = bridge.join_by_offering(&conference, applicant, options).await?;
    let location = format!("/v1/conferences/{}/legs/{leg}", segment(&conference));
    Ok((StatusCode::CREATED, [(header::LOCATION, location)], Sdp(offer)))
}

/// Makes a plain leg a new offer that suits the others. Its media goes on as it is until the answer is put.
#[utoipa::path(
    post, path = "/v1/conferences/{conference}/legs/{leg}/offer", tag = "legs", operation_id = "offer_leg",
    params(("conference" = String, Path), ("leg" = String, Path), LaterOffer),
    responses((status = 200, description = "The bridge's offer.", body = String, content_type = "application/sdp"), Problem)
)]
pub(super) async fn renew(
    State(bridge): Shared,
    Path((conference, leg)): Path<(String, String)>,
    Query(wanted): Query<LaterOffer>,
) -> Result<Sdp, Problem> {
    let mut options = OfferOptions::default();
    options.afresh = wanted.afresh.unwrap_or(false);
    Ok(Sdp(bridge.offer(&conference, &leg, options).await?))
}

/// Takes a leg's answer to the bridge's last offer. It may have payload types of its own.
#[utoipa::path(
    put, path = "/v1/conferences/{conference}/legs/{leg}/answer", tag = "legs", operation_id = "answer_leg",
    params(("conference" = String, Path), ("leg" = String, Path)),
    request_body(content = String, content_type = "application/sdp"),
    responses((status = 204, description = "It is in force."), Problem)
)]
pub(super) async fn answer(
    State(bridge): Shared,
    Path((conference, leg)): Path<(String, String)>,
    SdpOffer(answer): SdpOffer,
) -> Result<StatusCode, Problem> {
    bridge.take_answer(&conference, &leg, &answer).await?;
    Ok(StatusCode::NO_CONTENT)
}
