//! Where a plain RTP session sends, and whom it listens to.
//!
//! It sends to the address in the offer and listens to any port of that host. With latching it
//! learns the address from the first valid packet instead, for RTP and for RTCP apart. Under SRTP
//! only an authentic packet is valid.
//!
//! A SIP caller is both: it is sent to where it says, until a packet from its own host shows otherwise.
//!
//! An offer of 0.0.0.0 or `::` says only that nothing is to be sent (RFC 3264 section 8.4), so the
//! session goes on listening to the peer that it had.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use trestle_wire::sdp::{Host, Media};
use trestle_wire::{rtcp, rtp};

use crate::Refused;
use crate::scope::Scope;
use crate::sdes::Keys;
use crate::srtp::{KeyAge, Keyring, Sealer};

/// A sender that has been silent for this long may come back on another port of its host.
const RESTART_SILENCE: Duration = Duration::from_secs(2);

/// An offer names this port when it has nowhere to receive (RFC 4145 section 4.1).
const DISCARD_PORT: u16 = 9;

/// One of a session's two ports.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Channel {
    Rtp,
    Rtcp,
}

/// Why an m-line's address cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum AddressError {
    #[error("has no c= line, and neither has the session")]
    Missing,
    #[error("names the host {0:.64}; give an IP address, or add ?latch=true")]
    Name(String),
    #[error("names {0}, which is not the address of one host")]
    NotUnicast(IpAddr),
    #[error("has RTP and RTCP addresses of different families")]
    MixedFamilies,
}

/// The host that a call's signalling comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Caller {
    /// Its address, as the bridge sees it.
    pub host: IpAddr,
    /// Where the signalling has come from, if `host` is a proxy.
    pub beyond_proxy: Option<IpAddr>,
    /// Unencrypted media may latch to any host, and not only to this one and that of the `c=` line.
    pub latches_anywhere: bool,
}

impl Caller {
    /// One whose media comes from its own host, or from that of its `c=` line.
    pub fn new(host: IpAddr) -> Self {
        Self { host: host.to_canonical(), beyond_proxy: None, latches_anywhere: false }
    }

    /// Whether an address in its SDP may be sent to before anything has come from there. One of a nearer
    /// scope is behind a NAT, or else is the operator's own.
    pub fn may_name(&self, ip: IpAddr) -> bool {
        // The proxy may relay the media too.
        let is_proxy = ip == self.host && !ip.is_loopback();
        !ip.is_unspecified()
            && (is_proxy || self.hosts().all(|host| Scope::of(ip) >= Scope::of(host)))
    }

    /// Those that its signalling has come from.
    pub fn hosts(&self) -> impl Iterator<Item = IpAddr> + use<> {
        [self.host].into_iter().chain(self.beyond_proxy)
    }

    /// The host that the bridge must be able to reach.
    fn nearest_remote(&self) -> IpAddr {
        self.hosts().find(|host| !host.is_loopback()).unwrap_or(self.host)
    }
}

/// What an m-line says of its peer's address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Offered {
    rtp: SocketAddr,
    rtcp: SocketAddr,
    mux: bool,
    latch: bool,
    sends: bool,
    /// Its `c=` line is 0.0.0.0 or `::`.
    unspecified: bool,
    caller: Option<Caller>,
}

