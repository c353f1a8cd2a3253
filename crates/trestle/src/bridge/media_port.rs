//! The one port of all WebRTC legs: binds it, says where it is, and takes its TCP connections.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::AsyncReadExt;
use tokio::sync::Semaphore;
use trestle_wire::sdp::Candidate;

use super::Bridge;
use crate::{socket, worker};

/// A peer checks every candidate from every interface of its own, so their number is kept down.
const MAX_ADDRESSES: usize = 8;

/// TCP connections that have yet to show whose they are, and the time that they have for it.
const MAX_UNCLAIMED: usize = 1024;
const FIRST_CHECK_WITHIN: Duration = Duration::from_secs(5);

/// Longer than any real check.
const MAX_CHECK: u16 = 1500;

/// The kernel's own queue on a connection is kept short, since all that waits in it is delay.
const UNSENT_BYTES: u32 = 32 << 10;

/// The port's sockets.
pub(super) struct MediaPort {
    pub(super) address: SocketAddr,
    /// For each worker.
    pub(super) udp: Vec<worker::Sockets>,
    pub(super) tcp: Vec<TcpListener>,
}

impl MediaPort {
    /// A wildcard address stands for both IP versions, as far as the machine has the other.
    pub(super) fn bind(address: SocketAddr, workers: usize) -> io::Result<Self> {
        // The port that the kernel picks for one protocol may be taken for the other.
        let tries = if address.port() == 0 { 20 } else { 1 };
        let in_use = |result: &io::Result<Self>| {
            result.as_ref().is_err_and(|e| e.kind() == ErrorKind::AddrInUse)
        };
        let mut results = (0..tries).map(|_| Self::try_bind(address, workers));
        results.find(|result| !in_use(result)).unwrap_or(Err(ErrorKind::AddrInUse.into()))
    }

    fn try_bind(mut address: SocketAddr, workers: usize) -> io::Result<Self> {
        // TCP comes first. It is not shared, so it finds out a second bridge on the same port.
        let mut tcp = vec![listen(address)?];
        address = tcp[0].local_addr()?;
        let other: IpAddr = if address.is_ipv4() {
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            Ipv4Addr::UNSPECIFIED.into()
        };
        if address.ip().is_unspecified() && UdpSocket::bind((other, 0)).is_ok() {
            tcp.push(listen((other, address.port()).into())?);
        }
        let mut udp = Vec::from_iter((0..workers).map(|_| worker::Sockets::default()));
        for listener in &tcp {
            let address = listener.local_addr()?;
            let family = usize::from(address.is_ipv6());
            let bind = || {
                (0..workers).map(|_| socket::bind_shared(address)).collect::<io::Result<Vec<_>>>()
            };
            let media = bind()?;
            // Where the kernel cannot sort, everything comes to the first set.
            let reports =
                if socket::steer(&media[0], workers).is_ok() { bind()? } else { Vec::new() };
            for (index, set) in [(family, media), (worker::REPORT_SOCKETS + family, reports)] {
                udp.iter_mut().zip(set).for_each(|(sockets, socket)| sockets[index] = Some(socket));
            }
        }
        Ok(Self { address, udp, tcp })
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(MAX_UNCLAIMED as i32)?;
    Ok(socket.into())
}

/// Where peers reach the port: its public addresses, or else its own, or else all of the machine's.
/// UDP comes before TCP, and loopback last.
pub(crate) fn candidates(port: SocketAddr, public_ips: &[IpAddr]) -> Vec<Candidate> {
    let mut ips = match public_ips {
        [] if port.ip().is_unspecified() => {
            let interfaces = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
            interfaces
                .filter(|interface| !interface.is_link_local())
                .map(|interface| interface.ip())
                .collect()
        }
        [] => vec![port.ip()],
        public => public.to_vec(),
    };
    ips.sort_by_key(|ip| (ip.is_loopback(), ip.is_ipv6()));
    let candidate = |tcp: bool, (ip, place): (&IpAddr, u32)| Candidate {
        address: SocketAddr::new(*ip, port.port()),
        tcp,
        // RFC 8445 section 5.1.2.1: type preference, local preference, and component 1.
        priority: (if tcp { 90 } else { 126 }) << 24 | (0xFFFF - place) << 8 | 0xFF,
    };
    let ranked = ips.iter().take(MAX_ADDRESSES).zip(0..);
    [false, true]
        .into_iter()
        .flat_map(|tcp| ranked.clone().map(move |ip| candidate(tcp, ip)))
        .collect()
}

impl Bridge {
    /// Hands each connection to the worker that its first check names.
    pub(super) async fn accept_ice_tcp(self: Arc<Self>, listener: tokio::net::TcpListener) {
        let unclaimed = Arc::new(Semaphore::new(MAX_UNCLAIMED));
        while let Ok(permit) = unclaimed.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                // Mostly for want of descriptors, which takes a while to pass.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let bridge = self.clone();
            tokio::spawn(async move {
                let _ = tokio::time::timeout(FIRST_CHECK_WITHIN, bridge.hand_over(stream)).await;
                drop(permit);
            });
        }
    }

    async fn hand_over(&self, mut stream: tokio::net::TcpStream) -> Option<()> {
        let len = stream.read_u16().await.ok().filter(|len| *len <= MAX_CHECK)?;
        let mut check = vec![0; len.into()];
        stream.read_exact(&mut check).await.ok()?;
        let worker = self.workers.get(worker::worker_of_check(&check)?)?;
        stream
            .set_nodelay(true)
            .and(SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_BYTES))
            .ok()?;
        let stream = stream.into_std().ok()?;
        worker.call(move |worker| worker.adopt(stream, &check)).await.ok()?
    }
}
