//! Lets pages of any origin use the participants' routes. That is safe because they go by a bearer
//! token, which a browser never adds by itself.

use axum::extract::Request;
use axum::http::{HeaderValue, Method};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

const PREFLIGHT: [(&str, &str); 4] = [
    ("access-control-allow-methods", "GET, POST, PUT, PATCH, DELETE, OPTIONS"),
    ("access-control-allow-headers", "authorization, content-type, if-match, trestle-ticket"),
    ("access-control-max-age", "7200"),
    ("accept-post", "application/sdp"),
];

const ALWAYS: [(&str, &str); 2] = [
    ("access-control-allow-origin", "*"),
    (
        "access-control-expose-headers",
        "location, etag, link, accept-patch, accept-post, retry-after, trestle-ticket",
    ),
];

pub(super) async fn allow_all(request: Request, next: Next) -> Response {
    let mut response = match *request.method() {
        Method::OPTIONS => (PREFLIGHT, ()).into_response(),
        _ => next.run(request).await,
    };
    for (name, value) in ALWAYS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