impl Offered {
    /// Reads an accepted m-line. With `latch`, only the family of its address matters.
    pub fn new(media: &Media, latch: bool) -> Result<Self, AddressError> {
        let ip = |host: &Host| match *host {
            Host::Ip(ip) if ip.is_multicast() || ip == IpAddr::from([255; 4]) => {
                Err(AddressError::NotUnicast(ip))
            }
            Host::Ip(ip) => Ok(ip.to_canonical()),
            Host::Name(_) if latch => Ok(IpAddr::from([0; 4])),
            Host::Name(ref name) => Err(AddressError::Name(name.clone())),
        };
        let rtp =
            SocketAddr::new(ip(media.address.as_ref().ok_or(AddressError::Missing)?)?, media.port);
        let unspecified = matches!(media.address, Some(Host::Ip(_))) && rtp.ip().is_unspecified();
        let rtcp = match &media.rtcp {
            _ if media.rtcp_mux || unspecified => rtp,
            Some((port, Some(host))) => SocketAddr::new(ip(host)?, *port),
            Some((port, None)) => SocketAddr::new(rtp.ip(), *port),
            None if rtp.port() == DISCARD_PORT => rtp,
            None => SocketAddr::new(rtp.ip(), rtp.port().wrapping_add(1)),
        };
        if rtp.is_ipv4() != rtcp.is_ipv4() {
            return Err(AddressError::MixedFamilies);
        }
        Ok(Self {
            rtp,
            rtcp,
            mux: media.rtcp_mux,
            latch,
            sends: media.direction.sends(),
            unspecified,
            caller: None,
        })
    }

    /// Reads an accepted m-line of a SIP call.
    pub fn of_caller(media: &Media, caller: Caller) -> Result<Self, AddressError> {
        Ok(Self { caller: Some(caller), ..Self::new(media, true)? })
    }

    /// The host that the bridge's own address is chosen for: the peer's, as offered or as signalled from.
    pub fn host(&self) -> IpAddr {
        let offered = self.rtp.ip();
        let is_better = |host: &IpAddr| {
            !self.is_believed() || (host.is_ipv4() == offered.is_ipv4() && !host.is_loopback())
        };
        self.caller.map(|caller| caller.nearest_remote()).filter(is_better).unwrap_or(offered)
    }

    /// Whether it is sent to where it says, until it latches.
    fn is_believed(&self) -> bool {
        let may_name = |it: Caller| it.may_name(self.rtp.ip()) && it.may_name(self.rtcp.ip());
        !self.latch || self.caller.is_some_and(may_name)
    }

    fn may_come_from(&self, ip: IpAddr, is_encrypted: bool) -> bool {
        let anywhere = match self.caller {
            Some(caller) => {
                caller.latches_anywhere || is_encrypted || caller.hosts().any(|host| host == ip)
            }
            // A peer that has never named a host can be told from a stranger only by its key.
            None => self.latch || (is_encrypted && self.rtp.ip().is_unspecified()),
        };
        anywhere || ip == self.rtp.ip() || ip == self.rtcp.ip()
    }

