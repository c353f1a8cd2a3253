//! `/v1/nodes`

use axum::extract::State;
use axum::http::Uri;
use axum::response::Response;
use serde::Serialize;
use trestle_service::cluster::Node;
use utoipa::ToSchema;

use super::Shared;
use super::extract::Query;
use super::paging::Paging;
use super::problem::Problem;

/// A node, as the one that answers sees it.
#[derive(Serialize, ToSchema)]
struct SeenNode {
    #[serde(flatten)]
    node: Node,
    /// It is the one that answers.
    own: bool,
    /// It is that one, or has a trunk to it.
    reachable: bool,
}

/// Lists the nodes of the cluster, by id. A bridge that is in none is the only one.
#[utoipa::path(
    get, path = "/v1/nodes", tag = "health", operation_id = "list_nodes", params(Paging),
    responses(
        (status = 200, description = "The nodes.", body = [SeenNode],
         headers(("Link" = String, description = "The next page, if there is one."))),
        Problem
    )
)]
pub(super) async fn list(
    State(bridge): Shared,
    uri: Uri,
    Query(paging): Query<Paging>,
) -> Response {
    let mut all = vec![SeenNode { node: bridge.node(), own: true, reachable: true }];
    if let Some(cluster) = bridge.cluster() {
        all.extend(cluster.peers().into_iter().map(|node| SeenNode {
            reachable: cluster.reaches(&node.id),
            own: false,
            node,
        }));
    }
    all.sort_by(|a, b| a.node.id.cmp(&b.node.id));
    let next = paging.cut(&mut all, |seen| seen.node.id.clone());
    paging.respond(&uri, all, next)
}
