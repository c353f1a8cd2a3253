//! The one connection between two nodes that all their conferences' notes share, on a thread of its own.
//!
//! Notes must arrive whole and in order, as they do between the workers of one node, so it is TCP. The node with
//! the lower id dials. To the workers each connection is another node, so nothing of an old one is taken for current.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};

use super::tls::{Purpose, Stream};
use super::{Cluster, Node, calls, lock};
use crate::bridge::Bridge;
use crate::worker::far::{self, Frame, Inlet, Lines, Outflow};

const REDIAL: Duration = Duration::from_millis(200);

/// An idle trunk says so this often, and one that has been silent for four times as long is down.
const HEARTBEAT: Duration = Duration::from_millis(500);
const SILENCE: Duration = Duration::from_secs(2);

/// Connections that have yet to show a node's certificate.
const MAX_STRANGERS: usize = 256;

/// The shards that a node has of a conference, while it has legs in it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Shards {
    pub(crate) conference: String,
    pub(crate) born: String,
    /// Each as its worker and its room.
    pub(crate) shards: Vec<(usize, u64)>,
}

/// What the control plane is told of a trunk.
pub(crate) enum News {
    Up,
    Shards(Shards),
    Down,
}

pub(crate) struct Trunks {
    lines: Lines,
    /// The number of the trunk to each node.
    current: Mutex<HashMap<String, u64>>,
    /// The last number. 0 stands for this node.
    numbers: AtomicU64,
}

impl Trunks {
    pub(super) fn new(lines: Lines) -> Self {
        Self { lines, current: Mutex::default(), numbers: AtomicU64::new(0) }
    }

    pub(crate) fn reaches(&self, node: &str) -> bool {
        lock(&self.current).contains_key(node)
    }

    /// Tells the other end of one trunk, or of all.
    pub(crate) fn announce(&self, trunk: Option<u64>, shards: &Shards) {
        self.lines.send_control(trunk, serde_json::json!(shards).to_string().as_bytes());
    }
}

/// What the tasks of the thread share.
struct Exchange {
    cluster: Arc<Cluster>,
    bridge: Arc<Bridge>,
    news: mpsc::UnboundedSender<(u64, News)>,
    dialling: Mutex<HashSet<String>>,
}

pub(super) fn spawn(
    cluster: Arc<Cluster>,
    listener: std::net::TcpListener,
    (bridge, routers): (Arc<Bridge>, [Router; 2]),
) -> io::Result<()> {
    let (news, mut inbox) = mpsc::unbounded_channel();
    let exchange =
        Arc::new(Exchange { cluster, bridge: bridge.clone(), news, dialling: Mutex::default() });
    tokio::spawn(async move {
        while let Some((trunk, news)) = inbox.recv().await {
            bridge.heed_trunk(trunk, news).await;
        }
    });
    let (control_plane, runtime) = (
        tokio::runtime::Handle::current(),
        tokio::runtime::Builder::new_current_thread().enable_all().build()?,
    );
    let listener = {
        let _inside = runtime.enter();
        TcpListener::from_std(listener)?
    };
    runtime.spawn(exchange.clone().listen(listener, move |stream| {
        _ = control_plane.spawn(calls::answer(stream, routers.clone()))
    }));
    std::thread::Builder::new()
        .name("trunks".into())
        .spawn(move || runtime.block_on(exchange.dial_all()))?;
    Ok(())
}

impl Exchange {
    async fn listen(
        self: Arc<Self>,
        listener: TcpListener,
        answer_calls: impl Fn(Stream) + Clone + Send + 'static,
    ) {
        let strangers = Arc::new(Semaphore::new(MAX_STRANGERS));
        loop {
            let Ok((stream, from)) = listener.accept().await else {
                sleep(REDIAL).await;
                continue;
            };
            let Ok(place) = strangers.clone().try_acquire_owned() else { continue };
            let (exchange, answer_calls) = (self.clone(), answer_calls.clone());
            tokio::spawn(async move {
                let accepted = exchange.cluster.accept(stream).await;
                drop(place);
                match accepted {
                    Ok((node, Purpose::Trunk, stream)) => exchange.carry(node, stream).await,
                    Ok((_, Purpose::Calls, stream)) => answer_calls(stream),
                    Err(error) => {
                        tracing::debug!(%from, %error, "refused a connection to the trunk port")
                    }
                }
            });
        }
    }