    /// Whether the offer gives 0.0.0.0 or `::` in place of an address.
    pub fn is_unspecified(&self) -> bool {
        self.unspecified
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Latch {
    /// The next valid packet sets the address, unless it is from the one that the peer has left.
    Armed {
        left: Option<SocketAddr>,
    },
    /// The next valid packet from another port of the same host does.
    SameHost,
    Set,
}

#[derive(Debug, Clone, Copy)]
struct Peer {
    address: Option<SocketAddr>,
    latch: Latch,
    /// The last packet from `address` after the one that set it; while armed, the first.
    heard: Option<Instant>,
}

impl Peer {
    fn new(offered: SocketAddr, latch: bool) -> Self {
        match latch {
            true => Self { address: None, latch: Latch::Armed { left: None }, heard: None },
            false => Self { address: Some(offered), latch: Latch::Set, heard: None },
        }
    }
}

/// The addresses and keys of one plain RTP session.
pub struct PlainSession {
    offered: Offered,
    /// Indexed by [`Channel`].
    peers: [Peer; 2],
    /// The peer has withdrawn its address. `offered` and `peers` keep the one that it had.
    on_hold: bool,
    srtp: Option<Box<Srtp>>,
}

struct Srtp {
    sealer: Sealer,
    keyring: Keyring,
}

impl PlainSession {
    /// A session with a new peer. One that latches may offer 0.0.0.0 for want of knowing its address.
    pub fn new(offered: Offered, keys: Option<Keys>) -> Self {
        let srtp = |keys: Keys| Srtp {
            sealer: Sealer::new(&keys.local),
            keyring: Keyring::new(keys.remote),
        };
        let peer = |address| Peer {
            address: offered.is_believed().then_some(address),
            ..Peer::new(address, offered.latch)
        };
        let peers = [offered.rtp, offered.rtcp].map(peer);
        let on_hold = offered.unspecified && (!offered.latch || offered.caller.is_some());
        Self { offered, peers, on_hold, srtp: keys.map(srtp).map(Box::new) }
    }

    /// Takes a new offer, which arms latching again. Until it latches, the old address is served.
    pub fn renew(&mut self, offered: Offered, keys: Option<Keys>) {
        let fresh = Self::new(offered, keys.clone().filter(|_| self.srtp.is_none()));
        let old = std::mem::replace(self, fresh);
        if let (Some(mut srtp), Some(keys)) = (old.srtp, keys) {
            srtp.sealer.rekey(&keys.local);
            srtp.keyring.rekey(keys.remote);
            self.srtp = Some(srtp);
        }
        if offered.unspecified && !old.offered.unspecified {
            let Offered { rtp, rtcp, unspecified, .. } = old.offered;
            self.offered = Offered { rtp, rtcp, unspecified, ..offered };
            self.on_hold = true;
            if offered.latch == old.offered.latch {
                self.peers = old.peers;
            }
            return;
        }
        if offered.latch && old.offered.rtp.is_ipv4() == offered.rtp.is_ipv4() {
            // A peer that has moved may still have packets on their way from where it was.
            let moved = old.offered.rtp != offered.rtp;
            for (peer, old) in self.peers.iter_mut().zip(old.peers) {
                peer.address = match moved {
                    true => peer.address.or(old.address),
                    false => old.address.or(peer.address),
                };
                peer.latch = Latch::Armed { left: old.address.filter(|_| moved) };
            }
        }
    }

    /// Takes this many SSRCs under each key.
    pub fn limit_streams(&mut self, most: usize) {
        self.srtp.iter_mut().for_each(|srtp| srtp.keyring.limit_streams(most));
    }

    /// The addresses that no offer tells, since latching has found them or a hold has withdrawn them.
    /// Indexed by [`Channel`].
    pub fn latched(&self) -> [Option<SocketAddr>; 2] {
        self.peers.map(|peer| peer.address.filter(|_| self.offered.latch || self.on_hold))
    }

    /// Serves the addresses that an earlier session had latched, until this one latches. Under SRTP it
    /// does not, since the keys are others now.
    pub fn resume(&mut self, latched: [Option<SocketAddr>; 2]) {
        if let (true, [Some(rtp), Some(rtcp)]) = (self.on_hold, latched) {
            self.offered = Offered { rtp, rtcp, unspecified: false, ..self.offered };
            self.peers = [rtp, rtcp].map(|address| Peer::new(address, false));
        }
        for (peer, address) in self.peers.iter_mut().zip(latched).filter(|_| self.srtp.is_none()) {
            peer.address = address.or(peer.address);
        }
    }

    /// The port that RTP or RTCP leaves from, and where it goes. `None` if it has nowhere to go.
    #[inline]
    pub fn destination(&self, kind: Channel) -> Option<(Channel, SocketAddr)> {
        let channel = if self.offered.mux { Channel::Rtp } else { kind };
        let real = |to: &SocketAddr| {
            !self.on_hold && !to.ip().is_unspecified() && ![0, DISCARD_PORT].contains(&to.port())
        };
        Some((channel, self.peers[channel as usize].address.filter(real)?))
    }

    /// What protects its packets, if anything does.
    #[inline]
    pub fn sealer(&mut self) -> Option<&mut Sealer> {
        self.srtp.as_mut().map(|srtp| &mut srtp.sealer)
    }

    #[doc(hidden)]
    #[deprecated = "use `receive_on`"]
    pub fn receive<'a>(
        &mut self,
        origin: (Channel, SocketAddr),
        datagram: &'a [u8],
        plain: &'a mut Vec<u8>,
        now: Instant,
    ) -> Result<&'a [u8], Refused> {
        self.receive_on(origin.0, origin.1, datagram, plain, now)
    }

