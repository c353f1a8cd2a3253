//! Takes the path of `public_url` off a request that still has it.
//!
//! A `Location` starts with that path, for the sake of a proxy that strips it. A client that comes to
//! the port directly, or through a proxy that strips nothing, must be able to follow it too.

use axum::Router;
use axum::extract::{OriginalUri, Request};
use axum::http::Uri;
use tower_service::Service;

/// The first segments of the participants' routes. A prefix that starts with one would be ambiguous.
const ROUTES: [&str; 6] = ["join", "whip", "whep", "info", "assets", "healthz"];

/// Serves `routes` both with `prefix` and without.
pub(super) fn optional(prefix: &str, routes: Router) -> Router {
    if prefix.split('/').nth(1).is_none_or(|first| ROUTES.contains(&first)) {
        return routes;
    }
    let prefix = prefix.to_owned();
    Router::new().fallback(move |mut request: Request| {
        if let Some(uri) = without(&prefix, request.uri()) {
            // Another node of a cluster, to which it may be passed on, can have another prefix.
            request.extensions_mut().insert(OriginalUri(uri.clone()));
            *request.uri_mut() = uri;
        }
        routes.clone().call(request)
    })
}

fn without(prefix: &str, uri: &Uri) -> Option<Uri> {
    let rest = uri.path_and_query()?.as_str().strip_prefix(prefix)?;
    match rest.bytes().next() {
        Some(b'/') => rest.parse().ok(),
        None | Some(b'?') => format!("/{rest}").parse().ok(),
        Some(_) => None,
    }
}
