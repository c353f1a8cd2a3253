//! `/openapi.json`. Both ports' routers are built from the descriptions in it, so it has every route.

use axum::Extension;
use axum::body::Bytes;
use axum::http::header;
use axum::response::IntoResponse;
use serde_json::Value;
use utoipa::OpenApi as _;
use utoipa::openapi::path::{Operation, PathItem};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{OpenApi, Server};

use super::problem::Problem;

#[derive(utoipa::OpenApi)]
#[openapi(
    info(
        title = "Trestle",
        description = "A conference bridge. Paths that name a server are on the participants' port. Rates are in bit/s."
    ),
    components(schemas(Problem)),
    security(("admin_token" = []))
)]
struct Frame;

#[derive(Clone)]
pub(super) struct Document(Bytes);

impl Document {
    pub(super) fn new(admin: OpenApi, mut participants: OpenApi, participants_url: &str) -> Self {
        for (path, item) in &mut participants.paths.paths {
            item.servers = Some(vec![Server::new(participants_url)]);
            // The three endpoints have the same handlers.
            let endpoint = path.split('/').nth(1).unwrap_or_default();
            for operation in operations(item) {
                operation.operation_id =
                    operation.operation_id.take().map(|id| format!("{endpoint}_{id}"));
                operation.tags = Some(vec!["participants".into()]);
                operation
                    .security
                    .get_or_insert_with(|| vec![SecurityRequirement::new("join_token", [""; 0])]);
            }
        }
        let mut api = Frame::openapi().merge_from(admin).merge_from(participants);
        api.info.license = None;
        for name in ["admin_token", "join_token"] {
            let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
            api.components.get_or_insert_default().add_security_scheme(name, bearer);
        }
        let mut api = serde_json::json!(api);
        bound_integers(&mut api);
        Self(api.to_string().into())
    }
}

/// OpenAPI's formats are of signed integers, so unsigned ones state their maximum instead.
fn bound_integers(value: &mut Value) {
    let is_integer = value["type"] == "integer" || value["type"][0] == "integer";
    match value {
        Value::Object(schema) if is_integer && schema.contains_key("minimum") => {
            let narrow = schema.shift_remove("format").is_some_and(|format| format == "int32");
            schema.entry("maximum").or_insert(if narrow {
                u32::MAX.into()
            } else {
                u64::MAX.into()
            });
        }
        Value::Object(members) => members.values_mut().for_each(bound_integers),
        Value::Array(items) => items.iter_mut().for_each(bound_integers),
        _ => {}
    }
}

fn operations(item: &mut PathItem) -> impl Iterator<Item = &mut Operation> {
    [&mut item.get, &mut item.put, &mut item.post, &mut item.patch, &mut item.delete]
        .into_iter()
        .flatten()
}

/// This document.
#[utoipa::path(
    get, path = "/openapi.json", tag = "health", operation_id = "openapi", security(),
    responses((status = 200, description = "The document.", body = Object))
)]
pub(super) async fn show(Extension(document): Extension<Document>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/json")], document.0)
}
