//! Turns the server's description into a peer's terms, and keeps traffic where it is allowed.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use trestle_transport::dtls::{Connection, Identity};
use trestle_wire::Ssrc;
use trestle_wire::rtp::Extension;
use trestle_wire::sdp::{Host, IceCredentials, Media, Setup};

use crate::peer::security::Handshake;
use crate::peer::{ExtensionIds, Terms};

/// The participants' side of the network.
pub(crate) struct Network {
    pub(crate) local: IpAddr,
    pub(crate) identity: Identity,
    pub(super) allow_remote: bool,
}

pub(super) fn check_address(what: &str, address: SocketAddr, allow_remote: bool) -> Result<()> {
    ensure!(
        allow_remote || address.ip().is_loopback(),
        "the {what} address {address} is not loopback; start the bridge with --media \
         127.0.0.1:10000, or pass --allow-remote if it is yours to load"
    );
    Ok(())
}

impl Network {
    /// With the local address from which `server` is reached.
    pub(crate) fn towards(server: SocketAddr, allow_remote: bool) -> Result<Self> {
        check_address("admin", server, allow_remote)?;
        let any: IpAddr = if server.is_ipv4() { [0; 4].into() } else { [0; 16].into() };
        let probe = UdpSocket::bind((any, 0))?;
        probe.connect(server).with_context(|| format!("no route to {server}"))?;
        Ok(Self { local: probe.local_addr()?.ip(), identity: Identity::generate()?, allow_remote })
    }

    /// A socket that tells when each datagram arrived. It does not use `UDP_GRO`, so the kernel
    /// cuts a train into packets on the sender's time.
    pub(crate) fn bind(&self) -> Result<UdpSocket> {
        let socket = trestle_engine::socket::bind((self.local, 0).into())
            .context("the tester cannot open another socket; see ulimit -n")?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        Ok(socket)
    }

    pub(crate) fn connect(&self, socket: &UdpSocket, to: SocketAddr) -> Result<()> {
        check_address("media", to, self.allow_remote)?;
        socket.connect(to).with_context(|| format!("cannot reach {to} from {}", self.local))
    }

    pub(crate) fn handshake(&self, own: &IceCredentials, remote: &Media) -> Result<Box<Handshake>> {
        let fingerprint = remote.fingerprints.first().context("the server has no fingerprint")?;
        let active = remote.setup != Some(Setup::Active);
        let dtls = Connection::new(&self.identity, fingerprint.clone(), active, Instant::now());
        Ok(Handshake::new(own.clone(), remote.ice.clone(), dtls))
    }
}

/// The UDP candidate that suits `local` best, or without ICE the m-line's own address.
pub(crate) fn media_address(media: &Media, local: IpAddr) -> Result<SocketAddr> {
    let udp = media.candidates.iter().filter(|candidate| !candidate.tcp).map(|c| c.address);
    let best = udp
        .filter(|address| address.is_ipv4() == local.is_ipv4())
        .min_by_key(|address| address.ip().is_loopback() != local.is_loopback());
    match (best, &media.address) {
        (Some(address), _) => Ok(address),
        (None, Some(Host::Ip(ip))) => Ok((*ip, media.port).into()),
        _ => anyhow::bail!("the server names no IP address for its media"),
    }
}

/// The terms of a peer that has these m-lines, and as yet sends nothing.
pub(crate) fn agreed_terms(media: &[Media], ssrc: Ssrc) -> Terms {
    let id = |extension: Extension| {
        let mut maps = media.iter().flat_map(|media| &media.extensions);
        maps.find(|map| map.uri == extension.uri()).map(|map| map.id as u8)
    };
    Terms {
        extensions: ExtensionIds {
            audio_level: id(Extension::AudioLevel),
            mid: id(Extension::Mid),
            rid: id(Extension::Rid),
            repaired_rid: id(Extension::RepairedRid),
            transport_number: id(Extension::TransportNumber),
        },
        ssrc,
        resend_groups: media.iter().flat_map(|media| media.resend_groups.clone()).collect(),
        rtcp: true,
        ..Terms::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_is_loaded_unless_allowed() {
        let [near, far] = ["[::1]:1", "192.0.2.1:1"].map(|text| text.parse().unwrap());
        assert!(check_address("media", near, false).is_ok());
        assert!(check_address("media", far, true).is_ok());
        let error = check_address("media", far, false).unwrap_err();
        assert!(error.to_string().contains("--allow-remote"));
    }
}
