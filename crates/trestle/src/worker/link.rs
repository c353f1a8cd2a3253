//! A leg as its worker sees it: sockets and addresses.

use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use trestle_transport::plain::{Channel, Offered, PlainSession};

use super::rooms::LegRef;
use crate::bridge::PortLease;
use crate::socket::Destination;

/// The two sockets of one plain m-line.
pub(crate) struct Ports {
    /// Indexed by [`Channel`].
    pub(crate) sockets: [UdpSocket; 2],
    /// After the sockets, so that the ports are closed before they are free again.
    pub(crate) lease: PortLease,
}

impl Ports {
    pub(super) fn socket(&self, channel: Channel) -> &UdpSocket {
        &self.sockets[channel as usize]
    }
}

/// What an offer makes of one plain m-line.
pub(crate) struct Addressing {
    pub(crate) offered: Offered,
    /// `None` keeps the ports that the m-line has.
    pub(crate) ports: Option<Ports>,
}

pub(super) struct Session {
    pub(super) ports: Ports,
    pub(super) addresses: PlainSession,
}

pub(super) struct Link {
    pub(super) id: String,
    pub(super) leg: LegRef,
    /// Indexed as the m-lines are.
    pub(super) sessions: Vec<Option<Session>>,
}

impl Link {
    pub(super) fn session(&self, index: u8) -> Option<&Session> {
        self.sessions.get(usize::from(index))?.as_ref()
    }

    pub(super) fn session_mut(&mut self, index: u8) -> Option<&mut Session> {
        self.sessions.get_mut(usize::from(index))?.as_mut()
    }

    #[inline]
    pub(super) fn destination(&self, session: u8, kind: Channel) -> Option<Destination> {
        let session = self.session(session)?;
        let (channel, to) = session.addresses.destination(kind)?;
        Some(Destination { socket: session.ports.socket(channel).as_raw_fd(), to })
    }
}

/// Names a socket to the poller.
#[derive(Debug, Clone, Copy)]
pub(super) struct Token {
    pub(super) link: usize,
    pub(super) session: u8,
    pub(super) channel: Channel,
}

impl From<Token> for u64 {
    fn from(token: Token) -> Self {
        (token.link as u64) << 9 | u64::from(token.session) << 1 | token.channel as u64
    }
}

impl From<u64> for Token {
    fn from(bits: u64) -> Self {
        let channel = if bits & 1 == 0 { Channel::Rtp } else { Channel::Rtcp };
        Self { link: (bits >> 9) as usize, session: (bits >> 1) as u8, channel }
    }
}
