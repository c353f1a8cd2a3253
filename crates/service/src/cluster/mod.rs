//! Several bridges as one service.
//!
//! Redis holds what is shared: the conferences, each node's lease, and which legs it has (`registry`).
//! A change to a conference is made there (`uplink`), and each node's `session` then applies it to
//! that node's copy (`replica`). A node hears only of the legs of the conferences that it is `following`.
//! The nodes also connect to each other directly (`mesh`): by one
//! trunk for media, and by `calls` for the requests about another node's legs.

mod calls;
mod deletions;
mod following;
mod import;
mod listener;
mod mesh;
mod messages;
mod metrics;
mod node;
mod registry;
mod replica;
mod server;
mod session;
mod shared;
mod tls;
mod trunk_thread;
mod trunks;
mod uplink;

use std::cmp::Reverse;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Instant;

use dashmap::DashSet;
use hyper::body::{Body, Bytes, Incoming};
use hyper::{Request, Response};
use prometheus::IntGauge;
use trestle_engine::trunk::TrunkHub;
use trestle_transport::dtls::Identity;

pub use calls::{CallServer, Forwarded, Port};
pub(crate) use deletions::Deletions;
pub(crate) use following::Part;
pub use import::Import;
pub(crate) use messages::{LegEntry, LegEvent, RecordingNotice, RemoteLeg, ShardList};
pub(crate) use metrics::ClusterMetrics;
pub use node::Node;
pub(crate) use replica::{Replica, TrunkEvent};
pub(crate) use shared::SharedConference;

use crate::config::Config;
use crate::error::Error;
use crate::tokens::TokenRecord;
use calls::BoxError;
use following::Following;
use mesh::Mesh;
use messages::Message;
use registry::Memory;
use server::Server;
use session::Synchronizer;
use uplink::{Outgoing, Uplink};

/// Checks the form of a Redis URL, without connecting.
pub fn check_redis_url(url: &str) -> anyhow::Result<()> {
    Server::new(url).map(drop)
}

/// Connects to Redis, changing nothing, and returns the settings with which it can lose what it has
/// acknowledged, each with its remedy.
pub async fn unsafe_redis_settings(url: &str) -> anyhow::Result<Vec<String>> {
    server::unsafe_settings(&mut server::connect(&Server::new(url)?.primary().await?).await?).await
}

/// What requests and sessions both work with.
struct Common {
    uplink: Uplink,
    mesh: Mesh,
    following: Following,
    deletions: Deletions,
    /// The lowest protocol that enforces all that is in use.
    format: AtomicU32,
    /// The conferences of which this node knows more than it has written to Redis.
    unshared: DashSet<String>,
}

/// This node's membership of a cluster.
#[non_exhaustive]
pub struct Cluster {
    server: Server,
    common: Arc<Common>,
    redis_up: IntGauge,
}

impl Cluster {
    /// Binds the trunk port, but connects to nothing yet. `None` for a lone bridge.
    pub(crate) fn new(
        id: String,
        config: &Config,
        identity: &Identity,
        hub: TrunkHub,
        deletions: Deletions,
        metrics: ClusterMetrics,
    ) -> anyhow::Result<Option<Self>> {
        let Some(server) = config.redis.as_deref().map(Server::new).transpose()? else {
            return Ok(None);
        };
        let (listener, address) = listener::bind(config.trunk, &server)?;
        metrics.enabled.set(1);
        let redis_up = metrics.redis_up.clone();
        let mesh = Mesh::new(id, listener, address, identity, hub, metrics)?;
        let (uplink, following, format, unshared) = <_>::default();
        let common = Arc::new(Common { uplink, mesh, following, deletions, format, unshared });
        Ok(Some(Self { server, common, redis_up }))
    }

    /// Joins the cluster, or keeps trying to in the background.
    pub(crate) async fn join(
        &self,
        replica: Arc<impl Replica>,
        server: CallServer,
    ) -> anyhow::Result<()> {
        self.common.mesh.start(replica.clone(), server)?;
        Synchronizer::start(
            self.server.clone(),
            replica,
            self.common.clone(),
            self.redis_up.clone(),
        )
        .await
    }

    /// Gives up this node's lease, so that the others need not wait for it to run out.
    pub(crate) async fn leave(&self) {
        _ = self.catch_up().await;
        if let Some(mut registry) = self.common.uplink.disconnect() {
            _ = registry.resign(self.common.mesh.id()).await;
        }
    }

    /// Where other nodes reach this one.
    pub(crate) fn address(&self) -> SocketAddr {
        self.common.mesh.address()
    }

    /// Fails while Redis is unreachable.
    pub(crate) fn check_online(&self) -> Result<(), Error> {
        self.common.uplink.check()
    }

    /// Whether this node has been in sync with Redis at some time.
    pub fn has_joined(&self) -> bool {
        self.common.uplink.has_joined()
    }

    /// Whether a leg that this node does not know of, once it has caught up, is on no node.
    pub fn is_settled(&self) -> bool {
        self.common.uplink.is_settled()
    }

    /// Returns when Redis has all of this node's events, and this node has applied all that Redis
    /// had. So a request to one node sees what an earlier one did on another.
    ///
    /// The caller must hold no conference's lock.
    pub async fn catch_up(&self) -> Result<(), Error> {
        self.common.uplink.catch_up().await
    }

