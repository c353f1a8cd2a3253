//! Gives the m-lines of a plain RTP leg their addresses, ports and keys.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::sync::Arc;

use trestle_conference::negotiate::Agreement;
use trestle_engine::{PlainLine, PortLease, PortPool};
use trestle_transport::plain::{AddressError, Caller, Offered};
use trestle_transport::sdes;
use trestle_wire::sdp::{Description, Host, Media};

use crate::error::Error;

/// How a plain peer's address is found.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Reach {
    /// From its first valid packet, and not from its SDP.
    pub(crate) latch: bool,
    /// For a SIP call, which has rules of its own.
    pub(crate) caller: Option<Caller>,
}

impl Reach {
    fn read(self, media: &Media) -> Result<Offered, AddressError> {
        match self.caller {
            Some(caller) => Offered::of_caller(media, caller),
            None => Offered::new(media, self.latch),
        }
    }
}

/// Where a leg's m-lines had their ports before.
#[derive(Clone, Copy)]
pub(super) enum Previous<'a> {
    None,
    /// In the leg's last answer. They are still open.
    Answer(&'a Description),
    /// In an earlier run of the bridge.
    Stored(&'a [Option<u16>]),
}

impl<'a> Previous<'a> {
    pub(super) fn of(agreement: Option<&'a Agreement>) -> Self {
        agreement.map_or(Self::None, |agreement| Self::Answer(&agreement.answer))
    }

    fn line(self, index: usize) -> PreviousLine<'a> {
        let (answer, stored_port) = match self {
            Self::None => (None, None),
            Self::Answer(answer) => (answer.media.get(index), None),
            Self::Stored(ports) => (None, ports.get(index).copied().flatten()),
        };
        PreviousLine { answer, stored_port }
    }
}

#[derive(Clone, Copy)]
struct PreviousLine<'a> {
    answer: Option<&'a Media>,
    stored_port: Option<u16>,
}

impl PreviousLine<'_> {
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

/// The routes that have been looked up for an offer, by m-line.
#[derive(Default)]
pub(super) struct Routes(HashMap<usize, Route>);

/// The bridge's end of plain RTP legs.
pub(super) struct PlainEndpoint {
    media_ip: IpAddr,
    public_ips: Vec<IpAddr>,
    ports: Arc<PortPool>,
}

impl PlainEndpoint {
    pub(super) fn new(media_ip: IpAddr, public_ips: Vec<IpAddr>, ports: Arc<PortPool>) -> Self {
        Self { media_ip, public_ips, ports }
    }

    /// Looks up the route of each m-line. Those that have none get port 0 in `offer`, so that the
    /// others can still be answered, and the reason for each is returned.
    pub(super) fn route(
        &self,
        offer: &mut Description,
        previous: Previous<'_>,
        reach: Reach,
    ) -> Result<(Routes, Vec<String>), Error> {
        let (mut routes, mut reasons) = (Routes::default(), Vec::new());
        let is_wanted = |media: &Media| media.kind().is_some() && !media.is_rejected();
        for (index, media) in offer.media.iter_mut().enumerate().filter(|(_, m)| is_wanted(m)) {
            match self.route_line(media, previous.line(index), reach) {
                Ok(route) => _ = routes.0.insert(index, route),
                Err(why) => {
                    reasons.push(about_line(media, index, &why));
                    (media.port, media.bundle_only) = (0, false);
                }
            }
        }
        if !reasons.is_empty() && routes.0.is_empty() {
            return Err(Error::Refused(reasons.join("; ")));
        }
        Ok((routes, reasons))
    }

    /// Fills in the accepted m-lines of `answer`, and looks up what `routes` lacks. An m-line that
    /// had ports keeps them.
    pub(super) fn assign(
        &self,
        offer: &Description,
        answer: &mut Description,
        mut routes: Routes,
        previous: Previous<'_>,
        reach: Reach,
    ) -> Result<Vec<Option<PlainLine>>, Error> {
        let mut lines = Vec::new();
        for (index, (offered, answered)) in offer.media.iter().zip(&mut answer.media).enumerate() {
            let previous = previous.line(index);
            let line = (answered.port != 0).then(|| {
                let known = routes.0.remove(&index);
                let route = known.map_or_else(|| self.route_line(offered, previous, reach), Ok);
                self.assign_line(offered, answered, route.map_err(Error::Refused)?, previous)
            });
            lines.push(line.transpose().map_err(|error| match error {
                Error::Refused(why) => Error::Refused(about_line(offered, index, &why)),
                other => other,
            })?);
        }
        Ok(lines)
    }

    fn assign_line(
        &self,
        media: &Media,
        answer: &mut Media,
        Route { offered, local, announced }: Route,
        previous: PreviousLine<'_>,
    ) -> Result<PlainLine, Error> {
        let keys = sdes::is_secure(media).then(|| sdes::answer(media, previous.answer, answer));
        let keys = keys.transpose().map_err(|error| Error::Refused(error.to_string()))?;
        let source = self.source_ip(local);
        answer.address = Some(Host::Ip(announced));
        let same_family = previous.announced().is_some_and(|ip| ip.is_ipv4() == local.is_ipv4());
        if let Some(before) = previous.answer.filter(|_| same_family) {
            answer.port = before.port;
            return Ok(PlainLine::new(offered, keys, source, None));
        }
        let ports = match previous.stored_port {
            Some(port) => self.ports.reopen(local, port)?,
            None => self.ports.open(local)?,
        };
        answer.port = ports.rtp_port();
        Ok(PlainLine::new(offered, keys, source, Some(ports)))
    }

    fn route_line(
        &self,
        media: &Media,
        previous: PreviousLine<'_>,
        reach: Reach,
    ) -> Result<Route, String> {
        let offered = reach.read(media).map_err(|error| error.to_string())?;
        // A peer that withdraws its address goes on sending to the bridge's, whichever family it writes.
        if let Some(announced) = previous.announced().filter(|_| offered.is_unspecified()) {
            return Ok(Route { offered, local: self.bind_ip(announced)?, announced });
        }
        let local = self.bind_ip(offered.host())?;
        // Nobody is sent the answer to a stored offer, and the network may not be up yet.
        let announced = match previous.stored_port {
            Some(_) => local,
            None => self.announced_ip(local, offered.host())?,
        };
        Ok(Route { offered, local, announced })
    }

    /// A port for something other than RTP, and the address to bind it on. It is `stored` if it had one before.
    pub(super) fn lease(
        &self,
        peer: IpAddr,
        stored: Option<u16>,
    ) -> Result<(IpAddr, PortLease), Error> {
        let local = self.bind_ip(peer).map_err(Error::Refused)?;
        let ports = match stored {
            Some(port) => self.ports.reopen(local, port)?,
            None => self.ports.open(local)?,
        };
        Ok((local, ports.into_lease()))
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

fn about_line(media: &Media, index: usize, why: &str) -> String {
    format!("{} m-line {} {why}", media.media, index + 1)
}
