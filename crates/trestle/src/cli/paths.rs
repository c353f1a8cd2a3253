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
    let options = [
        latch.then(|| "latch=true".to_owned()),
        name.map(|name| format!("name={}", segment(name))),
    ];
    let options: Vec<_> = options.into_iter().flatten().collect();
    if options.is_empty() { path } else { format!("{path}?{}", options.join("&")) }
}
