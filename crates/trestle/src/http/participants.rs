//! What participants do with a join token: WHIP (RFC 9725), WHEP, and both at once.
//!
//! A leg's address is `/{door}/{conference}/{secret}/{leg}`. One link may be shared by a whole
//! meeting, so the token alone does not show whose leg it is; the secret does.

use std::sync::Arc;

use axum::extract::{FromRequestParts, OriginalUri, RawPathParams, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, Request, StatusCode, header};
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use trestle_conference::negotiate::Rights;
use trestle_conference::view::LegView;
use trestle_wire::sdp::Description;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Shared;
use super::auth::bearer;
use super::extract::{Body, Fragment, Path, Query, Sdp, checked_name, segment};
use super::ice_servers::IceServer;
use super::legs::{SlotPatch, SourcePatch};
use super::problem::Problem;
use super::{Site, events, page};
use crate::bridge::{Applicant, Bridge, Claims, Error, Event, OfferText, Proof};
use crate::cluster::{Forwarded, Port};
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

pub(super) fn routes() -> OpenApiRouter<Arc<Bridge>> {
    let door = |door: Door| {
        OpenApiRouter::new()
            .routes(routes!(entrance, join))
            .routes(routes!(probe, leave, patch_ice, renegotiate))
            .routes(routes!(show))
            .routes(routes!(listen))
            .routes(routes!(update_slot))
            .routes(routes!(update_source))
            .layer(Extension(door))
    };
    [Door::Whip, Door::Whep, Door::Join]
        .into_iter()
        .fold(OpenApiRouter::new().routes(routes!(info)), |router, way| {
            router.nest(&format!("/{}", way.name()), door(way))
        })
}

/// Under `/join`, the call page. The other doors have no content (RFC 9725 section 4.1).
#[utoipa::path(
    get, path = "/{conference}", security(), params(("conference" = String, Path)),
    responses(
        (status = 200, description = "The call page.", body = String, content_type = "text/html"),
        (status = 204, description = "Nothing."),
        Problem
    )
)]
async fn entrance(
    State(bridge): Shared,
    Extension(door): Extension<Door>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    if door == Door::Join {
        page::index(&bridge.urls(), &headers)
    } else {
        Ok(StatusCode::NO_CONTENT.into_response())
    }
}

/// Whether the leg is still there.
#[utoipa::path(get, path = "/{conference}/{secret}/{leg}", params(Own, ("secret" = String, Path)), responses((status = 204, description = "It is."), Problem))]
async fn probe(_: Own) -> StatusCode {
    StatusCode::NO_CONTENT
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
#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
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

#[derive(Serialize, ToSchema)]
struct Info {
    conference: String,
    name: Option<String>,
    publish: bool,
    subscribe: bool,
    expires_at: u64,
    ice_servers: Vec<IceServer>,
    /// Where else the cluster answers, should this address fail.
    urls: Vec<String>,
}

/// What a page needs to know before it makes its offer.
#[utoipa::path(
    get, path = "/info/{conference}", params(("conference" = String, Path)),
    responses((status = 200, description = "What the token allows.", body = Info), Problem)
)]
async fn info(
    State(bridge): Shared,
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
        urls: bridge.urls(),
    })
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct JoinOptions {
    /// The name that the others see, unless the token has one.
    #[param(max_length = 100, pattern = r"^[^\x00-\x1F\x7F-\x9F]*$")]
    name: Option<String>,
}

/// The ICE session is named by the bridge's ufrag.
fn entity_tag(answer: &Description) -> (HeaderName, String) {
    let ufrag =
        answer.media.iter().map(|media| media.ice.ufrag.as_str()).find(|ufrag| !ufrag.is_empty());
    (header::ETAG, format!("\"{}\"", ufrag.unwrap_or_default()))
}

/// Makes a leg of a WebRTC offer: under `/whip` to send, under `/whep` to receive, and under `/join` both.
#[utoipa::path(
    post, path = "/{conference}", params(("conference" = String, Path), JoinOptions),
    request_body(content = String, content_type = "application/sdp"),
    responses(
        (status = 201, description = "The answer.", body = String, content_type = "application/sdp",
         headers(("Location" = String, description = "The address of the leg."))),
        Problem
    )
)]
async fn join(
    State(bridge): Shared,
    (Extension(site), Extension(door)): (Extension<Arc<Site>>, Extension<Door>),
    (guest, Query(options)): (Guest, Query<JoinOptions>),
    (OriginalUri(uri), forwarded): (OriginalUri, Option<Extension<Forwarded>>),
    offer: OfferText,
) -> Result<Response, Problem> {
    let here =
        async || join_here(&bridge, (&site, door), &guest, options.name.clone(), &offer).await;
    let Some(cluster) = bridge.cluster.as_ref().filter(|_| forwarded.is_none()) else {
        return here().await;
    };
    let mut refusal = None;
    for node in bridge.nodes_for(&guest.conference).await? {
        let answer = match node {
            None => here().await,
            Some(node) => {
                let request = Request::post(&uri).header(header::CONTENT_TYPE, "application/sdp");
                let request =
                    request.header(header::AUTHORIZATION, format!("Bearer {}", guest.token));
                let request = request
                    .body(offer.text.clone().into())
                    .map_err(|error| Problem::bad_request(error.to_string()))?;
                cluster.call(&node, Port::Participants, request).await.map_err(Problem::from)
            }
        };
        let answer = answer.into_response();
        if answer.status() != StatusCode::SERVICE_UNAVAILABLE {
            return Ok(answer);
        }
        refusal.get_or_insert(answer);
    }
    Ok(refusal.unwrap_or_else(|| StatusCode::SERVICE_UNAVAILABLE.into_response()))
}

