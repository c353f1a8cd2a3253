//! What a participant says to the others: chat, a raised hand, and invitations.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::credentials::OwnLeg;
use crate::http::extract::Body;
use crate::http::problem::Problem;
use crate::http::{Shared, Site};

/// Room for a pasted paragraph or a long link.
const MAX_CHAT_CHARS: usize = 2000;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Chat {
    /// Control characters other than tabs and line feeds are dropped.
    #[schema(min_length = 1, max_length = 2000)]
    text: String,
}

/// Sends text to the others, and to its author, as a `chat` event. It is not kept.
#[utoipa::path(
    post, path = "/{conference}/{secret}/{leg}/chat", params(OwnLeg, ("secret" = String, Path)), request_body = Chat,
    responses((status = 204, description = "It is sent."), Problem)
)]
pub(super) async fn chat(
    State(bridge): Shared,
    own: OwnLeg,
    Body(Chat { mut text }): Body<Chat>,
) -> Result<StatusCode, Problem> {
    text.retain(|c| !c.is_control() || "\t\n".contains(c));
    if text.trim().is_empty() || text.chars().count() > MAX_CHAT_CHARS {
        return Err(Problem::bad_request(format!(
            "text: expected 1 to {MAX_CHAT_CHARS} characters"
        )));
    }
    bridge.chat(&own.conference, &own.leg, text).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Hand {
    raised: bool,
}

/// Raises or lowers its hand.
#[utoipa::path(
    put, path = "/{conference}/{secret}/{leg}/hand", params(OwnLeg, ("secret" = String, Path)), request_body = Hand,
    responses((status = 204, description = "It is done."), Problem)
)]
pub(super) async fn hand(
    State(bridge): Shared,
    own: OwnLeg,
    Body(Hand { raised }): Body<Hand>,
) -> Result<StatusCode, Problem> {
    bridge.limit_changes(&own.conference, &own.leg).await?;
    bridge.set_hand(&own.conference, &own.leg, raised).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Serialize, ToSchema)]
pub(super) struct Invite {
    /// It has no host's rights, and ends with the inviter's token. Null for a member whose token has a name or
    /// `max_legs`, and once that token has expired.
    join_url: Option<String>,
    /// In seconds since 1970.
    expires_at: Option<u64>,
    /// What a SIP caller dials, if the conference takes calls.
    sip: Option<String>,
    /// Only with `sip`, and a `join_url` that may send and receive.
    passcode: Option<String>,
}

/// What this participant can give to somebody who is to join.
#[utoipa::path(
    post, path = "/{conference}/{secret}/{leg}/invite", params(OwnLeg, ("secret" = String, Path)),
    responses((status = 200, description = "The link and the SIP address.", body = Invite), Problem)
)]
pub(super) async fn invite(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    own: OwnLeg,
) -> Result<Json<Invite>, Problem> {
    let OwnLeg { conference, leg } = &own;
    bridge.limit_changes(conference, leg).await?;
    let (invitation, dial_in) =
        (bridge.invitation(conference, leg).await?, bridge.conference(conference)?.dial_in());
    let url = site.url.parse::<Uri>().unwrap_or_default();
    let sip =
        site.sip.uri_of(conference, url.host().unwrap_or("localhost")).filter(|_| dial_in.open);
    // A caller sends and receives, so the passcode would give more than a lesser link does.
    let may_have_passcode =
        sip.is_some() && invitation.as_ref().is_some_and(|it| it.has_all_rights);
    Ok(Json(Invite {
        join_url: invitation.as_ref().map(|it| site.join_url(conference, &it.token)),
        expires_at: invitation.map(|it| it.expires_at),
        passcode: dial_in.passcode.filter(|_| may_have_passcode).map(String::from),
        sip,
    }))
}
