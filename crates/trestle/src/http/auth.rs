//! Bearer authentication (RFC 6750).

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use subtle::ConstantTimeEq;

use super::problem::Problem;

pub(super) fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let value = headers.get(header::AUTHORIZATION)?.as_bytes();
    let (scheme, token) = value.split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
}

/// Guards everything under `/v1`, routes that do not exist included.
pub(super) async fn admin(
    State(token): State<Arc<str>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let refusal = match bearer(request.headers()) {
        _ if !request.uri().path().starts_with("/v1") => None,
        Some(given) if given.ct_eq(token.as_bytes()).into() => None,
        Some(_) => Some("the admin token is wrong"),
        None => Some("send the admin token as Authorization: Bearer TOKEN"),
    };
    match refusal {
        Some(detail) => Err(Problem::new(StatusCode::UNAUTHORIZED, detail)),
        None => Ok(next.run(request).await),
    }
}
