//! The thread that dials, accepts and carries trunks. A trunk is the one connection between two nodes
//! that the media of all their conferences shares.
//!
//! Notes between shards must arrive whole and in order, as they do within a node, so it is TCP. The
//! node with the lower id dials.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashSet;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use trestle_conference::TRUNK_VERSION;
use trestle_engine::trunk::{HEARTBEAT, TrunkInlet, TrunkOutlet, translate};

use super::calls::CallServer;
use super::metrics::ClusterMetrics;
use super::node::{Node, Peers};
use super::replica::{Replica, TrunkEvent};
use super::tls::{Purpose, Stream, Tls};
use super::trunks::Trunks;
use crate::log;
use crate::shares::{GivesUp, Shares, network_of};

const REDIAL: Duration = Duration::from_millis(200);

/// An idle trunk sends a heartbeat this often, and one that is silent for four times as long is down.
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
const SILENCE: Duration = Duration::from_secs(2);

/// Connections that have yet to show a node's certificate.
const MAX_UNVERIFIED: usize = 256;

type Events = mpsc::UnboundedSender<(u64, TrunkEvent)>;

pub(super) struct TrunkThread {
    own_id: String,
    peers: Arc<Peers>,
    tls: Arc<Tls>,
    trunks: Arc<Trunks>,
    metrics: ClusterMetrics,
    events: Events,
    /// The nodes that are being dialled, or whose dialled trunk is up.
    dialled: DashSet<String>,
}

impl TrunkThread {
    /// `replica` is told of the trunks on the present runtime, and not on the new thread.
    pub(super) fn new(
        own_id: String,
        peers: Arc<Peers>,
        tls: Arc<Tls>,
        trunks: Arc<Trunks>,
        metrics: ClusterMetrics,
        replica: Arc<impl Replica>,
    ) -> Self {
        let (events, mut received) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            while let Some((trunk, event)) = received.recv().await {
                replica.on_trunk_event(trunk, event).await;
            }
        });
        Self { own_id, peers, tls, trunks, metrics, events, dialled: DashSet::new() }
    }

    /// Connections to `listener` that are for calls and not for a trunk go to `calls`.
    pub(super) fn spawn(
        self,
        listener: std::net::TcpListener,
        calls: CallServer,
    ) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = {
            let _inside = runtime.enter();
            TcpListener::from_std(listener)?
        };
        let this = Arc::new(self);
        runtime.spawn(this.clone().accept_all(listener, calls));
        let thread = std::thread::Builder::new().name("trunks".into());
        thread.spawn(move || runtime.block_on(this.dial_all())).map(drop)
    }

    async fn accept_all(self: Arc<Self>, listener: TcpListener, calls: CallServer) {
        let unverified = Shares::new(MAX_UNVERIFIED, GivesUp::Oldest);
        loop {
            let Ok((stream, from)) = listener.accept().await else {
                sleep(REDIAL).await;
                continue;
            };
            let Some((share, eviction)) = unverified.claim(vec![network_of(from.ip())], 1) else {
                continue;
            };
            let (this, calls) = (self.clone(), calls.clone());
            tokio::spawn(async move {
                let accepted = tokio::select! {
                    accepted = this.tls.accept(stream) => accepted,
                    _ = eviction => return,
                };
                drop(share);
                match accepted {
                    Ok((node, Purpose::Trunk(version), stream)) => {
                        this.carry(&node, version, stream).await
                    }
                    Ok((_, Purpose::Calls, stream)) => calls.serve(stream),
                    Err(error) => tracing::debug!(
                        target: log::TRUNK,
                        %from,
                        %error,
                        "refused a connection to the trunk port"
                    ),
                }
            });
        }
    }

    async fn dial_all(self: Arc<Self>) {
        loop {
            for node in self.peers.all().into_iter().filter(|node| node.id > self.own_id) {
                if self.dialled.insert(node.id.clone()) {
                    tokio::spawn(self.clone().dial(node));
                }
            }
            sleep(REDIAL).await;
        }
    }

    async fn dial(self: Arc<Self>, node: Node) {
        let version = if node.protocol < 2 { 1 } else { TRUNK_VERSION };
        match self.tls.connect(&node, Purpose::Trunk(version)).await {
            Ok(stream) => self.carry(&node.id, version, stream).await,
            Err(error) => {
                tracing::debug!(target: log::TRUNK, node = node.id, %error, "cannot make a trunk")
            }
        }
        self.dialled.remove(&node.id);
    }

    /// `version` is that of the trunk's format.
    async fn carry(&self, node: &str, version: u32, mut stream: Stream) {
        // A TLS 1.3 client's handshake ends before the server has verified it, so both greet first.
        let greeting = async {
            stream.write_all(&HEARTBEAT).await?;
            stream.flush().await?;
            stream.read_exact(&mut [0; HEARTBEAT.len()]).await
        };
        let Ok(Ok(_)) = timeout(SILENCE, greeting).await else { return };
        let (number, inlet, outlet) = self.trunks.open(node);
        self.metrics.trunks.inc();
        tracing::info!(target: log::TRUNK, node, "a trunk is up");
        _ = self.events.send((number, TrunkEvent::Up));

        let (reader, writer) = tokio::io::split(stream);
        let ended = tokio::select! {
            ended = self.receive(number, version, reader, inlet) => ended,
            ended = self.send(version, outlet, writer) => ended,
        };
        self.trunks.close(number);
        self.metrics.trunks.dec();
        let why = ended.err().map(tracing::field::display);
        tracing::warn!(target: log::TRUNK, node, why, "a trunk is down");
        _ = self.events.send((number, TrunkEvent::Down));
    }

    async fn send(
        &self,
        version: u32,
        mut outlet: TrunkOutlet,
        mut writer: impl AsyncWrite + Unpin,
    ) -> io::Result<()> {
        loop {
            let frames = match timeout(HEARTBEAT_INTERVAL, outlet.next()).await {
                Ok(Some(frames)) if version == TRUNK_VERSION => frames,
                Ok(Some(mut frames)) => translate(&mut frames, TRUNK_VERSION, version)?,
                Ok(None) => return Err(io::Error::other("it was replaced, or is too far behind")),
                Err(_) => HEARTBEAT.into(),
            };
            writer.write_all(&frames).await?;
            writer.flush().await?;
            self.metrics.bytes_sent.inc_by(frames.len() as u64);
        }
    }

    async fn receive(
        &self,
        number: u64,
        version: u32,
        mut reader: impl AsyncRead + Unpin,
        mut inlet: TrunkInlet,
    ) -> io::Result<()> {
        let mut buffer = Vec::new();
        loop {
            buffer.reserve(1 << 16);
            match timeout(SILENCE, reader.read_buf(&mut buffer)).await?? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                len => self.metrics.bytes_received.inc_by(len as u64),
            }
            let frames = match version {
                TRUNK_VERSION => &mut buffer,
                _ => &mut translate(&mut buffer, version, TRUNK_VERSION)?,
            };
            inlet.receive(frames, &mut |json| {
                _ = self.events.send((number, TrunkEvent::Shards(serde_json::from_slice(json)?)));
                Ok(())
            })?;
            // Not reading while a worker is behind holds the other node back, which then drops media
            // packets and nothing else.
            while inlet.flush() {
                sleep(Duration::from_millis(1)).await;
            }
        }
    }
}
