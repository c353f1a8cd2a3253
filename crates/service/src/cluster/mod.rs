//! Several bridges as one service.
//!
//! Redis holds what is shared: the conferences, each node's lease, and which legs it has (`registry`).
//! A change to a conference is made there (`uplink`), and each node's `session` then applies it to
//! that node's copy (`replica`). The nodes also connect to each other directly (`mesh`): by one
//! trunk for media, and by `calls` for the requests about another node's legs.

mod calls;
mod import;
mod listener;
mod mesh;
mod messages;
mod metrics;
mod node;
mod registry;
mod replica;
mod session;
mod tls;
mod trunk_thread;
mod trunks;
mod uplink;

use std::cmp::Reverse;
use std::net::SocketAddr;
use std::sync::Arc;

use hyper::body::{Body, Bytes, Incoming};
use hyper::{Request, Response};
use prometheus::IntGauge;
use tokio::sync::oneshot;
use trestle_engine::trunk::TrunkHub;
use trestle_transport::dtls::Identity;

pub use calls::{CallServer, Forwarded, Port};
pub use import::Import;
pub(crate) use messages::{LegEntry, LegEvent, ShardList, SharedConference};
pub(crate) use metrics::ClusterMetrics;
pub use node::Node;
pub(crate) use replica::{Replica, TrunkEvent};

use crate::error::Error;
use calls::BoxError;
use mesh::Mesh;
use session::Synchronizer;
use uplink::Uplink;

/// Checks the form of a Redis URL, without connecting.
pub fn check_redis_url(url: &str) -> anyhow::Result<()> {
    registry::client(url).map(drop)
}

/// This node's membership of a cluster.
#[non_exhaustive]
pub struct Cluster {
    client: redis::Client,
    uplink: Arc<Uplink>,
    mesh: Arc<Mesh>,
    redis_up: IntGauge,
}

impl Cluster {
    /// Binds the trunk port, but connects to nothing yet.
    pub(crate) fn new(
        id: String,
        redis_url: &str,
        trunk: Option<SocketAddr>,
        identity: &Identity,
        hub: TrunkHub,
        metrics: ClusterMetrics,
    ) -> anyhow::Result<Self> {
        let client = registry::client(redis_url)?;
        let (listener, address) = listener::bind(trunk, &client)?;
        metrics.enabled.set(1);
        let redis_up = metrics.redis_up.clone();
        let mesh = Arc::new(Mesh::new(id, listener, address, identity, hub, metrics)?);
        Ok(Self { client, uplink: Arc::default(), mesh, redis_up })
    }

    /// Joins the cluster, or keeps trying to in the background.
    pub(crate) async fn join(
        &self,
        replica: Arc<impl Replica>,
        server: CallServer,
    ) -> anyhow::Result<()> {
        self.mesh.start(replica.clone(), server)?;
        let (uplink, mesh) = (self.uplink.clone(), self.mesh.clone());
        let synchronizer =
            Synchronizer::new(self.client.clone(), replica, uplink, mesh, self.redis_up.clone());
        let (first, outcome) = oneshot::channel();
        tokio::spawn(synchronizer.run(first));
        outcome.await?
    }

    /// Gives up this node's lease, so that the others need not wait for it to run out.
    pub(crate) async fn leave(&self) {
        _ = self.catch_up().await;
        if let Some(mut registry) = self.uplink.disconnect() {
            _ = registry.resign(self.mesh.id()).await;
        }
    }

    /// Where other nodes reach this one.
    pub(crate) fn address(&self) -> SocketAddr {
        self.mesh.address()
    }

    /// Fails while Redis is unreachable.
    pub(crate) fn check_online(&self) -> Result<(), Error> {
        self.uplink.check()
    }

    /// Whether this node has been in sync with Redis at some time.
    pub fn has_joined(&self) -> bool {
        self.uplink.has_joined()
    }

    /// Whether a leg that this node does not know of, once it has caught up, is on no node.
    pub fn is_settled(&self) -> bool {
        self.uplink.is_settled()
    }

    /// Returns when Redis has all of this node's events, and this node has applied all that Redis
    /// had. So a request to one node sees what an earlier one did on another.
    ///
    /// The caller must hold no conference's lock.
    pub async fn catch_up(&self) -> Result<(), Error> {
        self.uplink.catch_up().await
    }

    /// The other nodes, in order of id.
    pub fn peers(&self) -> Vec<Node> {
        self.mesh.peers()
    }

    /// Whether there is a trunk to a node.
    pub fn reaches(&self, node: &str) -> bool {
        self.mesh.reaches(node)
    }

    /// The other nodes that can be reached, and are not full.
    pub(crate) fn open_peers(&self) -> Vec<Node> {
        self.peers().into_iter().filter(|node| !node.is_full() && self.reaches(&node.id)).collect()
    }

    /// Whether this node is the one to report what all saw: that `lost` has lost legs.
    pub(crate) fn reports_for(&self, lost: &str) -> bool {
        self.peers().iter().all(|other| *other.id > *self.mesh.id() || other.id == lost)
    }

    /// Has `node` answer a request as if it had come to its own `port`.
    pub async fn call(
        &self,
        node: &str,
        port: Port,
        request: Request<impl Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static>,
    ) -> Result<Response<Incoming>, Error> {
        let response = self.mesh.call(node, port, request).await;
        response
            .map_err(|error| Error::Exhausted(format!("node {node} cannot be reached: {error}")))
    }

    /// Tells the other nodes of one of this node's legs. While Redis is unreachable the event is
    /// dropped, and the next session writes the legs as they then are.
    pub(crate) fn publish(&self, event: LegEvent) {
        self.uplink.publish(event);
    }

    /// Tells the node beyond one trunk, or with `None` those beyond all.
    pub(crate) fn announce_shards(&self, trunk: Option<u64>, shards: &ShardList) {
        self.mesh.announce_shards(trunk, shards);
    }

    pub(crate) async fn create_conference(
        &self,
        id: &str,
        new: SharedConference,
    ) -> Result<(), Error> {
        let create = |old: Option<_>| match old {
            Some(_) => Err(Error::Exists(id.to_owned())),
            None => Ok(Some(new.clone())),
        };
        self.uplink.amend(id, self.mesh.id(), create).await
    }

    /// `change` is called again if another node was quicker.
    pub(crate) async fn change_conference(
        &self,
        id: &str,
        change: impl Fn(&mut SharedConference) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let revise = |old: Option<SharedConference>| {
            let mut shared = old.ok_or_else(|| Error::no_conference(id))?;
            shared.conference.revision += 1;
            change(&mut shared).map(|()| Some(shared))
        };
        self.uplink.amend(id, self.mesh.id(), revise).await
    }

    /// With `born`, only if it is still that one and not a later one with its id.
    pub(crate) async fn delete_conference(
        &self,
        id: &str,
        born: Option<&str>,
    ) -> Result<(), Error> {
        let delete = |old: Option<SharedConference>| match old {
            Some(old) if born.is_none_or(|born| born == old.conference.born) => Ok(None),
            _ => Err(Error::no_conference(id)),
        };
        self.uplink.amend(id, self.mesh.id(), delete).await
    }
}

/// Sorts nodes for a new participant, best first: those that have most of the conference's legs, and
/// then the least loaded.
pub(crate) fn rank_nodes(nodes: &mut [Node], conference_legs: impl Fn(&str) -> usize) {
    nodes.sort_by_key(|node| {
        (node.is_full(), Reverse(conference_legs(&node.id)), (node.load * 10.0) as u32, node.legs)
    });
}
