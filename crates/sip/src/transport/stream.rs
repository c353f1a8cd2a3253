//! SIP over TCP and TLS.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use trestle_service::shares::{Eviction, Shares, network_of};

use super::flow::{Connection, Flow, PING, PONG};
use super::tls::Acceptor;
use super::{CONNECT_TIMEOUT, Intake, Transport};
use crate::message::read::frame;
use crate::metrics::{Counted, Dropped};

/// A connection that carries no call is closed after this much silence. Clients ping at least every 120 s
/// (RFC 5626 section 4.4.1).
const IDLE_TIMEOUT: Duration = Duration::from_secs(150);

/// The same for one that the bridge has opened, and has no more use for.
const LINGER: Duration = Duration::from_secs(2);

const WRITE_TIMEOUT: Duration = Duration::from_secs(10);

/// Enough for a BYE to every call of a PBX at once.
const MAX_QUEUED: usize = 4096;

/// Often enough for a NAT, and it finds a peer that has vanished.
const KEEPALIVE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub(super) struct Ends {
    local: SocketAddr,
    peer: SocketAddr,
}

pub(super) fn prepare(tcp: &TcpStream) -> io::Result<Ends> {
    tcp.set_nodelay(true)?;
    SockRef::from(tcp)
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))?;
    Ok(Ends { local: tcp.local_addr()?, peer: tcp.peer_addr()? })
}

/// Takes connections from now on. When they run short, the address that holds most gives one up.
pub(super) fn listen(
    listener: std::net::TcpListener,
    tls: Option<Acceptor>,
    shares: Arc<Shares<IpAddr>>,
    intake: Intake,
) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    tokio::spawn(async move {
        loop {
            let Ok((tcp, peer)) = listener.accept().await else {
                // The descriptors have run out, and trying again at once would spin.
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            if !intake.gate.hears(peer.ip()) {
                intake.metrics.count_drops(Dropped::NotAllowed, 1);
            } else if let Some((share, eviction)) = shares.claim(vec![network_of(peer.ip())], 1) {
                let served = serve_accepted(tcp, tls.clone(), eviction, intake.clone());
                tokio::spawn(async move { (served.await, share) });
            } else {
                intake.metrics.count_drops(Dropped::Flood, 1);
            }
        }
    });
    Ok(())
}

async fn serve_accepted(
    tcp: TcpStream,
    tls: Option<Acceptor>,
    mut eviction: Eviction,
    intake: Intake,
) -> io::Result<()> {
    let ends = prepare(&tcp)?;
    let Some(tls) = tls else {
        return Reader::new(Transport::Tcp, ends, intake)
            .run(tcp, IDLE_TIMEOUT, Some(eviction))
            .await;
    };
    let stream = tokio::select! {
        shaken = timeout(CONNECT_TIMEOUT, tls.accept(tcp)) => shaken??,
        _ = &mut eviction => return Ok(()),
    };
    Reader::new(Transport::Tls, ends, intake).run(stream, IDLE_TIMEOUT, Some(eviction)).await
}

/// Serves a connection that the bridge has made.
pub(super) fn open(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    transport: Transport,
    ends: Ends,
    intake: Intake,
) -> Flow {
    let reader = Reader::new(transport, ends, intake);
    let flow = reader.flow.clone();
    tokio::spawn(reader.run(stream, LINGER, None));
    flow
}

struct Reader {
    flow: Flow,
    outgoing: mpsc::Receiver<Vec<u8>>,
    buffer: Vec<u8>,
    intake: Intake,
    _counted: Counted,
}

impl Reader {
    fn new(transport: Transport, Ends { local, peer }: Ends, intake: Intake) -> Self {
        let (sender, outgoing) = mpsc::channel(MAX_QUEUED);
        let flow = Flow::of_stream(Connection { transport, local, outgoing: sender }, peer);
        Self {
            flow,
            outgoing,
            buffer: Vec::new(),
            _counted: Counted::new(&intake.metrics.connections),
            intake,
        }
    }

    /// A connection that carries a call ends neither by `patience` nor by `eviction`, but waits for the call.
    async fn run(
        mut self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        mut patience: Duration,
        mut eviction: Option<Eviction>,
    ) -> io::Result<()> {
        let (mut idle_at, mut is_evicted) = (Instant::now() + patience, false);
        loop {
            self.buffer.reserve(1024);
            tokio::select! {
                biased;
                Some(bytes) = self.outgoing.recv() => {
                    timeout(WRITE_TIMEOUT, async { stream.write_all(&bytes).await.and(stream.flush().await) }).await??;
                }
                Some(_) = async { Some(eviction.as_mut()?.await) } => {
                    (eviction, is_evicted, patience, idle_at) = (None, true, LINGER, Instant::now());
                }
                () = sleep_until(idle_at) => match self.flow.is_held() {
                    true => idle_at = Instant::now() + patience,
                    false => return timeout(WRITE_TIMEOUT, stream.shutdown()).await?,
                },
                read = stream.read_buf(&mut self.buffer) => {
                    if read? == 0 {
                        return Ok(());
                    }
                    if self.take_messages().await? && !is_evicted {
                        idle_at = Instant::now() + patience;
                    }
                }
            }
        }
    }

    /// Returns whether anything was whole, so that a trickle of bytes keeps no connection open.
    async fn take_messages(&mut self) -> io::Result<bool> {
        let mut taken = 0;
        loop {
            let rest = &self.buffer[taken..];
            let blank = rest.iter().take_while(|byte| PING.contains(byte)).count();
            if rest[..blank].ends_with(PING) {
                self.flow.send(PONG.into());
            }
            taken += blank;
            let length = frame(&rest[blank..]).map_err(|_| {
                self.intake.metrics.count_drops(Dropped::Malformed, 1);
                io::ErrorKind::InvalidData
            })?;
            let Some(length) = length else { break };
            self.intake.take(&self.buffer[taken..][..length], self.flow.clone()).await;
            taken += length;
        }
        self.buffer.drain(..taken);
        Ok(taken > 0)
    }
}
