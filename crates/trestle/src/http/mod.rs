//! The routes of the admin port and of the participants' port.

mod auth;
mod conferences;
mod cors;
mod events;
mod extract;
mod health;
mod ice_servers;
mod legs;
mod page;
mod paging;
mod participants;
mod problem;
mod server;
mod tokens;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Request};
use axum::http::{Method, StatusCode, Uri};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router};
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub(crate) use extract::segment;
pub(crate) use ice_servers::{IceServers, Login};
pub(crate) use server::{max_connections, serve};

use crate::bridge::Bridge;
use problem::Problem;

/// Twice what a browser offers for the most m-lines that a leg can have.
const MAX_BODY: usize = 1 << 20;

type Shared = axum::extract::State<Arc<Bridge>>;

/// What participants are told of the way to the bridge.
pub(crate) struct Site {
    /// Where the participants' port is, with no slash at the end.
    pub(crate) url: String,
    pub(crate) ice_servers: IceServers,
}

impl Site {
    /// The token is in the fragment, which browsers send to no server, so that it reaches no log.
    pub(crate) fn join_url(&self, conference: &str, token: &str) -> String {
        format!("{}/join/{}#token={token}", self.url, segment(conference))
    }
}

#[derive(OpenApi)]
#[openapi(
    info(title = "Trestle", description = "The admin API of a conference bridge. Rates are in bit/s."),
    components(schemas(Problem)),
    security(("admin_token" = []))
)]
struct Api;

/// Everything on the admin port.
pub(crate) fn admin(bridge: Arc<Bridge>, site: Arc<Site>, token: String) -> Router {
    let (router, mut api) = OpenApiRouter::with_openapi(Api::openapi())
        .routes(routes!(conferences::create, conferences::list))
        .routes(routes!(conferences::show, conferences::update, conferences::delete))
        .routes(routes!(legs::create, legs::list))
        .routes(routes!(legs::show, legs::update, legs::renegotiate, legs::delete))
        .routes(routes!(legs::update_slot))
        .routes(routes!(legs::update_source))
        .routes(routes!(legs::key_frame))
        .routes(routes!(legs::feedback))
        .routes(routes!(page::console))
        .routes(routes!(page::console_asset))
        .routes(routes!(tokens::create))
        .routes(routes!(events::of_admin))
        .routes(routes!(health::healthz))
        .routes(routes!(health::readyz))
        .routes(routes!(health::metrics))
        .split_for_parts();
    api.info.license = None;
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    api.components.get_or_insert_default().add_security_scheme("admin_token", bearer);
    let router = router.route("/openapi.json", get(async move || Json(api)));
    finish(router, bridge, site)
        .layer(middleware::from_fn_with_state(Arc::from(token), auth::admin))
}

/// Everything on the participants' port.
pub(crate) fn participants(bridge: Arc<Bridge>, site: Arc<Site>) -> Router {
    let router = participants::routes()
        .route("/assets/{*name}", get(page::asset))
        .route("/healthz", get(health::healthz));
    finish(router, bridge, site).layer(middleware::from_fn(cors::allow_all))
}

fn finish(router: Router<Arc<Bridge>>, bridge: Arc<Bridge>, site: Arc<Site>) -> Router {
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
        .fallback(no_route)
        .method_not_allowed_fallback(no_method)
        .layer(middleware::from_fn(run_to_the_end))
        .layer(DefaultBodyLimit::max(MAX_BODY))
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
