//! Gives a WebRTC leg its credentials and its transport, and restarts its ICE.

use std::time::Instant;

use trestle_transport::webrtc::{Offered, Transport};
use trestle_wire::sdp::{Description, Host, IceCredentials, Setup};

use super::{Bridge, Error, media_port};
use crate::worker::credentials_on;

/// Both ends of a leg's transport, as offer and answer last had them.
#[derive(Debug, Clone)]
pub(super) struct Ends {
    pub(super) remote: Offered,
    pub(super) local: IceCredentials,
}

impl Ends {
    /// For a leg on `worker`. A later offer passes the `previous` ends.
    pub(super) fn new(
        offer: &Description,
        previous: Option<&Self>,
        worker: usize,
    ) -> Result<Self, Error> {
        let remote = Offered::new(offer).map_err(|error| Error::Refused(error.to_string()))?;
        match previous {
            None => Ok(Self { remote, local: credentials_on(worker) }),
            Some(previous) if previous.remote.fingerprint == remote.fingerprint => {
                Ok(previous.with_peer(remote.ice, worker))
            }
            Some(_) => Err(Error::Refused(
                "the new offer has another certificate; add a new leg for it".into(),
            )),
        }
    }

    /// New credentials from the peer restart ICE, and are answered by new ones.
    pub(super) fn with_peer(&self, ice: IceCredentials, worker: usize) -> Self {
        let local =
            if ice == self.remote.ice { self.local.clone() } else { credentials_on(worker) };
        Self { remote: Offered { ice, ..self.remote.clone() }, local }
    }
}

impl Bridge {
    pub(super) fn transport(&self, ends: &Ends) -> Transport {
        let timeouts = (self.defaults.connect_timeout, self.defaults.leg_timeout);
        Transport::new(&self.identity, ends.local.clone(), &ends.remote, timeouts, Instant::now())
    }

    /// Fills in the accepted m-lines of `answer`. The first of the bundle lists the candidates.
    pub(super) fn describe_transport(
        &self,
        ends: &Ends,
        answer: &mut Description,
    ) -> Result<(), Error> {
        let candidates = media_port::candidates(self.media, &self.network.public_ips);
        let default = candidates.first().map(|candidate| candidate.address);
        let default = default
            .ok_or_else(|| Error::Exhausted("the machine has no address; set public_ip".into()))?;
        answer.ice_lite = true;
        for media in answer.media.iter_mut().filter(|media| media.port != 0) {
            (media.address, media.port) = (Some(Host::Ip(default.ip())), default.port());
            (media.ice, media.rtcp_mux) = (ends.local.clone(), true);
            media.fingerprints = vec![self.identity.fingerprint()];
            media.setup =
                Some(if ends.remote.bridge_is_active { Setup::Active } else { Setup::Passive });
            if answer.bundle.is_empty() || media.mid.as_ref() == answer.bundle.first() {
                media.candidates.clone_from(&candidates);
            }
        }
        Ok(())
    }
}
