//! The RTP session of one plain m-line.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Instant;

use trestle_transport::Refused;
use trestle_transport::plain::{Channel, Offered, PlainSession};
use trestle_transport::refusals::{Verdict, Watch};
use trestle_transport::sdes::Keys;
use trestle_transport::srtp::Sealer;

use crate::port_pool::PortPair;
use crate::socket::{Datagram, Destination};

/// The RTP and RTCP addresses that a session has learnt from its peer's packets.
pub type Latched = [Option<SocketAddr>; 2];

/// The transport that offer and answer have agreed for one plain m-line.
#[non_exhaustive]
pub struct PlainLine {
    offered: Offered,
    keys: Option<Keys>,
    source: Option<IpAddr>,
    ports: Option<PortPair>,
}

impl PlainLine {
    /// `source` is the address to send from, if the kernel is not to choose. Without `ports`, the
    /// m-line keeps those that it has.
    pub fn new(
        offered: Offered,
        keys: Option<Keys>,
        source: Option<IpAddr>,
        ports: Option<PortPair>,
    ) -> Self {
        Self { offered, keys, source, ports }
    }

    /// Its RTP socket and a session for it, with which to talk to the peer before a worker has the leg. Under
    /// SRTP, the worker must go on from a higher sequence number.
    pub fn borrow(&self) -> Option<(UdpSocket, PlainSession)> {
        let socket = self.ports.as_ref()?.socket(Channel::Rtp).try_clone().ok()?;
        Some((socket, PlainSession::new(self.offered, self.keys.clone())))
    }

    pub(super) fn inherit(&mut self, earlier: Self) {
        self.ports = self.ports.take().or(earlier.ports);
    }

    pub(super) fn new_ports(&self) -> Option<&PortPair> {
        self.ports.as_ref()
    }
}

/// What came of reviewing a peer's RTP port that may be closed.
pub(crate) struct PortReview {
    /// The peer's host, if the port is still being watched.
    pub(crate) watched_host: Option<IpAddr>,
    /// The port is now taken to be open.
    pub(crate) is_open: bool,
    /// Until now it was taken to be closed.
    pub(crate) was_closed: bool,
}

pub(crate) struct Session {
    ports: PortPair,
    path: PlainSession,
    /// The address to send from, where the kernel might choose another than the answer's.
    source: Option<IpAddr>,
    transport_number: u16,
    /// From an ICMP port unreachable until the peer's RTP port is known to be open.
    watch: Option<Watch>,
    /// Something has gone to that port since the last review.
    sent: bool,
}

impl Session {
    /// The session that an offer makes of the `old` one. `None` if neither has ports.
    pub(super) fn negotiated(line: PlainLine, old: Option<Self>, max_ssrcs: usize) -> Option<Self> {
        let PlainLine { offered, keys, source, ports } = line;
        let mut session = match old {
            Some(mut old) => {
                old.path.renew(offered, keys);
                Self { ports: ports.unwrap_or(old.ports), source, ..old }
            }
            None => Self {
                ports: ports?,
                path: PlainSession::new(offered, keys),
                source,
                transport_number: 0,
                watch: None,
                sent: false,
            },
        };
        session.path.limit_streams(max_ssrcs);
        Some(session)
    }

    #[inline]
    pub(crate) fn socket(&self, channel: Channel) -> &UdpSocket {
        self.ports.socket(channel)
    }

    #[inline]
    pub(crate) fn rtp_destination(&self) -> Option<SocketAddr> {
        self.path.destination(Channel::Rtp).map(|(_, to)| to)
    }

    /// Checks a datagram's source, which may latch it, and decrypts it into `buffer` if need be.
    #[inline]
    pub(crate) fn receive<'a>(
        &mut self,
        channel: Channel,
        datagram: Datagram<'a>,
        buffer: &'a mut Vec<u8>,
        now: Instant,
    ) -> Result<&'a [u8], Refused> {
        self.path.receive_on(channel, datagram.from, datagram.bytes, buffer, now)
    }

    /// Where to send an RTP or RTCP packet, which counts as sent from here on.
    #[inline]
    pub(super) fn route(&mut self, kind: Channel) -> Option<(Destination, Option<&mut Sealer>)> {
        let (channel, to) = self.path.destination(kind)?;
        self.sent |= channel == Channel::Rtp;
        // A container may announce the loopback of its host, from which it cannot send.
        let from = self.source.filter(|ip| !ip.is_loopback() || to.ip().is_loopback());
        let socket = self.ports.socket(channel).as_raw_fd();
        Some((Destination { socket, to, from }, self.path.sealer()))
    }

    #[inline]
    pub(super) fn next_transport_number(&mut self) -> u16 {
        let number = self.transport_number;
        self.transport_number = number.wrapping_add(1);
        number
    }

    pub(super) fn latched(&self) -> Latched {
        self.path.latched()
    }

    /// Returns whether that has changed where RTP goes.
    pub(super) fn restore_latched(&mut self, latched: Latched) -> bool {
        let before = self.rtp_destination();
        self.path.resume(latched);
        self.rtp_destination() != before
    }

    /// Notes that the peer's RTP `port` is closed. Returns whether it was taken to be open.
    pub(crate) fn port_refused(&mut self, port: SocketAddr, now: Instant) -> bool {
        self.watch.get_or_insert_with(|| Watch::new(port, now)).refuse(now)
    }

    /// Starts to watch the peer's RTP port, if that is on `host`.
    pub(crate) fn watch_if_on(&mut self, host: IpAddr, now: Instant) {
        if self.watch.is_none() {
            let port = self.rtp_destination().filter(|port| port.ip() == host);
            self.watch = port.map(|port| Watch::new(port, now));
        }
    }

    /// `None` if the port is not being watched. `last_refusal` says when a host last refused a packet.
    pub(crate) fn review_port(
        &mut self,
        last_refusal: impl Fn(IpAddr) -> Instant,
        now: Instant,
    ) -> Option<PortReview> {
        let (port, sent) = (self.rtp_destination(), std::mem::take(&mut self.sent));
        let watch = self.watch.as_mut()?;
        let (host, was_closed) = (watch.port().ip(), watch.is_refusing());
        // If the peer has moved, what its old port refused says nothing of the new one.
        let verdict = match port == Some(watch.port()) {
            true => watch.review(sent, last_refusal(host), now),
            false => Some(Verdict::Certain),
        };
        if verdict == Some(Verdict::Certain) {
            self.watch = None;
        }
        let watched_host = self.watch.is_some().then_some(host);
        Some(PortReview { watched_host, is_open: verdict.is_some(), was_closed })
    }
}
