//! What participants do with a join token: WHIP (RFC 9725), WHEP, and both at once.
//!
//! A leg's address is `/{door}/{conference}/{secret}/{leg}`. One link may be shared by a whole
//! meeting, so the token alone does not show whose leg it is; the secret does.

use std::sync::Arc;

use axum::extract::{FromRequestParts, RawPathParams, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::routing::{get, patch};
use axum::{Extension, Json, Router};
use serde::{Deserialize, Serialize};
use trestle_conference::negotiate::Rights;
use trestle_conference::view::LegView;
use trestle_wire::sdp::Description;

use super::Shared;
use super::auth::bearer;
use super::extract::{Body, Fragment, Path, Query, Sdp, checked_name, segment};
use super::ice_servers::IceServer;
use super::legs::{SlotPatch, SourcePatch};
use super::problem::Problem;
use super::{Site, events, page};
use crate::bridge::{Applicant, Bridge, Claims, Error, Proof};
use crate::random;

/// A way in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Door {
    Whip,
    Whep,
    Join,
}

impl Door {
    fn name(self) -> &'static str {
        match self {
            Self::Whip => "whip",
            Self::Whep => "whep",
            Self::Join => "join",
        }
    }

    /// What a token may do through this door.
    fn rights(self, token: Rights) -> Result<Rights, Error> {
        match self {
            Self::Whip if !token.publish => {
                Err(Error::Forbidden("the join token does not allow publishing"))
            }
            Self::Whep if !token.subscribe => {
                Err(Error::Forbidden("the join token does not allow subscribing"))
            }
            Self::Whip => Ok(Rights { subscribe: false, ..token }),
            Self::Whep => Ok(Rights { publish: false, ..token }),
            Self::Join => Ok(token),
        }
    }
}

pub(super) fn routes() -> Router<Arc<Bridge>> {
    // RFC 9725 has a GET answered with no content.
    let nothing = async || StatusCode::NO_CONTENT;
    let door = |door: Door| {
        let entrance = if door == Door::Join { get(page::index) } else { get(nothing) };
        let leg = Router::new()
            .route(
                "/",
                get(async |_: Own| StatusCode::NO_CONTENT)
                    .delete(leave)
                    .patch(patch_ice)
                    .put(renegotiate),
            )
            .route("/leg", get(show))
            .route("/events", get(listen))
            .route("/slots/{index}", patch(update_slot))
            .route("/sources/{index}", patch(update_source));
        let routes = Router::new()
            .route("/{conference}", entrance.post(join))
            .nest("/{conference}/{secret}/{leg}", leg);
        routes.layer(Extension(door))
    };
    let router = Router::new().route("/info/{conference}", get(info));
    [Door::Whip, Door::Whep, Door::Join]
        .into_iter()
        .fold(router, |router, way| router.nest(&format!("/{}", way.name()), door(way)))
}

async fn path_parameter(parts: &mut Parts, name: &str) -> Result<String, Problem> {
    let parameters = RawPathParams::from_request_parts(parts, &()).await;
    let parameters = parameters.map_err(|rejection| Problem::bad_request(rejection.body_text()))?;
    Ok(parameters.iter().filter(|(key, _)| *key == name).map(|(_, value)| value).collect())
}

fn join_token(headers: &HeaderMap) -> Result<String, Error> {
    let token = bearer(headers)
        .ok_or(Error::Unauthorized("send the join token as Authorization: Bearer TOKEN"))?;
    Ok(String::from_utf8_lossy(token).into_owned())
}

/// The bearer of a token that is good for the conference in the path.
struct Guest {
    conference: String,
    token: String,
    claims: Claims,
}

impl FromRequestParts<Arc<Bridge>> for Guest {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, bridge: &Arc<Bridge>) -> Result<Self, Problem> {
        let (conference, token) =
            (path_parameter(parts, "conference").await?, join_token(&parts.headers)?);
        Ok(Self { claims: bridge.check_token(&conference, &token)?, conference, token })
    }
}

/// The owner of the leg in the path.
struct Own {
    conference: String,
    leg: String,
}

impl FromRequestParts<Arc<Bridge>> for Own {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, bridge: &Arc<Bridge>) -> Result<Self, Problem> {
        let proof =
            Proof::new(&join_token(&parts.headers)?, &path_parameter(parts, "secret").await?);
        let (conference, leg) =
            (path_parameter(parts, "conference").await?, path_parameter(parts, "leg").await?);
        bridge.check_proof(&conference, &leg, &proof).await?;
        Ok(Self { conference, leg })
    }
}

