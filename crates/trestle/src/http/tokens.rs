//! `/v1/conferences/{conference}/tokens`

use std::num::NonZeroU32;
use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::response::Response;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use trestle_conference::negotiate::Rights;
use trestle_service::{Claims, ListedToken, Role};
use utoipa::ToSchema;

use super::extract::{Body, Path, Query, checked_name};
use super::paging::Paging;
use super::problem::Problem;
use super::{Shared, Site};

const DEFAULT_TTL_SECONDS: u32 = 3600;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewToken {
    /// The name of whoever uses it. If left out, they choose their own.
    #[schema(max_length = 100, pattern = r"^[^\x00-\x1F\x7F-\x9F]*$")]
    name: Option<String>,
    /// The default is `member`.
    role: Option<Role>,
    /// How many legs it may have at once. The default is no limit, since a whole meeting may share it.
    #[schema(value_type = Option<u32>, minimum = 1)]
    max_legs: Option<NonZeroU32>,
    /// It may send. The default is true, but for an `audience`.
    publish: Option<bool>,
    /// It may receive. The default is true.
    subscribe: Option<bool>,
    /// How long it can be used to join. The default is 3600.
    #[schema(minimum = 1)]
    ttl_seconds: Option<u32>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Token {
    /// Names it for revoking.
    id: String,
    /// The bearer token for `/join`, `/whip` and `/whep`.
    token: String,
    /// The call page, with the token in its fragment.
    join_url: String,
    /// In seconds since 1970.
    expires_at: u64,
    role: Role,
    max_legs: Option<u32>,
}

/// A join token, without its secret.
#[derive(Serialize, ToSchema)]
struct TokenInfo {
    /// Names it for revoking, and in a leg's `token`.
    id: String,
    /// The name of whoever uses it.
    name: Option<String>,
    role: Role,
    publish: bool,
    subscribe: bool,
    /// How many legs it may have at once.
    max_legs: Option<u32>,
    /// In seconds since 1970.
    expires_at: u64,
    /// The id of the host's token that it is the invitation of, and is revoked with. Left out for any other.
    #[serde(skip_serializing_if = "Option::is_none")]
    invited_by: Option<String>,
    /// How many legs it has.
    legs: usize,
}

impl From<ListedToken> for TokenInfo {
    fn from(ListedToken { claims, legs, .. }: ListedToken) -> Self {
        let Rights { publish, subscribe } = claims.rights();
        let Claims { id, name, role, max_legs, expires_at, invited_by, .. } = claims;
        let max_legs = max_legs.map(NonZeroU32::get);
        Self { id, name, role, publish, subscribe, max_legs, expires_at, invited_by, legs }
    }
}

/// Lists the join tokens that can be used or still have legs, by id.
#[utoipa::path(
    get, path = "/v1/conferences/{conference}/tokens", tag = "conferences", operation_id = "list_tokens",
    params(("conference" = String, Path), Paging),
    responses(
        (status = 200, description = "The tokens.", body = [TokenInfo],
         headers(("Link" = String, description = "The next page, if there is one."))),
        Problem
    )
)]
pub(super) async fn list(
    State(bridge): Shared,
    Path(conference): Path<String>,
    uri: Uri,
    Query(paging): Query<Paging>,
) -> Result<Response, Problem> {
    let mut all = bridge.list_tokens(&conference).await?;
    let next = paging.cut(&mut all, |token| token.claims.id.clone());
    Ok(paging.respond(&uri, all.into_iter().map(TokenInfo::from).collect(), next))
}

/// Makes a join token. It can be used any number of times until it expires.
#[utoipa::path(
    post, path = "/v1/conferences/{conference}/tokens", tag = "conferences", operation_id = "create_token",
    params(("conference" = String, Path)), request_body = Option<NewToken>,
    responses((status = 201, description = "The token.", body = Token), Problem)
)]
pub(super) async fn create(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    Path(conference): Path<String>,
    Body(new): Body<NewToken>,
) -> Result<(StatusCode, Json<Token>), Problem> {
    let role = new.role.unwrap_or_default();
    let publish = new.publish.unwrap_or(role != Role::Audience);
    let rights = Rights { publish, subscribe: new.subscribe.unwrap_or(true) };
    if role == Role::Audience && (rights.publish || !rights.subscribe) {
        return Err(Problem::bad_request(
            "role: an audience only receives; leave out publish and subscribe",
        ));
    }
    if !rights.publish && !rights.subscribe {
        return Err(Problem::bad_request("publish, subscribe: at least one must be true"));
    }
    if new.ttl_seconds == Some(0) {
        return Err(Problem::bad_request("ttl_seconds: expected at least 1"));
    }
    let mut claims = Claims::new(
        conference.clone(),
        checked_name(new.name)?,
        rights,
        new.ttl_seconds.unwrap_or(DEFAULT_TTL_SECONDS),
    );
    (claims.role, claims.max_legs) = (role, new.max_legs);
    let token = bridge.issue_token(&claims)?;
    let (join_url, max_legs) = (site.join_url(&conference, &token), new.max_legs.map(u32::from));
    let Claims { id, expires_at, .. } = claims;
    Ok((StatusCode::CREATED, Json(Token { id, token, join_url, expires_at, role, max_legs })))
}

/// Revokes one join token, and ends the legs that joined with it.
#[utoipa::path(
    delete, path = "/v1/conferences/{conference}/tokens/{id}", tag = "conferences", operation_id = "revoke_token",
    params(("conference" = String, Path), ("id" = String, Path, pattern = "^[0-9a-f]{12}$", description = "The token's `id`.")),
    responses((status = 204, description = "It is revoked."), Problem)
)]
pub(super) async fn revoke(
    State(bridge): Shared,
    Path((conference, id)): Path<(String, String)>,
) -> Result<StatusCode, Problem> {
    if id.len() != 12 || !id.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f')) {
        return Err(Problem::bad_request(
            "expected the token's id, which is 12 hexadecimal digits",
        ));
    }
    bridge.revoke(&conference, Some(&id)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Revokes every join token made so far, and ends the legs that joined with them.
#[utoipa::path(
    delete, path = "/v1/conferences/{conference}/tokens", tag = "conferences", operation_id = "revoke_tokens",
    params(("conference" = String, Path)),
    responses((status = 204, description = "They are revoked."), Problem)
)]
pub(super) async fn revoke_all(
    State(bridge): Shared,
    Path(conference): Path<String>,
) -> Result<StatusCode, Problem> {
    bridge.revoke(&conference, None).await?;
    Ok(StatusCode::NO_CONTENT)
}
