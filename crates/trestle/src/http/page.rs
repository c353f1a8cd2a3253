//! The call page and the operator console, which are part of the binary.

use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Redirect, Response};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rust_embed::EmbeddedFile;

use super::extract::Path;
use super::problem::Problem;

/// The page runs its own scripts and nothing else, whatever gets into a name.
const POLICY: &str = "default-src 'self'; img-src 'self' data:; media-src 'self' blob:; base-uri 'none'; form-action 'self'";

/// The home page is fixed text that loads nothing, so it works under any path that a proxy gives it.
const HOME_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'";

/// The console holds the admin token, so no other site may frame it either.
const CONSOLE_POLICY: &str =
    "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

#[derive(rust_embed::Embed)]
#[folder = "web"]
struct Files;

#[derive(rust_embed::Embed)]
#[folder = "console"]
struct Console;

/// The page may also turn to the `urls` of other nodes.
pub(super) fn index(urls: &[String], headers: &HeaderMap) -> Result<Response, Problem> {
    let origin = |url: &String| {
        url.parse::<Uri>()
            .ok()
            .and_then(|url| Some(format!(" {}://{}", url.scheme()?, url.authority()?)))
    };
    let others: String =
        urls.iter().filter_map(origin).filter(|origin| !origin.contains([';', ','])).collect();
    respond(Files::get("index.html"), &format!("{POLICY}; connect-src 'self'{others}"), headers)
}

/// For whoever comes without a link. It tells nothing of this bridge.
pub(super) async fn home(headers: HeaderMap) -> Result<Response, Problem> {
    respond(Files::get("home.html"), HOME_POLICY, &headers)
}

/// Leads to the console. On the participants' port, this path is a page that says how to join.
#[utoipa::path(
    get, path = "/", tag = "console", security(),
    responses(
        (status = 303, description = "To `/console`."),
        (status = 200, description = "The page.", body = String, content_type = "text/html")
    )
)]
pub(super) async fn to_console() -> Redirect {
    Redirect::to("/console")
}

/// A file of the call page, or its client module.
#[utoipa::path(
    get, path = "/assets/{name}", tag = "participants", security(), params(("name" = String, Path)),
    responses((status = 200, description = "The file."), Problem)
)]
pub(super) async fn asset(
    Path(name): Path<String>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    respond(Files::get(&name), POLICY, &headers)
}

/// The operator console. It asks for the admin token, unless its link has a code.
#[utoipa::path(
    get, path = "/console", tag = "console", security(),
    responses((status = 200, description = "The page.", body = String, content_type = "text/html"))
)]
pub(super) async fn console(headers: HeaderMap) -> Result<Response, Problem> {
    respond(Console::get("index.html"), CONSOLE_POLICY, &headers)
}

/// A file of the console, or one that it shares with the call page.
#[utoipa::path(
    get, path = "/console/{name}", tag = "console", security(), params(("name" = String, Path)),
    responses((status = 200, description = "The file."), Problem)
)]
pub(super) async fn console_asset(
    Path(name): Path<String>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    respond(Console::get(&name).or_else(|| Files::get(&name)), CONSOLE_POLICY, &headers)
}

fn respond(
    file: Option<EmbeddedFile>,
    policy: &str,
    headers: &HeaderMap,
) -> Result<Response, Problem> {
    let file = file.ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "there is no such file"))?;
    let tag = format!("\"{}\"", URL_SAFE_NO_PAD.encode(file.metadata.sha256_hash()));
    let unchanged = headers.get(header::IF_NONE_MATCH).is_some_and(|known| *known == *tag);
    let content_type = match file.metadata.mimetype() {
        text if text.starts_with("text/") => format!("{text}; charset=utf-8"),
        other => other.to_owned(),
    };
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::ETAG, tag),
        (header::CACHE_CONTROL, "no-cache".into()),
        (header::CONTENT_SECURITY_POLICY, policy.into()),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
    ];
    Ok(if unchanged {
        (StatusCode::NOT_MODIFIED, headers).into_response()
    } else {
        (headers, file.data).into_response()
    })
}
