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

impl<'a> Earlier<'a> {
    fn line(self, index: usize) -> EarlierLine<'a> {
        let (answer, stored_port) = match self {
            Self::Nowhere => (None, None),
            Self::Answer(answer) => (answer.media.get(index), None),
            Self::Run(ports) => (None, ports.get(index).copied().flatten()),
        };
        EarlierLine { answer, stored_port }
    }
}

/// What one m-line had before.
#[derive(Clone, Copy)]
struct EarlierLine<'a> {
    answer: Option<&'a Media>,
    stored_port: Option<u16>,
}

impl EarlierLine<'_> {
    fn announced(self) -> Option<IpAddr> {
        match self.answer.filter(|answer| answer.port != 0)?.address {
            Some(Host::Ip(ip)) => Some(ip),
            _ => None,
        }
    }
}

/// Both ends of one m-line.
struct Route {
    offered: Offered,
    /// What its sockets are bound to.
    local: IpAddr,
    announced: IpAddr,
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

    /// Gives port 0 to the m-lines whose address cannot be used, so that they cost no others. Returns
    /// the offer as it then is, and the reason for each.
    pub(super) fn without_unreachable(
        &self,
        offer: &Description,
        previous: Option<&Description>,
        latch: bool,
    ) -> Result<(Description, Vec<String>), Error> {
        let (mut offer, mut reasons) = (offer.clone(), Vec::new());
        let earlier = previous.map_or(Earlier::Nowhere, Earlier::Answer);
        let is_wanted = |media: &Media| media.kind().is_some() && !media.is_rejected();
        for (index, media) in offer.media.iter_mut().enumerate().filter(|(_, m)| is_wanted(m)) {
            if let Err(why) = self.route(media, earlier.line(index), latch) {
                reasons.push(of_line(media, index, &why));
                (media.port, media.bundle_only) = (0, false);
            }
        }
        if !reasons.is_empty() && !offer.media.iter().any(is_wanted) {
            return Err(Error::Refused(reasons.join("; ")));
        }
        Ok((offer, reasons))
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
            let accepted = (answered.port != 0)
                .then(|| self.address_line(offered, answered, earlier.line(index), latch));
            accepted.transpose().map_err(|error| match error {
                Error::Refused(why) => Error::Refused(of_line(offered, index, &why)),
                other => other,
            })
        };
        lines.map(address).collect()
    }

    fn address_line(
        &self,
        media: &Media,
        answer: &mut Media,
        earlier: EarlierLine<'_>,
        latch: bool,
    ) -> Result<Addressing, Error> {
        let Route { offered, local, announced } =
            self.route(media, earlier, latch).map_err(Error::Refused)?;
        let keys = sdes::is_secure(media).then(|| sdes::answer(media, earlier.answer, answer));
        let keys = keys.transpose().map_err(|error| Error::Refused(error.to_string()))?;
        let source = self.source_ip(local);
        answer.address = Some(Host::Ip(announced));
        let same_family = earlier.announced().is_some_and(|ip| ip.is_ipv4() == local.is_ipv4());
        if let Some(before) = earlier.answer.filter(|_| same_family) {
            answer.port = before.port;
            return Ok(Addressing { offered, keys, source, ports: None });
        }
        let ports = earlier
            .stored_port
            .map_or_else(|| self.ports.open(local), |port| self.ports.reopen(local, port))?;
        answer.port = ports.lease.port;
        Ok(Addressing { offered, keys, source, ports: Some(ports) })
    }

    fn route(&self, media: &Media, earlier: EarlierLine<'_>, latch: bool) -> Result<Route, String> {
        let offered = Offered::new(media, latch).map_err(|error| error.to_string())?;
        // A peer that withdraws its address goes on sending to the bridge's, whichever family it writes.
        if let Some(announced) = earlier.announced().filter(|_| offered.is_unspecified()) {
            return Ok(Route { offered, local: self.bind_ip(announced)?, announced });
        }
        let local = self.bind_ip(offered.host())?;
        // Nobody is sent the answer to a stored offer, and the network may not be up yet.
        let announced = match earlier.stored_port {
            Some(_) => local,
            None => self.announced_ip(local, offered.host())?,
        };
        Ok(Route { offered, local, announced })
    }

    fn public_ip(&self, local: IpAddr) -> Option<IpAddr> {
        self.public_ips.iter().copied().find(|ip| ip.is_ipv4() == local.is_ipv4())
    }

    /// The public address, if a socket that is bound to `local` can send from it. A NAT's is no address
    /// of this machine. Binding alone does not tell, since `ip_nonlocal_bind` lets that succeed.
    fn source_ip(&self, local: IpAddr) -> Option<IpAddr> {
        let public = self.public_ip(local).filter(|_| local.is_unspecified())?;
        routed_from(public, public).map(|_| public)
    }

    /// A wildcard `--media` address stands for both IP versions.
    fn bind_ip(&self, peer: IpAddr) -> Result<IpAddr, String> {
        match (self.media_ip, peer) {
            (own, _) if own.is_ipv4() == peer.is_ipv4() => Ok(own),
            (own, IpAddr::V4(_)) if own.is_unspecified() => Ok(Ipv4Addr::UNSPECIFIED.into()),
            (own, IpAddr::V6(_)) if own.is_unspecified() => Ok(Ipv6Addr::UNSPECIFIED.into()),
            (own, _) => Err(format!(
                "names {peer}, which cannot be reached from {own}; offer the other IP version, \
                 or start the bridge with --media 0.0.0.0:PORT"
            )),
        }
    }

    /// The address at which `peer` reaches a socket that is bound to `local`.
    fn announced_ip(&self, local: IpAddr, peer: IpAddr) -> Result<IpAddr, String> {
        let specific = Some(local).filter(|ip| !ip.is_unspecified());
        self.public_ip(local).or(specific).or_else(|| routed_from(local, peer)).ok_or_else(|| {
            format!(
                "names {peer}, to which the bridge has no route; \
                 for a peer behind NAT, start the bridge with --public-ip"
            )
        })
    }
}

/// The address from which a socket that is bound to `local` would send to `peer`. Connecting a UDP
/// socket sends nothing; it only looks the route up.
fn routed_from(local: IpAddr, peer: IpAddr) -> Option<IpAddr> {
    let probe = UdpSocket::bind((local, 0)).ok()?;
    probe.connect((peer, 9)).ok()?;
    Some(probe.local_addr().ok()?.ip())
}

fn of_line(media: &Media, index: usize, why: &str) -> String {
    format!("{} m-line {} {why}", media.media, index + 1)
}
