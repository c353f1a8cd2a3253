//! What a participant does before it has a leg: load the call page, read its token, wait to be admitted, and
//! make an offer.

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequestParts, OriginalUri, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, Request, StatusCode, Uri, header};
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::{Extension, Json, RequestPartsExt};
use serde::{Deserialize, Serialize};
use trestle_conference::negotiate::Rights;
use trestle_service::cluster::{Forwarded, Port};
use trestle_service::{Applicant, Bridge, Event, Proof, Role, random};
use utoipa::{IntoParams, ToSchema};

use super::credentials::TokenHolder;
use super::endpoint::Endpoint;
use super::leg::entity_tag;
use crate::http::connections::Peer;
use crate::http::extract::{Fragment, OfferText, Query, Sdp, checked_name, segment};
use crate::http::problem::Problem;
use crate::http::{Shared, Site, events, page, relay};
use crate::ice_servers::IceServer;
use crate::proxies::{FORWARDED_FOR, forwarded_for};

const TICKET: HeaderName = HeaderName::from_static("trestle-ticket");

/// Under `/join`, the call page. The other doors have no content (RFC 9725 section 4.1).
#[utoipa::path(
    get, path = "/{conference}", security(), params(("conference" = String, Path)),
    responses(
        (status = 200, description = "The call page.", body = String, content_type = "text/html"),
        (status = 204, description = "Nothing."),
        Problem
    )
)]
pub(super) async fn entrance(
    State(bridge): Shared,
    Extension(endpoint): Extension<Endpoint>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    if endpoint == Endpoint::Join {
        page::index(&bridge.urls(), &headers)
    } else {
        Ok(StatusCode::NO_CONTENT.into_response())
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct Info {
    conference: String,
    name: Option<String>,
    role: Role,
    publish: bool,
    subscribe: bool,
    expires_at: u64,
    ice_servers: Vec<IceServer>,
    /// Where else the cluster answers, should this address fail.
    urls: Vec<String>,
    /// The conference's video codecs, best first. A page may offer fallbacks in them.
    video_codecs: Vec<&'static str>,
    /// Newcomers have to wait for a host.
    locked: bool,
    /// Whether the token may chat.
    chat: bool,
    /// Whether it is a host's, and there is anything that hosts may dial.
    can_dial: bool,
    /// The token is a host's, and the bridge has a `recording_dir`.
    can_record: bool,
    /// It is being recorded, which a page should say before anyone joins.
    recorded: bool,
}

/// What a page needs to know before it makes its offer.
#[utoipa::path(
    get, path = "/info/{conference}", params(("conference" = String, Path)),
    responses((status = 200, description = "What the token allows.", body = Info), Problem)
)]
pub(super) async fn info(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    TokenHolder { conference, claims, .. }: TokenHolder,
) -> Result<Json<Info>, Problem> {
    let Rights { publish, subscribe } = claims.rights();
    let settings = bridge.conference(&conference)?.summary().await?.settings;
    Ok(Json(Info {
        can_record: claims.role == Role::Host && site.recordings.is_on(),
        recorded: bridge.is_recorded(&conference).await?,
        video_codecs: settings.video_codecs.names(),
        locked: settings.house_rules.locked,
        chat: claims.may_chat(settings.house_rules),
        can_dial: claims.role == Role::Host && site.sip.hosts_may_dial(),
        conference,
        publish,
        subscribe,
        name: claims.name,
        role: claims.role,
        expires_at: claims.expires_at,
        ice_servers: site.ice_servers.issue(),
        urls: bridge.urls(),
    }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct JoinOptions {
    /// The name that the others see, unless the token has one.
    #[param(max_length = 100, pattern = r"^[^\x00-\x1F\x7F-\x9F]*$")]
    name: Option<String>,
}

/// A request to join, apart from its offer.
pub(super) struct JoinRequest {
    holder: TokenHolder,
    name: Option<String>,
    ticket: Option<String>,
    uri: Uri,
    /// Unknown if a node of an earlier release has passed the request on.
    client: Option<IpAddr>,
    is_forwarded: bool,
}

impl FromRequestParts<Arc<Bridge>> for JoinRequest {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, bridge: &Arc<Bridge>) -> Result<Self, Problem> {
        let holder = parts.extract_with_state(bridge).await?;
        let Query(JoinOptions { name }) = parts.extract().await?;
        let Ok(OriginalUri(uri)) = parts.extract().await;
        let is_forwarded = parts.extensions.get::<Forwarded>().is_some();
        let client = match parts.extensions.get::<Peer>().zip(parts.extensions.get::<Arc<Site>>()) {
            Some((Peer(peer), site)) => Some(site.proxies.client(*peer, &parts.headers)),
            None => forwarded_for(&parts.headers).next().flatten().filter(|_| is_forwarded),
        };
        let ticket =
            parts.headers.get(TICKET).and_then(|value| Some(value.to_str().ok()?.to_owned()));
        Ok(Self { holder, name, ticket, uri, client, is_forwarded })
    }
}

impl JoinRequest {
    /// `secret` is that in the URL of its leg.
    fn applicant(&self, rights: Rights, secret: &str) -> Result<Applicant, Problem> {
        let TokenHolder { token, claims, .. } = &self.holder;
        let name = match &claims.name {
            Some(name) => Some(name.clone()),
            None => checked_name(self.name.clone())?,
        };
        let mut applicant = Applicant::participant(name, rights, Proof::new(token, secret));
        applicant.address = self.client;
        Ok(applicant)
    }

    async fn answer_here(
        &self,
        bridge: &Bridge,
        site: &Site,
        endpoint: Endpoint,
        offer: &OfferText,
        may_displace: bool,
    ) -> Result<Response, Problem> {
        let (TokenHolder { conference, claims, .. }, secret) = (&self.holder, random::hex::<16>());
        let mut applicant = self.applicant(endpoint.rights(claims.rights())?, &secret)?;
        // A node of protocol 1 passes no ticket on, and a new one would take the place of the client's.
        let has_ticket = self.ticket.is_some() || !self.is_forwarded;
        let ticket =
            has_ticket.then(|| bridge.ticket(claims, self.ticket.as_deref())).transpose()?;
        (applicant.ticket, applicant.may_displace) = (ticket.clone(), may_displace);
        // A publisher should not be left to think that it sends what it does not (RFC 9725 section 4.4.3).
        applicant.all_or_nothing = endpoint == Endpoint::Whip;
        bridge.check_admits(conference, &applicant).await?;
        let (leg, answer) = bridge.join(conference, &offer.parse()?, applicant).await?;

        let (prefix, endpoint) = (site.prefix(), endpoint.name());
        let headers = [
            (
                header::LOCATION,
                format!("{prefix}/{endpoint}/{}/{secret}/{leg}", segment(conference)),
            ),
            entity_tag(&answer),
            (HeaderName::from_static("accept-patch"), Fragment::MEDIA_TYPE.to_owned()),
        ];
        let servers = site.ice_servers.issue();
        let links = servers.iter().flat_map(IceServer::links).map(|link| (header::LINK, link));
        let more = AppendHeaders(links.chain(ticket.map(|ticket| (TICKET, ticket.to_string()))));
        Ok((StatusCode::CREATED, headers, more, Sdp(answer)).into_response())
    }

    fn for_another_node(&self, offer: &OfferText) -> Result<Request<Body>, Problem> {
        Request::post(&self.uri)
            .header(header::CONTENT_TYPE, "application/sdp")
            .header(header::AUTHORIZATION, format!("Bearer {}", self.holder.token))
            .header(FORWARDED_FOR, self.client.map(|ip| ip.to_string()).unwrap_or_default())
            .header(TICKET, self.ticket.as_deref().unwrap_or_default())
            .body(offer.as_str().to_owned().into())
            .map_err(|error| Problem::bad_request(error.to_string()))
    }
}

/// Waits to be admitted, after a join has got 423. The events end with `admitted` and a ticket for the next join,
/// or with `declined`. If they end with neither, try the join again.
#[utoipa::path(
    post, path = "/wait/{conference}", params(("conference" = String, Path), JoinOptions),
    responses((status = 200, description = "The events.", body = Event, content_type = "text/event-stream"), Problem)
)]
pub(super) async fn wait(State(bridge): Shared, request: JoinRequest) -> Result<Response, Problem> {
    let applicant = request.applicant(request.holder.claims.rights(), "")?;
    Ok(events::from_queue(bridge.wait(&request.holder.conference, applicant).await?))
}

