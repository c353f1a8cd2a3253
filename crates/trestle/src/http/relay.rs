//! Lets any node of a cluster answer for all: a request about a leg goes to the node that has it.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::extract::{FromRequestParts, OriginalUri, RawPathParams, Request, State};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, Uri, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;
use trestle_conference::view::LegView;
use trestle_service::cluster::{Cluster, Forwarded, Node, Port};
use trestle_service::{Bridge, Error, LegLocation};

use super::extract::body_bytes;
use super::paging::Paging;
use super::problem::Problem;

/// The most bytes in a list of legs from another node.
const MAX_LIST: usize = 1 << 30;

/// The state of [`to_owner`].
#[derive(Clone)]
pub(super) struct Relay {
    pub(super) bridge: Arc<Bridge>,
    /// The port whose routes it stands before.
    pub(super) port: Port,
}

pub(super) async fn call(
    cluster: &Cluster,
    node: &str,
    port: Port,
    request: Request,
) -> Result<Response, Problem> {
    Ok(cluster.call(node, port, request).await?.map(Body::new))
}

pub(super) async fn to_owner(
    State(Relay { bridge, port }): State<Relay>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    // Pages, health checks and metrics take no token, and have nothing to do with Redis.
    let has_token = request.headers().contains_key(header::AUTHORIZATION);
    let Some(cluster) = bridge.cluster().filter(|_| has_token) else {
        return Ok(next.run(request).await);
    };
    let (mut parts, body) = request.into_parts();
    let parameters = RawPathParams::from_request_parts(&mut parts, &()).await.ok();
    let parameter =
        |name| parameters.iter().flatten().find(|(key, _)| *key == name).map(|(_, value)| value);
    let locate = async || match parameter("conference").zip(parameter("leg")) {
        Some((conference, leg)) => bridge.locate_leg(conference, leg).await,
        None => LegLocation::Unknown,
    };
    let (conference, mut location) = (parameter("conference"), locate().await);
    // While Redis is away, this node answers from its copy.
    let is_unknown = matches!(location, LegLocation::Unknown);
    let is_current = bridge.follow(conference.as_slice(), is_unknown).await.is_ok();
    if is_unknown {
        location = locate().await;
    }
    let may_relay = parts.extensions.get::<Forwarded>().is_none();
    let unfollowed = match conference.filter(|_| !is_current && parameter("leg").is_some()) {
        Some(conference) => bridge.unfollowed_nodes(conference).await.unwrap_or_default(),
        None => Vec::new(),
    };
    match location {
        LegLocation::On(node) if may_relay => {
            call(cluster, &node, port, Request::from_parts(as_it_came(parts), body)).await
        }
        LegLocation::Unknown if may_relay && !unfollowed.is_empty() => {
            let bytes = body_bytes(Request::from_parts(parts.clone(), body)).await?;
            ask_each(cluster, &unfollowed, port, as_it_came(parts), bytes).await
        }
        // The call page would take a 404 to mean that its leg has ended.
        LegLocation::Unknown
            if port == Port::Participants
                && parameter("leg").is_some()
                && !cluster.is_settled() =>
        {
            Err(Error::Exhausted("this node cannot tell yet where the leg is; try again".into())
                .into())
        }
        _ => {
            let changes_legs = [Method::POST, Method::DELETE].contains(&parts.method);
            let response = next.run(Request::from_parts(parts, body)).await;
            if changes_legs && response.status().is_success() {
                _ = cluster.catch_up().await;
            }
            Ok(response)
        }
    }
}

pub(super) fn as_it_came(mut parts: Parts) -> Parts {
    parts.uri = parts.extensions.remove::<OriginalUri>().map_or(parts.uri, |original| original.0);
    parts
}

fn without_body(request: Request) -> Parts {
    let mut parts = as_it_came(request.into_parts().0);
    parts.headers.remove(header::CONTENT_LENGTH);
    parts
}

/// Without Redis, this node knows only which `nodes` have legs in a conference. The answer is that of the one
/// with the leg, or else a 503 if any gave one.
async fn ask_each(
    cluster: &Cluster,
    nodes: &[String],
    port: Port,
    parts: Parts,
    body: Bytes,
) -> Result<Response, Problem> {
    let mut refusals = Vec::new();
    for node in nodes {
        let request = Request::from_parts(parts.clone(), body.clone().into());
        let answer = call(cluster, node, port, request).await.into_response();
        if ![StatusCode::NOT_FOUND, StatusCode::SERVICE_UNAVAILABLE].contains(&answer.status()) {
            return Ok(answer);
        }
        refusals.push(answer);
    }
    Ok(refusals.into_iter().max_by_key(Response::status).unwrap_or_default())
}

/// Passes a request without a body to the other nodes, for something that only its own node knows of. `None`
/// if there is no node to ask.
pub(super) async fn ask_peers(
    bridge: &Bridge,
    port: Port,
    request: Request,
) -> Result<Option<Response>, Problem> {
    let parts = without_body(request);
    let cluster = bridge.cluster().filter(|_| parts.extensions.get::<Forwarded>().is_none());
    let nodes = Vec::from_iter(cluster.iter().flat_map(|it| it.peers()).map(|node| node.id));
    match cluster.filter(|_| !nodes.is_empty()) {
        Some(cluster) => ask_each(cluster, &nodes, port, parts, Bytes::new()).await.map(Some),
        None => Ok(None),
    }
}

/// What the other nodes list for an admin's request. One that has no such route or conference lists nothing.
pub(super) async fn lists_of_peers<T: DeserializeOwned>(
    bridge: &Bridge,
    request: Request,
) -> Result<Vec<T>, Problem> {
    let parts = without_body(request);
    let Some(cluster) = bridge.cluster().filter(|_| parts.extensions.get::<Forwarded>().is_none())
    else {
        return Ok(Vec::new());
    };
    let (peers, parts) = (cluster.peers(), &parts);
    let ask = |node: &Node| {
        let node = node.id.clone();
        async move {
            let answer = call(
                cluster,
                &node,
                Port::Admin,
                Request::from_parts(parts.clone(), Body::empty()),
            )
            .await?;
            if answer.status() == StatusCode::NOT_FOUND {
                Ok(Vec::new())
            } else {
                read_list(&node, answer).await
            }
        }
    };
    Ok(futures_util::future::try_join_all(peers.iter().map(ask))
        .await?
        .into_iter()
        .flatten()
        .collect())
}

async fn read_list<T: DeserializeOwned>(node: &str, answer: Response) -> Result<Vec<T>, Problem> {
    let list = axum::body::to_bytes(answer.into_body(), MAX_LIST).await.ok();
    let list = list.and_then(|list| serde_json::from_slice(&list).ok());
    list.ok_or_else(|| {
        Error::Exhausted(format!("node {node} did not give its list; try again")).into()
    })
}

/// The legs of one page that other nodes have. Each is asked for the same page of its own, which holds them.
pub(super) async fn remote_legs(
    cluster: &Cluster,
    nodes: BTreeSet<String>,
    uri: &Uri,
    paging: &Paging,
) -> Result<HashMap<String, LegView>, Problem> {
    let ask = async |node: &String| {
        let mut request = Request::new(Body::empty());
        *request.uri_mut() =
            paging.target(uri, paging.after.as_deref()).parse().unwrap_or_default();
        read_list::<LegView>(node, call(cluster, node, Port::Admin, request).await?).await
    };
    let lists = futures_util::future::try_join_all(nodes.iter().map(ask)).await?;
    Ok(lists.into_iter().flatten().map(|leg| (leg.id.clone(), leg)).collect())
}
