//! Bearer authentication (RFC 6750).

use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use subtle::ConstantTimeEq;

use super::Site;
use super::problem::Problem;

/// Who may use the admin API.
pub(super) struct Guard {
    pub(super) admin_token: String,
    pub(super) site: Arc<Site>,
}

pub(super) fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let value = headers.get(header::AUTHORIZATION)?.as_bytes();
    let (scheme, token) = value.split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
}

/// Guards everything under `/v1`, routes that do not exist included.
pub(super) async fn admin(
    State(guard): State<Arc<Guard>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let refusal = match bearer(request.headers()) {
        _ if !request.uri().path().starts_with("/v1") => None,
        Some(given) if given.ct_eq(guard.admin_token.as_bytes()).into() => None,
        Some(given) if guard.site.console_sessions.contains(given, SystemTime::now()) => {
            if !is_for_the_console(&request) {
                let why = "this needs the admin token, and not a session of the console";
                return Err(Problem::new(StatusCode::FORBIDDEN, why));
            }
            None
        }
        Some(_) => Some("the admin token is wrong"),
        None => Some("send the admin token as Authorization: Bearer TOKEN"),
    };
    match refusal {
        Some(detail) => Err(Problem::new(StatusCode::UNAUTHORIZED, detail)),
        None => Ok(next.run(request).await),
    }
}

/// A session gets nothing that would let it outlast itself: no new code, and no stream of events.
fn is_for_the_console(request: &Request) -> bool {
    match request.uri().path().split('/').nth(2) {
        Some("conferences") => true,
        Some("nodes" | "drain") => request.method() == Method::GET,
        _ => false,
    }
}