#[derive(Serialize)]
struct Info {
    conference: String,
    name: Option<String>,
    publish: bool,
    subscribe: bool,
    expires_at: u64,
    ice_servers: Vec<IceServer>,
}

/// What a page needs to know before it makes its offer.
async fn info(
    Extension(site): Extension<Arc<Site>>,
    Guest { conference, claims, .. }: Guest,
) -> Json<Info> {
    let (Rights { publish, subscribe }, ice_servers) = (claims.rights(), site.ice_servers.issue());
    Json(Info {
        conference,
        publish,
        subscribe,
        name: claims.name,
        expires_at: claims.expires_at,
        ice_servers,
    })
}

#[derive(Deserialize)]
struct JoinOptions {
    name: Option<String>,
}

/// The ICE session is named by the bridge's ufrag.
fn entity_tag(answer: &Description) -> (HeaderName, String) {
    let ufrag =
        answer.media.iter().map(|media| media.ice.ufrag.as_str()).find(|ufrag| !ufrag.is_empty());
    (header::ETAG, format!("\"{}\"", ufrag.unwrap_or_default()))
}

async fn join(
    State(bridge): Shared,
    (Extension(site), Extension(door)): (Extension<Arc<Site>>, Extension<Door>),
    Guest { conference, token, claims }: Guest,
    Query(options): Query<JoinOptions>,
    Sdp(offer): Sdp,
) -> Result<impl IntoResponse, Problem> {
    let secret = random::hex::<16>();
    let applicant = Applicant {
        rights: door.rights(claims.rights())?,
        name: claims.name.map_or_else(|| checked_name(options.name), |name| Ok(Some(name)))?,
        latch: false,
        proof: Some(Proof::new(&token, &secret)),
        // A publisher should not be left to think that it sends what it does not (section 4.4.3).
        all_or_nothing: door == Door::Whip,
    };
    let (leg, answer) = bridge.join(&conference, &offer, applicant).await?;
    let location =
        (header::LOCATION, format!("/{}/{}/{secret}/{leg}", door.name(), segment(&conference)));
    let accepts = (HeaderName::from_static("accept-patch"), Fragment::MEDIA_TYPE.to_owned());
    let links: Vec<_> = site
        .ice_servers
        .issue()
        .iter()
        .flat_map(IceServer::links)
        .map(|link| (header::LINK, link))
        .collect();
    Ok((
        StatusCode::CREATED,
        [location, entity_tag(&answer), accepts],
        AppendHeaders(links),
        Sdp(answer),
    ))
}

async fn leave(State(bridge): Shared, own: Own) -> Result<StatusCode, Problem> {
    bridge.leave(&own.conference, &own.leg).await?;
    Ok(StatusCode::OK)
}

/// Trickled candidates, which an ICE-lite agent has no use for, or an ICE restart (section 4.3).
async fn patch_ice(
    State(bridge): Shared,
    own: Own,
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
    Ok(match bridge.patch_ice((&own.conference, &own.leg), credentials, is_current).await? {
        Some(answer) => ([entity_tag(&answer)], Fragment::of(&answer)).into_response(),
        None => StatusCode::NO_CONTENT.into_response(),
    })
}

async fn renegotiate(
    State(bridge): Shared,
    own: Own,
    Sdp(offer): Sdp,
) -> Result<impl IntoResponse, Problem> {
    let answer = bridge.renegotiate(&own.conference, &own.leg, &offer, None).await?;
    Ok(([entity_tag(&answer)], Sdp(answer)))
}

async fn show(State(bridge): Shared, own: Own) -> Result<Json<LegView>, Problem> {
    Ok(Json(bridge.leg(&own.conference, &own.leg).await?))
}

async fn listen(State(bridge): Shared, own: Own) -> Result<impl IntoResponse, Problem> {
    Ok(events::of_participant(bridge.listen(&own.conference, &own.leg).await?))
}

#[derive(Deserialize)]
struct Line {
    index: usize,
}

async fn update_slot(
    State(bridge): Shared,
    own: Own,
    Path(line): Path<Line>,
    Body(changes): Body<SlotPatch>,
) -> Result<Json<LegView>, Problem> {
    changes.apply(&bridge, (&own.conference, &own.leg), line.index).await
}

async fn update_source(
    State(bridge): Shared,
    own: Own,
    Path(line): Path<Line>,
    Body(changes): Body<SourcePatch>,
) -> Result<Json<LegView>, Problem> {
    changes.apply(&bridge, (&own.conference, &own.leg), line.index).await
}
