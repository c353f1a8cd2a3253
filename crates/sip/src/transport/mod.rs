//! SIP's sockets. rsipstack has its own, but they have no limits, queue without bound, and send wherever a
//! message says.

mod flow;
mod gate;
mod stream;
mod tls;
mod udp;

use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rsipstack::sip::SipMessage;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use trestle_service::shares::{GivesUp, Shares};

pub(crate) use crate::protocol::Transport;
pub(crate) use flow::{Flow, PING};
pub(crate) use gate::{Gate, Pass};

use crate::message::read::{self, Origin};
use crate::metrics::{Dropped, Metrics};

/// Messages that have been read and not yet sorted. Beyond this, the sockets' buffers fill.
const BACKLOG: usize = 256;

/// For TCP and TLS together.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Where to listen, and with which keys.
pub(crate) struct Settings {
    pub(crate) address: Option<SocketAddr>,
    pub(crate) tls_address: Option<SocketAddr>,
    pub(crate) certificate: Option<Arc<dyn Fn() -> Arc<rustls::ServerConfig> + Send + Sync>>,
    pub(crate) roots: Vec<rustls::pki_types::CertificateDer<'static>>,
    pub(crate) public_ips: Vec<IpAddr>,
    pub(crate) max_connections: usize,
}

/// A message, and the way back to its sender.
pub(crate) struct Received {
    pub(crate) message: SipMessage,
    pub(crate) flow: Flow,
}

/// A place that a flow can be opened to.
#[derive(Debug, Clone)]
pub(crate) struct Hop {
    pub(crate) transport: Transport,
    pub(crate) address: SocketAddr,
    /// What its certificate must name.
    pub(crate) name: String,
}

/// What all sockets hand their messages to.
#[derive(Clone)]
struct Intake {
    gate: Arc<Gate>,
    metrics: Metrics,
    queue: mpsc::Sender<Received>,
}

impl Intake {
    async fn take(&self, bytes: &[u8], mut flow: Flow) {
        let Some(mut message) = read::parse(bytes) else {
            return self.metrics.count_drops(Dropped::Malformed, 1);
        };
        if let SipMessage::Request(request) = &mut message {
            let source = flow.peer();
            if let Some(origin) =
                Origin::of(request, source).filter(|_| flow.transport() == Transport::Udp)
            {
                flow = flow.toward(SocketAddr::new(source.ip(), origin.reply_port(source)));
            }
            read::stamp(request, source);
        }
        _ = self.queue.send(Received { message, flow }).await;
    }
}

pub(crate) struct Transports {
    udp: Option<Arc<UdpSocket>>,
    address: Option<SocketAddr>,
    tls_address: Option<SocketAddr>,
    public_ips: Vec<IpAddr>,
    connector: tls::Connector,
    intake: Intake,
}

impl Transports {
    pub(crate) fn start(
        settings: Settings,
        gate: Arc<Gate>,
        metrics: Metrics,
    ) -> Result<(Self, mpsc::Receiver<Received>)> {
        let (queue, received) = mpsc::channel(BACKLOG);
        let intake = Intake { gate, metrics, queue };
        let shares = Arc::new(Shares::new(settings.max_connections, GivesUp::Oldest));
        let (mut udp, mut address, mut tls_address) = (None, None, None);
        if let Some(wanted) = settings.address {
            let (socket, listener) =
                bind_both(wanted).with_context(|| format!("sip: cannot listen on {wanted}"))?;
            address = Some(socket.local_addr()?);
            udp = Some(udp::serve(socket, intake.clone())?);
            stream::listen(listener, None, shares.clone(), intake.clone())?;
        }
        if let Some(wanted) = settings.tls_address {
            let certificate = settings.certificate.context("sip_tls needs tls_cert and tls_key")?;
            let listener = TcpListener::bind(wanted)
                .with_context(|| format!("sip_tls: cannot listen on {wanted}"))?;
            tls_address = Some(listener.local_addr()?);
            stream::listen(
                listener,
                Some(tls::Acceptor::new(certificate)),
                shares,
                intake.clone(),
            )?;
        }
        let (public_ips, connector) = (settings.public_ips, tls::Connector::new(settings.roots));
        Ok((Self { udp, address, tls_address, public_ips, connector, intake }, received))
    }

    /// Where it listens by a transport.
    pub(crate) fn address(&self, transport: Transport) -> Option<SocketAddr> {
        if transport == Transport::Tls { self.tls_address } else { self.address }
    }

    pub(crate) fn gate(&self) -> &Arc<Gate> {
        &self.intake.gate
    }

    /// Where the peer of a flow reaches the bridge, for `Via` and `Contact`.
    pub(crate) fn own_address(&self, flow: &Flow) -> SocketAddr {
        let (local, peer) = (flow.local(), flow.peer().ip());
        let public =
            self.public_ips.iter().find(|ip| ip.is_ipv4() == peer.is_ipv4() && !peer.is_loopback());
        let port = self.address(flow.transport()).unwrap_or(local).port();
        SocketAddr::new(public.copied().unwrap_or(local.ip()), port)
    }

    /// The error says why in words.
    pub(crate) async fn connect(&self, hop: &Hop) -> Result<Flow, String> {
        let Hop { transport, address, name } = hop;
        if *transport == Transport::Udp {
            let socket =
                self.udp.clone().ok_or("SIP by UDP needs the bridge to be started with --sip")?;
            return Ok(Flow::of_datagrams(socket, *address));
        }
        let open = async {
            let tcp = TcpStream::connect(address).await?;
            let (ends, intake) = (stream::prepare(&tcp)?, self.intake.clone());
            std::io::Result::Ok(match transport {
                Transport::Tls => {
                    stream::open(self.connector.connect(name, tcp).await?, *transport, ends, intake)
                }
                _ => stream::open(tcp, *transport, ends, intake),
            })
        };
        let opened = tokio::time::timeout(CONNECT_TIMEOUT, open)
            .await
            .unwrap_or_else(|late| Err(late.into()));
        opened.map_err(|error| {
            format!("cannot connect to {address} by {}: {error}", transport.name())
        })
    }
}

/// With port 0, the one that is free for UDP may be taken for TCP.
fn bind_both(address: SocketAddr) -> std::io::Result<(UdpSocket, TcpListener)> {
    let bind = || {
        let socket = UdpSocket::bind(address)?;
        Ok((socket.try_clone()?, TcpListener::bind(socket.local_addr()?)?))
    };
    let tries = if address.port() == 0 { 20 } else { 0 };
    (0..tries).find_map(|_| bind().ok()).map_or_else(bind, Ok)
}