    async fn dial_all(self: Arc<Self>) {
        loop {
            for node in self.cluster.others().into_iter().filter(|node| node.id > self.cluster.id) {
                if lock(&self.dialling).insert(node.id.clone()) {
                    tokio::spawn(self.clone().dial(node));
                }
            }
            sleep(REDIAL).await;
        }
    }

    async fn dial(self: Arc<Self>, node: Node) {
        match self.cluster.connect(&node, Purpose::Trunk).await {
            Ok(stream) => self.carry(node.id.clone(), stream).await,
            Err(error) => tracing::debug!(node = node.id, %error, "cannot make a trunk"),
        }
        lock(&self.dialling).remove(&node.id);
    }

    async fn carry(&self, node: String, mut stream: Stream) {
        // A dialler's handshake ends before the other node has believed it.
        let greeting = async {
            stream.write_all(&far::HEARTBEAT).await?;
            stream.flush().await?;
            stream.read_exact(&mut far::HEARTBEAT.clone()).await
        };
        let Ok(Ok(_)) = timeout(SILENCE, greeting).await else { return };
        let (trunks, metrics) = (&self.cluster.trunks, &self.cluster.metrics);
        let number = trunks.numbers.fetch_add(1, Ordering::Relaxed) + 1;
        let outflow = trunks.lines.open(number);
        // The other node has restarted, or has given the old trunk up first.
        lock(&trunks.current).insert(node.clone(), number).inspect(|old| trunks.lines.close(*old));
        metrics.trunks.inc();
        tracing::info!(node, "a trunk is up");
        _ = self.news.send((number, News::Up));

        let (reader, writer) = tokio::io::split(stream);
        let ended = tokio::select! {
            ended = self.receive(number, reader, self.bridge.inlet()) => ended,
            ended = self.send(outflow, writer) => ended,
        };
        trunks.lines.close(number);
        lock(&trunks.current).retain(|_, current| *current != number);
        metrics.trunks.dec();
        tracing::warn!(node, why = ended.err().map(tracing::field::display), "a trunk is down");
        _ = self.news.send((number, News::Down));
    }

    async fn send(
        &self,
        mut outflow: Outflow,
        mut writer: impl AsyncWrite + Unpin,
    ) -> io::Result<()> {
        let mut frames = Vec::new();
        loop {
            match timeout(HEARTBEAT, outflow.take(&mut frames)).await {
                Ok(true) => {}
                Ok(false) => return Err(io::Error::other("it was replaced, or is too far behind")),
                Err(_) => frames = far::HEARTBEAT.into(),
            }
            writer.write_all(&frames).await?;
            writer.flush().await?;
            self.cluster.metrics.bytes_sent.inc_by(frames.len() as u64);
        }
    }

    async fn receive(
        &self,
        number: u64,
        mut reader: impl AsyncRead + Unpin,
        mut inlet: Inlet,
    ) -> io::Result<()> {
        let mut buffer = Vec::new();
        loop {
            buffer.reserve(1 << 16);
            match timeout(SILENCE, reader.read_buf(&mut buffer)).await?? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                len => self.cluster.metrics.bytes_received.inc_by(len as u64),
            }
            let mut rest = &buffer[..];
            while let Some(frame) = Frame::take(&mut rest)? {
                match frame {
                    Frame::Heartbeat => {}
                    Frame::Note(note) => inlet.deliver(number, note),
                    Frame::Control(json) => {
                        _ = self.news.send((number, News::Shards(serde_json::from_slice(json)?)))
                    }
                }
            }
            buffer.drain(..buffer.len() - rest.len());
            // Workers that are behind hold the other node back, which then drops packets and nothing else.
            while inlet.is_blocked() {
                sleep(Duration::from_millis(1)).await;
            }
        }
    }
}