    /// Takes a datagram that came in on `channel`. Returns the RTP or RTCP in it, for which it may
    /// use `plain`.
    #[inline]
    pub fn receive_on<'a>(
        &mut self,
        channel: Channel,
        from: SocketAddr,
        datagram: &'a [u8],
        plain: &'a mut Vec<u8>,
        now: Instant,
    ) -> Result<&'a [u8], Refused> {
        let latch = self.offered.latch;
        if !self.offered.may_come_from(from.ip(), self.srtp.is_some()) {
            return Err(Refused::WrongAddress);
        }
        let (age, datagram) = match &mut self.srtp {
            Some(srtp) => (srtp.keyring.open(datagram, plain, now)?, &plain[..]),
            None => (KeyAge::Current, datagram),
        };
        if latch && age == KeyAge::Replaced {
            // Whoever has only the old key may be the device that the call has left.
            let known = self.peers[channel as usize].address == Some(from);
            known.then_some(()).ok_or(Refused::WrongAddress)?;
        } else if latch {
            self.learn(channel, from, datagram, now)?;
        }
        Ok(datagram)
    }

    fn learn(
        &mut self,
        channel: Channel,
        from: SocketAddr,
        datagram: &[u8],
        now: Instant,
    ) -> Result<(), Refused> {
        let Offered { mux, sends, .. } = self.offered;
        // Nobody else may take the RTCP port of a peer that has no use for it.
        let rtp_host =
            Some(self.peers[Channel::Rtp as usize]).filter(|rtp| rtp.latch == Latch::Set);
        let stranger =
            rtp_host.and_then(|rtp| rtp.address).is_some_and(|rtp| rtp.ip() != from.ip());
        if channel == Channel::Rtcp && (mux || stranger) {
            return Err(Refused::WrongAddress);
        }
        let peer = &mut self.peers[channel as usize];
        let same_host = peer.address.is_some_and(|address| address.ip() == from.ip());
        let elsewhere = peer.address != Some(from);
        let moves = match peer.latch {
            Latch::Armed { left } if left != Some(from) => true,
            // If it goes on for this long, the NAT has kept its mapping.
            Latch::Armed { .. } if now < *peer.heard.get_or_insert(now) + RESTART_SILENCE => {
                return Ok(());
            }
            Latch::Armed { .. } => true,
            Latch::SameHost => same_host && elsewhere,
            Latch::Set => {
                let silent = peer.heard.is_some_and(|heard| now >= heard + RESTART_SILENCE);
                sends && channel == Channel::Rtp && silent && same_host && elsewhere
            }
        };
        if !moves {
            peer.heard = if elsewhere { peer.heard } else { Some(now) };
            return same_host.then_some(()).ok_or(Refused::WrongAddress);
        }
        if !is_well_formed(datagram) {
            return Err(Refused::Malformed);
        }
        let restarted = peer.latch == Latch::Set;
        *peer = Peer { address: Some(from), latch: Latch::Set, heard: None };
        let rtcp = &mut self.peers[Channel::Rtcp as usize];
        if restarted && rtcp.latch == Latch::Set {
            rtcp.latch = Latch::SameHost;
        }
        Ok(())
    }
}

fn is_well_formed(datagram: &[u8]) -> bool {
    if !rtp::is_rtcp(datagram) {
        return rtp::Packet::parse(datagram).is_ok();
    }
    let mut sound = true;
    rtcp::parse(datagram, |packet| sound &= packet.is_ok());
    sound
}
