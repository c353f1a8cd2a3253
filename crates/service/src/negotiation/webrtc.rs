//! The ICE-lite and DTLS part of a WebRTC answer.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use trestle_engine::ice_credentials_for;
use trestle_transport::dtls::Identity;
use trestle_transport::webrtc::{Offered, Transport};
use trestle_wire::sdp::{Candidate, Description, Host, IceCredentials, Setup};

use crate::config::Config;
use crate::error::Error;

/// A peer checks every candidate from every interface of its own, so their number is kept down.
const MAX_ADDRESSES: usize = 8;

/// Both ends of a leg's transport, as offer and answer last had them.
#[derive(Debug, Clone)]
pub(crate) struct IceSession {
    remote: Offered,
    local: IceCredentials,
}

impl IceSession {
    pub(super) fn new(
        offer: &Description,
        previous: Option<&Self>,
        worker: usize,
    ) -> Result<Self, Error> {
        let remote = Offered::new(offer).map_err(|error| Error::Refused(error.to_string()))?;
        match previous {
            None => Ok(Self { remote, local: ice_credentials_for(worker) }),
            Some(previous) if previous.remote.fingerprint == remote.fingerprint => {
                Ok(previous.restarted(remote.ice, worker).unwrap_or_else(|| previous.clone()))
            }
            Some(_) => Err(Error::Refused(
                "the new offer has another certificate; add a new leg for it".into(),
            )),
        }
    }

    pub(crate) fn local(&self) -> &IceCredentials {
        &self.local
    }

    /// New credentials from the peer restart ICE, and are answered by new ones. `None` if the
    /// peer's have not changed.
    pub(crate) fn restarted(&self, ice: IceCredentials, worker: usize) -> Option<Self> {
        (ice != self.remote.ice).then(|| Self {
            remote: Offered { ice, ..self.remote.clone() },
            local: ice_credentials_for(worker),
        })
    }
}

/// The bridge's end of WebRTC legs.
pub(super) struct WebRtcEndpoint {
    port: SocketAddr,
    public_ips: Vec<IpAddr>,
    identity: Identity,
    connect_timeout: Duration,
    consent_timeout: Duration,
}

impl WebRtcEndpoint {
    pub(super) fn new(config: &Config, port: SocketAddr, identity: Identity) -> Self {
        Self {
            port,
            public_ips: config.public_ips.clone(),
            identity,
            connect_timeout: config.settings.connect_timeout,
            consent_timeout: config.settings.leg_timeout,
        }
    }

    pub(super) fn transport(&self, ice: &IceSession) -> Transport {
        let (connect, consent) = (self.connect_timeout, self.consent_timeout);
        Transport::with_timeouts(
            &self.identity,
            ice.local.clone(),
            &ice.remote,
            connect,
            consent,
            Instant::now(),
        )
    }

    /// The best of the machine's addresses.
    pub(super) fn default_ip(&self) -> Option<IpAddr> {
        let candidates = ice_candidates(self.port, &[]);
        candidates.first().map(|candidate| candidate.address.ip())
    }

    /// Fills in the accepted m-lines of `answer`. The first of the bundle lists the candidates.
    pub(super) fn describe(&self, ice: &IceSession, answer: &mut Description) -> Result<(), Error> {
        let candidates = ice_candidates(self.port, &self.public_ips);
        let Some(default) = candidates.first().map(|candidate| candidate.address) else {
            return Err(Error::Exhausted("the machine has no address; set public_ip".into()));
        };
        answer.ice_lite = true;
        for media in answer.media.iter_mut().filter(|media| media.port != 0) {
            (media.address, media.port) = (Some(Host::Ip(default.ip())), default.port());
            (media.ice, media.rtcp_mux) = (ice.local.clone(), true);
            media.fingerprints = vec![self.identity.fingerprint()];
            media.setup =
                Some(if ice.remote.bridge_is_active { Setup::Active } else { Setup::Passive });
            if answer.bundle.is_empty() || media.mid.as_ref() == answer.bundle.first() {
                media.candidates.clone_from(&candidates);
            }
        }
        Ok(())
    }
}

/// The host candidates of the WebRTC port: its public addresses, or else its own, or else all of
/// the machine's. UDP comes before TCP, and loopback last.
pub fn ice_candidates(port: SocketAddr, public_ips: &[IpAddr]) -> Vec<Candidate> {
    let mut ips = match public_ips {
        [] if port.ip().is_unspecified() => {
            let interfaces = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
            interfaces
                .filter(|interface| !interface.is_link_local())
                .map(|interface| interface.ip())
                .collect()
        }
        [] => vec![port.ip()],
        public => public.to_vec(),
    };
    ips.sort_by_key(|ip| (ip.is_loopback(), ip.is_ipv6()));
    let candidate = |tcp: bool, ip: IpAddr, rank: u32| Candidate {
        address: SocketAddr::new(ip, port.port()),
        tcp,
        // RFC 8445 section 5.1.2.1: type preference, local preference, and component 1.
        priority: (if tcp { 90 } else { 126 }) << 24 | (0xFFFF - rank) << 8 | 0xFF,
    };
    let ranked = ips.iter().take(MAX_ADDRESSES).zip(0..);
    [false, true]
        .into_iter()
        .flat_map(|tcp| ranked.clone().map(move |(ip, rank)| candidate(tcp, *ip, rank)))
        .collect()
}
