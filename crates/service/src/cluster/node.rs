//! The nodes of a cluster, as this one knows them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use aws_lc_rs::digest;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A node's id is this many digits of its fingerprint.
const ID_DIGITS: usize = 12;

/// What this release knows of. 2 has roles, `max_legs`, tickets and the channels of conferences.
pub(super) const PROTOCOL: u32 = 3;

fn first_protocol() -> u32 {
    1
}

// These doc comments are part of the OpenAPI document.
/// A node, as it describes itself twice a second.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Node {
    /// It follows from the node's certificate, and so lasts as long as its state directory.
    pub id: String,
    /// The SHA-256 of that certificate, by which other nodes know it.
    pub fingerprint: String,
    pub version: String,
    /// What it supports. Something new is refused until every node has the protocol that it needs.
    #[serde(default = "first_protocol")]
    pub protocol: u32,
    /// Where participants reach it.
    pub url: String,
    /// Where other nodes reach it. Null outside a cluster.
    #[schema(value_type = Option<String>)]
    pub trunk: Option<SocketAddr>,
    pub legs: u32,
    pub max_legs: u32,
    /// The share of the last second that its workers were busy.
    pub load: f64,
    /// All its workers are shedding video.
    pub overloaded: bool,
    pub draining: bool,
}

impl Node {
    /// The node that has this certificate, with no legs and no load.
    pub(crate) fn idle(certificate: &[u8], url: String, max_legs: u32) -> Self {
        let fingerprint = fingerprint(certificate);
        Self {
            id: fingerprint[..ID_DIGITS].to_owned(),
            fingerprint,
            version: env!("CARGO_PKG_VERSION").into(),
            protocol: PROTOCOL,
            url,
            trunk: None,
            legs: 0,
            max_legs,
            load: 0.0,
            overloaded: false,
            draining: false,
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.draining || self.overloaded || self.legs >= self.max_legs
    }
}

pub(super) fn fingerprint(certificate: &[u8]) -> String {
    let hash = digest::digest(&digest::SHA256, certificate);
    hash.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The other nodes that have a lease, or had one and still have a trunk.
#[derive(Default)]
pub(super) struct Peers(Mutex<BTreeMap<String, Node>>);

impl Peers {
    /// In order of id.
    pub(super) fn all(&self) -> Vec<Node> {
        self.lock().values().cloned().collect()
    }

    pub(super) fn count(&self) -> usize {
        self.lock().len()
    }

    pub(super) fn get(&self, id: &str) -> Option<Node> {
        self.lock().get(id).cloned()
    }

    pub(super) fn any(&self, test: impl Fn(&Node) -> bool) -> bool {
        self.lock().values().any(test)
    }

    pub(super) fn id_of(&self, certificate: &[u8]) -> Option<String> {
        let shown = fingerprint(certificate);
        self.lock().values().find(|node| node.fingerprint == shown).map(|node| node.id.clone())
    }

    /// Takes the nodes' latest descriptions. Removes those that `is_gone`, and returns their ids.
    pub(super) fn update(&self, leased: &[Node], is_gone: impl Fn(&str) -> bool) -> Vec<String> {
        let mut peers = self.lock();
        peers.extend(leased.iter().map(|node| (node.id.clone(), node.clone())));
        let gone: Vec<_> = peers.keys().filter(|id| is_gone(id)).cloned().collect();
        peers.retain(|id, _| !gone.contains(id));
        gone
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<String, Node>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