async fn join_here(
    bridge: &Bridge,
    (site, door): (&Site, Door),
    Guest { conference, token, claims }: &Guest,
    name: Option<String>,
    offer: &OfferText,
) -> Result<Response, Problem> {
    let secret = random::hex::<16>();
    let applicant = Applicant {
        rights: door.rights(claims.rights())?,
        name: claims.name.clone().map_or_else(|| checked_name(name), |name| Ok(Some(name)))?,
        latch: false,
        proof: Some(Proof::new(token, &secret)),
        // A publisher should not be left to think that it sends what it does not (section 4.4.3).
        all_or_nothing: door == Door::Whip,
    };
    let (leg, answer) = bridge.join(conference, offer, applicant).await?;
    let path = format!("{}/{}/{}/{secret}/{leg}", site.prefix(), door.name(), segment(conference));
    let location = (header::LOCATION, path);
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
    )
        .into_response())
}

/// Ends the leg.
#[utoipa::path(
    delete, path = "/{conference}/{secret}/{leg}", params(Own, ("secret" = String, Path)),
    responses((status = 200, description = "It has ended."), Problem)
)]
async fn leave(State(bridge): Shared, own: Own) -> Result<StatusCode, Problem> {
    bridge.leave(&own.conference, &own.leg).await?;
    Ok(StatusCode::OK)
}

/// Trickled candidates, which an ICE-lite agent has no use for, or an ICE restart (section 4.3).
#[utoipa::path(
    patch, path = "/{conference}/{secret}/{leg}", params(Own, ("secret" = String, Path), ("If-Match" = String, Header)),
    request_body(content = String, content_type = "application/trickle-ice-sdpfrag"),
    responses(
        (status = 200, description = "New credentials.", body = String, content_type = "application/trickle-ice-sdpfrag"),
        (status = 204, description = "ICE goes on as it was."),
        Problem
    )
)]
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

/// Answers a new offer.
#[utoipa::path(
    put, path = "/{conference}/{secret}/{leg}", params(Own, ("secret" = String, Path)),
    request_body(content = String, content_type = "application/sdp"),
    responses((status = 200, description = "The answer.", body = String, content_type = "application/sdp"), Problem)
)]
async fn renegotiate(
    State(bridge): Shared,
    own: Own,
    offer: OfferText,
) -> Result<impl IntoResponse, Problem> {
    bridge.charge_change(&own.conference, &own.leg).await?;
    let answer = bridge.renegotiate(&own.conference, &own.leg, &offer, None).await?;
    Ok(([entity_tag(&answer)], Sdp(answer)))
}

/// Shows the leg and its statistics.
#[utoipa::path(
    get, path = "/{conference}/{secret}/{leg}/leg", params(Own, ("secret" = String, Path)),
    responses((status = 200, description = "The leg.", body = LegView), Problem)
)]
async fn show(State(bridge): Shared, own: Own) -> Result<Json<LegView>, Problem> {
    Ok(Json(bridge.leg(&own.conference, &own.leg).await?))
}

/// Streams the conference's events, beginning with its `state`.
#[utoipa::path(
    get, path = "/{conference}/{secret}/{leg}/events", params(Own, ("secret" = String, Path)),
    responses((status = 200, description = "The events.", body = Event, content_type = "text/event-stream"), Problem)
)]
async fn listen(State(bridge): Shared, own: Own) -> Result<impl IntoResponse, Problem> {
    Ok(events::of_participant(bridge.listen(&own.conference, &own.leg).await?))
}

#[derive(Deserialize)]
struct Line {
    index: usize,
}

/// Pins a source to a slot, or caps that slot.
#[utoipa::path(
    patch, path = "/{conference}/{secret}/{leg}/slots/{index}", params(Own, ("secret" = String, Path), ("index" = usize, Path)),
    request_body = Option<SlotPatch>,
    responses((status = 200, description = "The leg as it now is.", body = LegView), Problem)
)]
async fn update_slot(
    State(bridge): Shared,
    own: Own,
    Path(line): Path<Line>,
    Body(changes): Body<SlotPatch>,
) -> Result<Json<LegView>, Problem> {
    changes.apply(&bridge, (&own.conference, &own.leg), line.index).await
}

/// Mutes or unmutes a source.
#[utoipa::path(
    patch, path = "/{conference}/{secret}/{leg}/sources/{index}", params(Own, ("secret" = String, Path), ("index" = usize, Path)),
    request_body = SourcePatch,
    responses((status = 200, description = "The leg as it now is.", body = LegView), Problem)
)]
async fn update_source(
    State(bridge): Shared,
    own: Own,
    Path(line): Path<Line>,
    Body(changes): Body<SourcePatch>,
) -> Result<Json<LegView>, Problem> {
    bridge.charge_change(&own.conference, &own.leg).await?;
    changes.apply(&bridge, (&own.conference, &own.leg), line.index).await
}
