//! Gives the m-lines of a plain RTP leg their addresses, ports and keys.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::sync::Arc;

use prometheus::IntGauge;
use trestle_transport::plain::Offered;
use trestle_transport::sdes;
use trestle_wire::sdp::{Description, Host, Media};

use super::Error;
use super::ports::PortPool;
use crate::config::Config;
use crate::worker::Addressing;

/// Where a leg's m-lines had their ports before.
#[derive(Clone, Copy)]
pub(super) enum Earlier<'a> {
    Nowhere,
    /// In the leg's last answer. They are open.
    Answer(&'a Description),
    /// In an earlier run of the bridge.
    Run(&'a [Option<u16>]),
}

/// The bridge's side of the network.
pub(super) struct Network {
    media_ip: IpAddr,
    pub(super) public_ips: Vec<IpAddr>,
    ports: Arc<PortPool>,
}

impl Network {
    pub(super) fn new(config: &Config, free_ports: IntGauge) -> Self {
        let ports = Arc::new(PortPool::new(config.rtp_ports, free_ports));
        Self { media_ip: config.media.ip(), public_ips: config.public_ips.clone(), ports }
    }

    /// Fills in the accepted m-lines of `answer`. Those that had ports `earlier` keep them.
    pub(super) fn address(
        &self,
        offer: &Description,
        answer: &mut Description,
        earlier: Earlier<'_>,
        latch: bool,
    ) -> Result<Vec<Option<Addressing>>, Error> {
        let lines = offer.media.iter().zip(&mut answer.media).enumerate();
        let address = |(index, (offered, answered)): (usize, (&Media, &mut Media))| {
            let before = match earlier {
                Earlier::Nowhere => (None, None),
                Earlier::Answer(answer) => (answer.media.get(index), None),
                Earlier::Run(ports) => (None, ports.get(index).copied().flatten()),
            };
            let accepted =
                (answered.port != 0).then(|| self.address_line(offered, answered, before, latch));
            accepted.transpose().map_err(|error| match error {
                Error::Refused(why) => {
                    Error::Refused(format!("{} m-line {} {why}", offered.media, index + 1))
                }
                other => other,
            })
        };
        lines.map(address).collect()
    }

    fn address_line(
        &self,
        media: &Media,
        answer: &mut Media,
        (before, stored_port): (Option<&Media>, Option<u16>),
        latch: bool,
    ) -> Result<Addressing, Error> {
        let offered =
            Offered::new(media, latch).map_err(|error| Error::Refused(error.to_string()))?;
        let keys = sdes::is_secure(media).then(|| sdes::answer(media, before, answer)).transpose();
        let keys = keys.map_err(|error| Error::Refused(error.to_string()))?;
        let local = self.bind_ip(offered.host())?;
        // Nobody is sent the answer to a stored offer, and the network may not be up yet.
        let announced =
            if stored_port.is_some() { local } else { self.announced_ip(local, offered.host())? };
        answer.address = Some(Host::Ip(announced));
        let same_family = |old: &&Media| matches!(old.address, Some(Host::Ip(ip)) if ip.is_ipv4() == local.is_ipv4());
        if let Some(before) = before.filter(same_family) {
            answer.port = before.port;
            return Ok(Addressing { offered, keys, ports: None });
        }
        let ports = stored_port
            .map_or_else(|| self.ports.open(local), |port| self.ports.reopen(local, port))?;
        answer.port = ports.lease.port;
        Ok(Addressing { offered, keys, ports: Some(ports) })
    }

    /// A wildcard `--media` address stands for both IP versions.
    fn bind_ip(&self, peer: IpAddr) -> Result<IpAddr, Error> {
        match (self.media_ip, peer) {
            (own, _) if own.is_ipv4() == peer.is_ipv4() => Ok(own),
            (own, IpAddr::V4(_)) if own.is_unspecified() => Ok(Ipv4Addr::UNSPECIFIED.into()),
            (own, IpAddr::V6(_)) if own.is_unspecified() => Ok(Ipv6Addr::UNSPECIFIED.into()),
            (own, _) => Err(Error::Refused(format!(
                "names {peer}, which cannot be reached from {own}; offer the other IP version, \
                 or start the bridge with --media 0.0.0.0:PORT"
            ))),
        }
    }

    /// The address at which `peer` reaches a socket that is bound to `local`.
    fn announced_ip(&self, local: IpAddr, peer: IpAddr) -> Result<IpAddr, Error> {
        let public = self.public_ips.iter().copied().find(|ip| ip.is_ipv4() == local.is_ipv4());
        let specific = Some(local).filter(|ip| !ip.is_unspecified());
        // Connecting a UDP socket sends nothing; it only looks the route up.
        let routed = || {
            let probe = UdpSocket::bind((local, 0)).ok()?;
            probe.connect((peer, 9)).ok()?;
            Some(probe.local_addr().ok()?.ip())
        };
        public.or(specific).or_else(routed).ok_or_else(|| {
            Error::Refused(format!(
                "names {peer}, to which the bridge has no route; \
                 for a peer behind NAT, start the bridge with --public-ip"
            ))
        })
    }
}
