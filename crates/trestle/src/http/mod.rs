//! The routes of the admin port and of the participants' port.

mod auth;
mod calls;
mod conferences;
mod connections;
mod cors;
mod download;
mod drain;
mod events;
mod extract;
mod health;
mod legs;
mod nodes;
mod offers;
mod openapi;
mod page;
mod paging;
mod participants;
mod prefix;
mod problem;
mod recordings;
mod relay;
mod secrets;
mod sender_limits;
mod server;
mod sign_in;
mod tokens;
mod waiting;

use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::{DefaultBodyLimit, Request};
use axum::http::{Method, StatusCode, Uri};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router};
use trestle_record::Recordings;
use trestle_service::Bridge;
use trestle_service::cluster::Port;
use trestle_sip::Sip;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub(crate) use extract::segment;
pub(crate) use server::{ADMIN_CONNECTIONS, max_connections, serve};
pub(crate) use sign_in::{CODE_LIFETIME, console_link};

use crate::config::{Config, HttpLimits};
use crate::ice_servers::IceServers;
use crate::proxies::TrustedProxies;
use problem::Problem;
use relay::Relay;
use secrets::Secrets;

type Shared = axum::extract::State<Arc<Bridge>>;

/// How participants reach the bridge, the limits on requests to it, and who is signed in to its console.
pub(crate) struct Site {
    /// Where the participants' port is, with no slash at the end.
    url: String,
    ice_servers: IceServers,
    proxies: TrustedProxies,
    limits: HttpLimits,
    sip: Arc<Sip>,
    recordings: Arc<Recordings>,
    console_codes: Secrets,
    console_sessions: Secrets,
}

impl Site {
    pub(crate) fn new(
        url: String,
        sip: Arc<Sip>,
        recordings: Arc<Recordings>,
        config: &Config,
    ) -> Arc<Self> {
        let (ice_servers, proxies) = (config.ice_servers.clone(), config.proxies.clone());
        Arc::new(Self {
            url,
            ice_servers,
            proxies,
            limits: config.http_limits,
            sip,
            recordings,
            console_codes: Secrets::new(CODE_LIFETIME),
            console_sessions: Secrets::new(sign_in::SESSION_LIFETIME),
        })
    }

    /// A new code for a [`console_link`].
    pub(crate) fn console_code(&self) -> String {
        self.console_codes.issue(SystemTime::now()).text
    }

    /// The path of [`Self::url`]: empty, or with a slash at its start and none at its end.
    fn prefix(&self) -> &str {
        let rest = self.url.split_once("://").map_or("", |(_, rest)| rest);
        rest.find('/').map_or("", |at| &rest[at..])
    }

    /// The token is in the fragment, which browsers send to no server, so that it reaches no log.
    pub(crate) fn join_url(&self, conference: &str, token: &str) -> String {
        format!("{}/join/{}#token={token}", self.url, segment(conference))
    }
}

fn admin_routes() -> OpenApiRouter<Arc<Bridge>> {
    OpenApiRouter::new()
        .routes(routes!(conferences::create, conferences::list))
        .routes(routes!(conferences::show, conferences::update, conferences::delete))
        .routes(routes!(legs::create, legs::list))
        .routes(routes!(legs::show, legs::update, legs::renegotiate, legs::delete))
        .routes(routes!(legs::update_slot))
        .routes(routes!(legs::update_source))
        .routes(routes!(legs::key_frame))
        .routes(routes!(legs::feedback))
        .routes(routes!(offers::create))
        .routes(routes!(offers::renew))
        .routes(routes!(offers::answer))
        .routes(routes!(calls::dial))
        .routes(routes!(calls::show, calls::hang_up))
        .routes(routes!(recordings::start, recordings::list))
        .routes(routes!(recordings::show, recordings::delete))
        .routes(routes!(recordings::stop))
        .routes(routes!(recordings::file))
        .routes(routes!(tokens::create, tokens::list, tokens::revoke_all))
        .routes(routes!(tokens::revoke))
        .routes(routes!(waiting::list))
        .routes(routes!(waiting::admit, waiting::decline))
        .routes(routes!(events::of_admin))
        .routes(routes!(drain::start, drain::show, drain::cancel))
        .routes(routes!(nodes::list))
        .routes(routes!(health::healthz))
        .routes(routes!(health::readyz))
        .routes(routes!(health::metrics))
        .routes(routes!(page::console))
        .routes(routes!(page::console_asset))
        .routes(routes!(page::to_console))
        .routes(routes!(sign_in::create_code))
        .routes(routes!(sign_in::create_session, sign_in::end_session))
        .routes(routes!(sign_in::end_all))
        .routes(routes!(openapi::show))
}

fn participant_routes() -> OpenApiRouter<Arc<Bridge>> {
    participants::routes().routes(routes!(page::asset))
}

/// Everything on the admin port, with no check of the token.
pub(crate) fn admin(bridge: Arc<Bridge>, site: Arc<Site>) -> Router {
    let (router, own) = admin_routes().split_for_parts();
    let document = openapi::Document::new(own, participant_routes().into_openapi(), &site.url);
    finish(router.layer(Extension(document)), Port::Admin, bridge, site)
}

pub(crate) fn guarded(admin: Router, admin_token: String, site: Arc<Site>) -> Router {
    let guard = Arc::new(auth::Guard { admin_token, site });
    admin.layer(middleware::from_fn_with_state(guard, auth::admin))
}

/// Everything on the participants' port.
pub(crate) fn participants(bridge: Arc<Bridge>, site: Arc<Site>) -> Router {
    let router = participant_routes().routes(routes!(health::healthz)).route("/", get(page::home));
    let routes = finish(router.into(), Port::Participants, bridge, site.clone());
    prefix::optional(site.prefix(), routes.layer(middleware::from_fn(cors::allow_all)))
}

fn finish(router: Router<Arc<Bridge>>, port: Port, bridge: Arc<Bridge>, site: Arc<Site>) -> Router {
    let no_route = async |uri: Uri| {
        Problem::new(StatusCode::NOT_FOUND, format!("there is no route {}", uri.path()))
    };
    let no_method = async |method: Method, uri: Uri| {
        Problem::new(
            StatusCode::METHOD_NOT_ALLOWED,
            format!("{} does not take {method}", uri.path()),
        )
    };
    router
        .route_layer(middleware::from_fn_with_state(
            Relay { bridge: bridge.clone(), port },
            relay::to_owner,
        ))
        .fallback(no_route)
        .method_not_allowed_fallback(no_method)
        .layer(middleware::from_fn(run_to_the_end))
        .layer(DefaultBodyLimit::max(site.limits.max_body_bytes))
        .layer(Extension(site.limits))
        .layer(Extension(site))
        .with_state(bridge)
}

/// A client that hangs up would otherwise cancel its request between two steps, and leave a leg on
/// a worker that the control plane knows nothing of.
async fn run_to_the_end(request: Request, next: Next) -> Response {
    tokio::spawn(next.run(request)).await.unwrap_or_else(|_| {
        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the request failed; see the log")
            .into_response()
    })
}
