//! A leg as its worker sees it: sockets, addresses and keys.

use std::net::{IpAddr, UdpSocket};

use prometheus::IntGauge;
use trestle_conference::timers::Alarm;
use trestle_transport::plain::{Channel, PlainSession};
use trestle_transport::refusals::Watch;
use trestle_transport::webrtc;

use super::rooms::LegRef;
use crate::bridge::PortLease;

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

/// One m-line of a plain leg.
pub(super) struct Session {
    pub(super) ports: Ports,
    pub(super) path: PlainSession,
    /// The address to send from, where the kernel might choose another than the answer's.
    pub(super) source: Option<IpAddr>,
    pub(super) transport_number: u16,
    /// From a refusal until the peer's RTP port is known to be open.
    pub(super) watch: Option<Watch>,
    /// Something has gone to that port since the watch last looked.
    pub(super) sent: bool,
}

/// Counts as a handshake under way for as long as it exists.
pub(crate) struct Handshake(IntGauge);

impl Handshake {
    pub(crate) fn begin(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Handshake {
    fn drop(&mut self) {
        self.0.dec();
    }
}

/// The one transport of a WebRTC leg.
pub(super) struct Bundle {
    pub(super) transport: webrtc::Transport,
    pub(super) handshake: Option<Handshake>,
    pub(super) transport_number: u16,
    pub(super) alarm: Alarm,
}

pub(super) enum Way {
    /// Indexed as the m-lines are.
    Plain(Vec<Option<Session>>),
    WebRtc(Box<Bundle>),
}

pub(super) struct Link {
    pub(super) id: String,
    pub(super) leg: LegRef,
    pub(super) way: Way,
}

impl Link {
    pub(super) fn session(&mut self, index: u8) -> Option<&mut Session> {
        let Way::Plain(sessions) = &mut self.way else { return None };
        sessions.get_mut(usize::from(index))?.as_mut()
    }

    pub(super) fn bundle(&mut self) -> Option<&mut Bundle> {
        if let Way::WebRtc(bundle) = &mut self.way { Some(bundle) } else { None }
    }
}

/// Names a socket to the poller.
#[derive(Debug, Clone, Copy)]
pub(super) enum Token {
    Plain {
        link: usize,
        session: u8,
        channel: Channel,
    },
    /// One of the worker's sockets on the WebRTC port.
    Port(usize),
    Connection(usize),
}

impl From<Token> for u64 {
    fn from(token: Token) -> Self {
        match token {
            Token::Plain { link, session, channel } => {
                (link as u64) << 10 | u64::from(session) << 2 | channel as u64
            }
            Token::Port(index) => (index as u64) << 10 | 2,
            Token::Connection(id) => (id as u64) << 10 | 3,
        }
    }
}

impl From<u64> for Token {
    fn from(bits: u64) -> Self {
        let (index, session) = ((bits >> 10) as usize, (bits >> 2) as u8);
        match bits & 3 {
            0 => Self::Plain { link: index, session, channel: Channel::Rtp },
            1 => Self::Plain { link: index, session, channel: Channel::Rtcp },
            2 => Self::Port(index),
            _ => Self::Connection(index),
        }
    }
}
