//! Whom the bridge talks to.

use std::net::{IpAddr, SocketAddr};

#[derive(Default)]
pub(super) struct Latch {
    /// Empty for any.
    allowed_hosts: Vec<IpAddr>,
    /// The address in the device's SDP.
    signalled: Option<SocketAddr>,
    /// Where its valid messages come from.
    latched: Option<SocketAddr>,
}

impl Latch {
    /// Says whether the device has moved. No address, as in a hold by `0.0.0.0`, is no move.
    pub(super) fn update(
        &mut self,
        signalled: Option<SocketAddr>,
        allowed_hosts: &[IpAddr],
    ) -> bool {
        self.allowed_hosts = allowed_hosts.iter().map(IpAddr::to_canonical).collect();
        let has_moved = signalled.is_some() && signalled != self.signalled;
        self.signalled = signalled.or(self.signalled);
        self.latched = self.latched.filter(|latched| !has_moved && self.allows(*latched));
        has_moved
    }

    pub(super) fn allows(&self, peer: SocketAddr) -> bool {
        self.allowed_hosts.is_empty() || self.allowed_hosts.contains(&peer.ip())
    }

    /// Once latched, only the port may change, as it does when a NAT forgets its mapping.
    pub(super) fn admits(&self, source: SocketAddr) -> bool {
        self.allows(source) && self.latched.is_none_or(|latched| latched.ip() == source.ip())
    }

    pub(super) fn latch(&mut self, source: SocketAddr) {
        self.latched = Some(source);
    }

    pub(super) fn signalled(&self) -> Option<SocketAddr> {
        self.signalled.filter(|signalled| self.allows(*signalled))
    }

    pub(super) fn destination(&self) -> Option<SocketAddr> {
        self.latched.or(self.signalled())
    }
}

/// A socket for both families shows an IPv4 peer as an IPv6 address.
pub(super) fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}
