//! Several bridges as one service.
//!
//! Redis holds what is shared: the conferences, each node's lease, and which legs it has (`registry`).
//! A change to a conference is made there (`uplink`), and each node's `session` then applies it to
//! that node's copy (`replica`). Between any two nodes there is one trunk for media (`trunk_thread`),
//! and requests about another node's legs go to it as `calls`. Both use `tls`, and go on while Redis
//! is unreachable.

mod calls;
mod import;
mod listener;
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
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Context;
use hyper::body::{Body, Bytes, Incoming};
use hyper::{Request, Response};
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
use calls::{BoxError, Calls};
use node::Peers;
use session::Synchronizer;
use tls::Tls;
use trunk_thread::TrunkThread;
use trunks::Trunks;
use uplink::Uplink;

/// Checks the form of a Redis URL, without connecting.
pub fn check_redis_url(url: &str) -> anyhow::Result<()> {
    registry::client(url).map(drop)
}

/// This node's membership of a cluster.
#[non_exhaustive]
pub struct Cluster {
    id: String,
    address: SocketAddr,
    client: redis::Client,
    /// Until the cluster is joined.
    listener: Mutex<Option<TcpListener>>,
    uplink: Arc<Uplink>,
    peers: Arc<Peers>,
    tls: Arc<Tls>,
    trunks: Arc<Trunks>,
    calls: Arc<Calls>,
    metrics: ClusterMetrics,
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
        let ((certificate, key), peers) = (identity.to_der(), Arc::new(Peers::default()));
        let tls = Arc::new(Tls::new(certificate, key, peers.clone())?);
        metrics.enabled.set(1);
        Ok(Self {
            id,
            address,
            client,
            listener: Mutex::new(Some(listener)),
            uplink: Arc::default(),
            trunks: Arc::new(Trunks::new(hub)),
            calls: Arc::new(Calls::new(tls.clone(), peers.clone())),
            peers,
            tls,
            metrics,
        })
    }

    /// Joins the cluster, or keeps trying to in the background.
    pub(crate) async fn join(
        &self,
        replica: Arc<impl Replica>,
        server: CallServer,
    ) -> anyhow::Result<()> {
        let listener = self.listener.lock().unwrap_or_else(PoisonError::into_inner).take();
        let listener = listener.context("the cluster is started once")?;
        let (id, metrics) = (self.id.clone(), self.metrics.clone());
        let (peers, trunks) = (self.peers.clone(), self.trunks.clone());
        let synchronizer = Synchronizer {
            id: id.clone(),
            address: self.address,
            client: self.client.clone(),
            replica: replica.clone(),
            uplink: self.uplink.clone(),
            peers: peers.clone(),
            trunks: trunks.clone(),
            calls: self.calls.clone(),
            metrics: metrics.clone(),
        };
        TrunkThread::new(id, peers, self.tls.clone(), trunks, metrics, replica)
            .spawn(listener, server)?;
        let (first, outcome) = oneshot::channel();
        tokio::spawn(synchronizer.run(first));
        outcome.await?
    }

    /// Gives up this node's lease, so that the others need not wait for it to run out.
    pub(crate) async fn leave(&self) {
        _ = self.catch_up().await;
        if let Some(mut registry) = self.uplink.disconnect() {
            _ = registry.resign(&self.id).await;
        }
    }

    /// Where other nodes reach this one.
    pub(crate) fn address(&self) -> SocketAddr {
        self.address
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
        self.peers.all()
    }

    /// Whether there is a trunk to a node.
    pub fn reaches(&self, node: &str) -> bool {
        self.trunks.reaches(node)
    }

    /// The other nodes that can be reached, and are not full.
    pub(crate) fn open_peers(&self) -> Vec<Node> {
        self.peers().into_iter().filter(|node| !node.is_full() && self.reaches(&node.id)).collect()
    }

    /// Whether this node is the one to report what all saw: that `lost` has lost legs.
    pub(crate) fn reports_for(&self, lost: &str) -> bool {
        self.peers().iter().all(|other| other.id > self.id || other.id == lost)
    }

    /// Has `node` answer a request as if it had come to its own `port`.
    pub async fn call(
        &self,
        node: &str,
        port: Port,
        request: Request<impl Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static>,
    ) -> Result<Response<Incoming>, Error> {
        let response = match self.reaches(node) {
            true => self.calls.call(node, port, request).await,
            false => Err(anyhow::anyhow!("there is no trunk to it")),
        };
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
        self.trunks.announce(trunk, shards);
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
        self.uplink.amend(id, &self.id, create).await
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
        self.uplink.amend(id, &self.id, revise).await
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
        self.uplink.amend(id, &self.id, delete).await
    }
}

/// Sorts nodes for a new participant, best first: those that have most of the conference's legs, and
/// then the least loaded.
pub(crate) fn rank_nodes(nodes: &mut [Node], conference_legs: impl Fn(&str) -> usize) {
    nodes.sort_by_key(|node| {
        (node.is_full(), Reverse(conference_legs(&node.id)), (node.load * 10.0) as u32, node.legs)
    });
}
