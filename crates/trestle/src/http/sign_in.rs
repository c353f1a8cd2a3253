//! Signs in to the console by a link. Its code is exchanged once for a session, and neither is the admin token.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Site;
use super::auth::bearer;
use super::extract::Body;
use super::problem::Problem;
use super::secrets::Secret;

/// A link stays in a terminal's scrollback and a browser's history, so it must soon be worthless.
pub(crate) const CODE_LIFETIME: Duration = Duration::from_secs(600);

/// A working day.
pub(super) const SESSION_LIFETIME: Duration = Duration::from_secs(12 * 3600);

/// The code is in the fragment, so that it reaches no log, and a preview of the link does not use it up.
pub(crate) fn console_link(admin: SocketAddr, code: &str) -> String {
    format!("http://{admin}/console#code={code}")
}

#[derive(Serialize, ToSchema)]
struct ConsoleCode {
    /// For the link `/console#code=CODE`, on this node.
    code: String,
    /// In seconds since 1970.
    expires_at: u64,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewConsoleSession {
    code: String,
}

#[derive(Serialize, ToSchema)]
struct ConsoleSession {
    /// A bearer token for `/v1/conferences` and all below it, and for reading `/v1/nodes` and `/v1/drain`.
    token: String,
    /// In seconds since 1970.
    expires_at: u64,
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

fn created(secret: impl Serialize) -> impl IntoResponse {
    (StatusCode::CREATED, [(header::CACHE_CONTROL, "no-store")], Json(secret))
}

/// Makes a code that signs in to the console once, within ten minutes.
#[utoipa::path(
    post, path = "/v1/console/codes", tag = "console", operation_id = "create_console_code",
    responses((status = 201, description = "The code.", body = ConsoleCode), Problem)
)]
pub(super) async fn create_code(Extension(site): Extension<Arc<Site>>) -> impl IntoResponse {
    let Secret { text, expires } = site.console_codes.issue(SystemTime::now());
    created(ConsoleCode { code: text, expires_at: seconds(expires) })
}

/// Exchanges a code for a session of twelve hours.
#[utoipa::path(
    post, path = "/console/session", tag = "console", operation_id = "create_console_session", security(),
    request_body = NewConsoleSession,
    responses((status = 201, description = "The session.", body = ConsoleSession), Problem)
)]
pub(super) async fn create_session(
    Extension(site): Extension<Arc<Site>>,
    Body(new): Body<NewConsoleSession>,
) -> Result<impl IntoResponse, Problem> {
    let now = SystemTime::now();
    if !site.console_codes.take(new.code.as_bytes(), now) {
        let why = "the code has been used or has expired; `trestle console link` prints another";
        return Err(Problem::new(StatusCode::UNAUTHORIZED, why));
    }
    let Secret { text, expires } = site.console_sessions.issue(now);
    Ok(created(ConsoleSession { token: text, expires_at: seconds(expires) }))
}

/// Ends the session whose token is the bearer, if there is one.
#[utoipa::path(
    delete, path = "/console/session", tag = "console", operation_id = "end_console_session", security(),
    responses((status = 204, description = "It has ended."))
)]
pub(super) async fn end_session(
    Extension(site): Extension<Arc<Site>>,
    headers: HeaderMap,
) -> StatusCode {
    site.console_sessions.take(bearer(&headers).unwrap_or_default(), SystemTime::now());
    StatusCode::NO_CONTENT
}

/// Ends all of this node's sessions, and voids its codes.
#[utoipa::path(
    delete, path = "/v1/console/sessions", tag = "console", operation_id = "end_console_sessions",
    responses((status = 204, description = "They have ended."), Problem)
)]
pub(super) async fn end_all(Extension(site): Extension<Arc<Site>>) -> StatusCode {
    site.console_codes.clear();
    site.console_sessions.clear();
    StatusCode::NO_CONTENT
}
