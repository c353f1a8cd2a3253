//! This node's connections to the other nodes. They go on while Redis is unreachable.

use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, ensure};
use hyper::body::{Body, Bytes, Incoming};
use hyper::{Request, Response};
use trestle_engine::trunk::TrunkHub;
use trestle_transport::dtls::Identity;

use super::calls::{BoxError, CallServer, Calls, Port};
use super::messages::ShardList;
use super::metrics::ClusterMetrics;
use super::node::{Node, Peers};
use super::replica::Replica;
use super::tls::Tls;
use super::trunk_thread::TrunkThread;
use super::trunks::Trunks;

pub(super) struct Mesh {
    id: String,
    address: SocketAddr,
    /// Until the trunk thread takes it.
    listener: Mutex<Option<TcpListener>>,
    peers: Arc<Peers>,
    tls: Arc<Tls>,
    trunks: Arc<Trunks>,
    calls: Calls,
    metrics: ClusterMetrics,
}

impl Mesh {
    /// `address` is where other nodes reach `listener`.
    pub(super) fn new(
        id: String,
        listener: TcpListener,
        address: SocketAddr,
        identity: &Identity,
        hub: TrunkHub,
        metrics: ClusterMetrics,
    ) -> Result<Self> {
        let ((certificate, key), peers) = (identity.to_der(), Arc::new(Peers::default()));
        let tls = Arc::new(Tls::new(certificate, key, peers.clone())?);
        Ok(Self {
            id,
            address,
            listener: Mutex::new(Some(listener)),
            trunks: Arc::new(Trunks::new(hub)),
            calls: Calls::new(tls.clone(), peers.clone()),
            peers,
            tls,
            metrics,
        })
    }

    /// Starts to accept connections, and to dial each peer as it becomes known.
    pub(super) fn start(&self, replica: Arc<impl Replica>, server: CallServer) -> Result<()> {
        let listener = self.listener.lock().unwrap_or_else(PoisonError::into_inner).take();
        let listener = listener.context("the cluster is started once")?;
        let (peers, tls, trunks) = (self.peers.clone(), self.tls.clone(), self.trunks.clone());
        let thread =
            TrunkThread::new(self.id.clone(), peers, tls, trunks, self.metrics.clone(), replica);
        Ok(thread.spawn(listener, server)?)
    }

    pub(super) fn id(&self) -> &str {
        &self.id
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(super) fn peers(&self) -> Vec<Node> {
        self.peers.all()
    }

    pub(super) fn knows(&self, node: &str) -> bool {
        self.peers.any(|peer| peer.id == node)
    }

    /// Whether some node has protocol 1.
    pub(super) fn is_mixed(&self) -> bool {
        self.peers.any(|peer| peer.protocol < 2)
    }

    /// Whether this node is the one to report what all saw: that `lost` has lost legs.
    pub(super) fn reports_for(&self, lost: &str) -> bool {
        !self.peers.any(|peer| peer.id < self.id && peer.id != lost)
    }

    pub(super) fn node_beyond(&self, trunk: u64) -> Option<String> {
        self.trunks.node_beyond(trunk)
    }

    pub(super) fn reaches(&self, node: &str) -> bool {
        self.trunks.reaches(node)
    }

    /// Takes the other nodes that have a lease. If it `may_expire` any, it drops those that have
    /// neither a lease nor a trunk, and returns their ids.
    pub(super) fn update_peers(&self, leased: &[Node], may_expire: bool) -> Vec<String> {
        let gone = self.peers.update(leased, |id| {
            may_expire && leased.iter().all(|node| node.id != id) && !self.reaches(id)
        });
        self.metrics.nodes.set(self.peers.count() as i64 + 1);
        gone.iter().for_each(|node| self.calls.disconnect(node));
        gone
    }

    pub(super) fn announce_shards(&self, trunk: Option<u64>, shards: &ShardList) {
        self.trunks.announce(trunk, shards);
    }

    pub(super) async fn call(
        &self,
        node: &str,
        port: Port,
        request: Request<impl Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static>,
    ) -> Result<Response<Incoming>> {
        ensure!(self.reaches(node), "there is no trunk to it");
        self.calls.call(node, port, request).await
    }
}
