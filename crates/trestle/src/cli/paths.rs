//! The paths of the admin API.

use crate::http::segment;

pub(super) fn conference(id: &str) -> String {
    format!("/v1/conferences/{}", segment(id))
}

pub(super) fn legs(conference_id: &str) -> String {
    conference(conference_id) + "/legs"
}

/// Adds the query of a request that carries an offer.
pub(super) fn with_options(path: String, latch: bool, name: Option<&str>) -> String {
    with_query(path, [("latch", latch.then_some("true")), ("name", name)])
}

/// Adds the parameters that have a value.
pub(super) fn with_query<const N: usize>(
    path: String,
    parameters: [(&str, Option<&str>); N],
) -> String {
    let options = parameters.map(|(name, value)| Some(format!("{name}={}", segment(value?))));
    let options: Vec<_> = options.into_iter().flatten().collect();
    if options.is_empty() { path } else { format!("{path}?{}", options.join("&")) }
}