    /// The other nodes, in order of id.
    pub fn peers(&self) -> Vec<Node> {
        self.common.mesh.peers()
    }

    /// Whether there is a trunk to a node.
    pub fn reaches(&self, node: &str) -> bool {
        self.common.mesh.reaches(node)
    }

    /// The other nodes that can be reached, and are not full.
    pub(crate) fn open_peers(&self) -> Vec<Node> {
        self.peers().into_iter().filter(|node| !node.is_full() && self.reaches(&node.id)).collect()
    }

    /// The node at the other end of a trunk.
    pub(crate) fn node_beyond(&self, trunk: u64) -> Option<String> {
        self.common.mesh.node_beyond(trunk)
    }

    /// Fails while some node would not enforce `what`, and from then on keeps such nodes out.
    pub(crate) fn require_protocol(&self, protocol: u32, what: &str) -> Result<(), Error> {
        if !self.has_joined() {
            // It does not know yet which nodes there are.
            self.check_online()?;
        }
        if let Some(Node { id, .. }) = self.peers().iter().find(|node| node.protocol < protocol) {
            return Err(Error::Conflict(format!(
                "{what} needs every node to support it, and node {id} runs an earlier release; finish the upgrade"
            )));
        }
        self.raise_format(protocol);
        Ok(())
    }

    /// Keeps nodes of a lower protocol from joining.
    pub(crate) fn raise_format(&self, format: u32) {
        if self.common.format.fetch_max(format, Ordering::Relaxed) < format {
            self.common.uplink.send(Outgoing::RaiseFormat(format));
        }
    }

    /// Whether some node has protocol 1.
    pub(crate) fn is_mixed(&self) -> bool {
        self.common.mesh.is_mixed()
    }

    /// Has Redis take what this node's copy of a conference knows, by the next [`Self::catch_up`]. Many
    /// changes to the copy then share one write.
    pub(crate) fn share(&self, conference: &str) {
        self.common.unshared.insert(conference.to_owned());
    }

    /// Has this node follow a conference for a while, from its next [`Self::catch_up`]. Returns whether it
    /// does already.
    pub(crate) fn follow(&self, conference: &str) -> bool {
        self.common.following.ask(conference, Instant::now())
    }

    /// The same for all conferences. For an admin who `listens`, the other nodes send the events of slots too.
    pub(crate) fn follow_all(&self, listens: bool) {
        self.common.following.ask_all(Instant::now());
        if listens {
            self.common.uplink.announce(Message::Listening);
        }
    }

    pub(crate) fn follows(&self, conference: &str) -> bool {
        self.common.following.follows(conference)
    }

    /// A conference is followed for as long as it has legs on this node.
    pub(crate) fn set_part(&self, conference: &str, part: Part) {
        self.common.following.set_part(conference, part, Instant::now());
    }

    /// Whether any node wants the events of slots.
    pub(crate) fn wants_slots(&self) -> bool {
        self.common.uplink.is_listened_to() || self.common.mesh.is_mixed()
    }

    pub(crate) fn deletions(&self) -> &Deletions {
        &self.common.deletions
    }

    /// Lets the other nodes list a token, now or when Redis is back.
    pub(crate) fn add_token(&self, record: TokenRecord) {
        self.common.uplink.send(Outgoing::Token(record));
    }

    /// The records of a conference's tokens, from all nodes.
    pub(crate) async fn tokens(&self, conference: &str) -> Result<Vec<TokenRecord>, Error> {
        self.common.uplink.tokens(conference).await
    }

    /// Has `node` answer a request as if it had come to its own `port`.
    pub async fn call(
        &self,
        node: &str,
        port: Port,
        request: Request<impl Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static>,
    ) -> Result<Response<Incoming>, Error> {
        let response = self.common.mesh.call(node, port, request).await;
        response
            .map_err(|error| Error::Exhausted(format!("node {node} cannot be reached: {error}")))
    }

    /// Tells the other nodes of one of this node's legs. While Redis is unreachable the event is
    /// dropped, and the next session writes the legs as they then are.
    pub(crate) fn publish(&self, event: LegEvent) {
        self.common.uplink.send(Outgoing::Leg(event));
    }

    /// Tells the node beyond one trunk, or with `None` those beyond all.
    pub(crate) fn announce_shards(&self, trunk: Option<u64>, shards: &ShardList) {
        self.common.mesh.announce_shards(trunk, shards);
    }

    /// Changes a conference in Redis, and returns it as it then is. `None` stands for one that does not
    /// exist. `change` is given what Redis and this node's `own` copy know between them, and is called again
    /// if another node was quicker.
    pub(crate) async fn amend(
        &self,
        id: &str,
        own: Option<SharedConference>,
        change: impl Fn(Option<SharedConference>) -> Result<Option<SharedConference>, Error>,
    ) -> Result<Option<SharedConference>, Error> {
        let memory = Memory { id, own, deletions: self.deletions() };
        self.common.uplink.amend(&memory, self.common.mesh.id(), change).await
    }
}

/// Sorts nodes for a new participant, best first: those that have most of the conference's legs, and
/// then the least loaded.
pub(crate) fn rank_nodes(nodes: &mut [Node], conference_legs: impl Fn(&str) -> usize) {
    nodes.sort_by_key(|node| {
        (node.is_full(), Reverse(conference_legs(&node.id)), (node.load * 10.0) as u32, node.legs)
    });
}