/// Makes a leg of a WebRTC offer: under `/whip` to send, under `/whep` to receive, and under `/join` both.
#[utoipa::path(
    post, path = "/{conference}", params(
        ("conference" = String, Path), JoinOptions,
        ("Trestle-Ticket" = Option<String>, Header, description = "The ticket of an earlier join with this token.")
    ),
    request_body(content = String, content_type = "application/sdp"),
    responses(
        (status = 201, description = "The answer.", body = String, content_type = "application/sdp",
         headers(
            ("Location" = String, description = "The address of the leg."),
            ("Trestle-Ticket" = String, description = "Names this person in a later join.")
         )),
        Problem
    )
)]
pub(super) async fn join(
    State(bridge): Shared,
    Extension(site): Extension<Arc<Site>>,
    Extension(endpoint): Extension<Endpoint>,
    request: JoinRequest,
    offer: OfferText,
) -> Result<Response, Problem> {
    let here = async |may_displace| {
        request.answer_here(&bridge, &site, endpoint, &offer, may_displace).await
    };
    let Some(cluster) = bridge.cluster().filter(|_| !request.is_forwarded) else {
        return here(!request.is_forwarded).await;
    };
    for node in bridge.nodes_for(&request.holder.conference).await? {
        let answer = match node {
            None => here(false).await,
            Some(node) => {
                let request = request.for_another_node(&offer)?;
                relay::call(cluster, &node, Port::Participants, request).await
            }
        };
        let answer = answer.into_response();
        if answer.status() != StatusCode::SERVICE_UNAVAILABLE {
            return Ok(answer);
        }
    }
    // Nobody gives way while any node has room.
    here(true).await
}
