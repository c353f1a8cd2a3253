//! What an offer and its answer have settled.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use trestle_wire::bfcp::Transport;
use trestle_wire::sdp::FloorRole;

/// The numbers that a floor control server gives its client.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ids {
    conference: u32,
    user: u16,
    floor: u16,
}

impl Ids {
    /// A random conference id keeps out forged datagrams (RFC 8855 section 5.1).
    pub fn new(conference: u32, user: u16, floor: u16) -> Self {
        Self { conference, user, floor }
    }

    /// `a=confid`.
    pub fn conference(self) -> u32 {
        self.conference
    }

    /// `a=userid`.
    pub fn user(self) -> u16 {
        self.user
    }

    /// `a=floorid`.
    pub fn floor(self) -> u16 {
        self.floor
    }
}

/// How messages get to the device.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Path {
    Udp,
    /// The device connects.
    TcpPassive,
    /// The bridge connects.
    TcpActive,
}

/// The version to speak, until the device speaks another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Version {
    Known(u8),
    /// Over UDP, no `a=bfcpver` means 2 (RFC 8856 section 5.5), but devices older than that speak 1.
    Assumed(u8),
}

impl Version {
    pub(super) fn number(self) -> u8 {
        let (Self::Known(number) | Self::Assumed(number)) = self;
        number
    }
}

/// All that is needed to run a call's floor control, also after a restart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    role: FloorRole,
    ids: Ids,
    path: Path,
    version: Version,
    remote: Option<SocketAddr>,
}

impl Terms {
    pub(super) fn new(
        role: FloorRole,
        ids: Ids,
        path: Path,
        version: Version,
        remote: Option<SocketAddr>,
    ) -> Self {
        Self { role, ids, path, version, remote }
    }

    /// The bridge's role.
    pub fn role(&self) -> FloorRole {
        self.role
    }

    /// The ids of whichever side is the server.
    pub fn ids(&self) -> Ids {
        self.ids
    }

    /// UDP or TCP.
    pub fn transport(&self) -> Transport {
        if self.path == Path::Udp { Transport::Udp } else { Transport::Tcp }
    }

    /// Whether the bridge opens the TCP connection, and so needs no port.
    pub fn connects(&self) -> bool {
        self.path == Path::TcpActive
    }

    /// The device's `c=` address and port, if that is an address to send to.
    pub fn remote(&self) -> Option<SocketAddr> {
        self.remote
    }

    pub(super) fn path(&self) -> Path {
        self.path
    }

    pub(super) fn version(&self) -> Version {
        self.version
    }

    /// Whether a session on `earlier` terms can go on under these.
    pub(super) fn continues(&self, earlier: &Self) -> bool {
        self.role == earlier.role && self.ids == earlier.ids && self.path == earlier.path
    }
}
