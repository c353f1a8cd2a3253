//! The client's side of a path: nothing, SDES keys, or ICE checks and a DTLS handshake.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use is::stun::{StunMessage, TransId};
use trestle_transport::dtls::{self, Connection, Failure};
use trestle_transport::ice::{self, hmac_sha1};
use trestle_transport::srtp::{MasterKey, Opener, Profile, Sealer};
use trestle_wire::sdp::IceCredentials;

/// Until the first is answered, checks are repeated about as fast as a browser's.
const CHECK_RETRY: Duration = Duration::from_millis(100);
/// Chromium's interval on a stable pair.
const CONSENT_INTERVAL: Duration = Duration::from_millis(2500);
/// That of a peer-reflexive candidate (RFC 8445 section 7.1.1).
const PRIORITY: u32 = 110 << 24 | 0x00FF_FFFF;
/// The tester never meets a role conflict, so any number will do.
const TIE_BREAKER: u64 = 1;
/// More than a check with the longest ufrags takes.
const MAX_STUN: usize = 640;

pub(crate) struct Keys {
    pub(super) sealer: Sealer,
    pub(super) opener: Opener,
    pub(super) profile: Profile,
}

impl Keys {
    pub(crate) fn new(own: &MasterKey, remote: &MasterKey) -> Box<Self> {
        let (sealer, opener) = (Sealer::new(own), Opener::new(remote));
        Box::new(Self { sealer, opener, profile: own.profile() })
    }
}

/// ICE and DTLS on one pair. The server is ICE-lite, so the tester controls and nominates.
pub(crate) struct Handshake {
    own: IceCredentials,
    remote: IceCredentials,
    dtls: Connection,
    checked: bool,
    next_check: Instant,
}

type Progress = Result<Option<Box<Keys>>, Failure>;

impl Handshake {
    pub(crate) fn new(own: IceCredentials, remote: IceCredentials, dtls: Connection) -> Box<Self> {
        let next_check = Instant::now();
        Box::new(Self { own, remote, dtls, checked: false, next_check })
    }

    pub(super) fn deadline(&self) -> Instant {
        self.dtls.deadline().map_or(self.next_check, |at| at.min(self.next_check))
    }

    pub(super) fn tick(&mut self, socket: &UdpSocket, now: Instant) -> Progress {
        if now >= self.next_check {
            self.next_check = now + if self.checked { CONSENT_INTERVAL } else { CHECK_RETRY };
            let username = format!("{}:{}", self.remote.ufrag, self.own.ufrag);
            let id = TransId::new();
            let check =
                StunMessage::binding_request(&username, id, true, TIE_BREAKER, PRIORITY, true);
            send_stun(socket, check, &self.remote.password);
        }
        match self.dtls.deadline() {
            Some(at) if at <= now => self.drive(socket, None, now),
            _ => Ok(None),
        }
    }

    /// Whether a datagram is for [`Self::receive`].
    pub(super) fn takes(datagram: &[u8]) -> bool {
        ice::is_stun(datagram) || dtls::is_dtls(datagram)
    }

    pub(super) fn receive(
        &mut self,
        socket: &UdpSocket,
        datagram: &[u8],
        now: Instant,
    ) -> Progress {
        if dtls::is_dtls(datagram) {
            return self.drive(socket, Some(datagram), now);
        }
        let Ok(message) = StunMessage::parse(datagram) else { return Ok(None) };
        if let (true, Ok(from)) = (message.is_binding_request(), socket.peer_addr()) {
            let reply = StunMessage::binding_reply(message.trans_id(), from);
            send_stun(socket, reply, &self.own.password);
        } else if !self.checked
            && message.is_successful_binding_response()
            && message.verify(self.remote.password.as_bytes(), hmac_sha1)
        {
            self.checked = true;
            return self.drive(socket, None, now);
        }
        Ok(None)
    }

    fn drive(&mut self, socket: &UdpSocket, datagram: Option<&[u8]>, now: Instant) -> Progress {
        let keys = self.dtls.drive(datagram, now, &mut |flight| drop(socket.send(flight)))?;
        Ok(keys.map(|(own, remote)| Keys::new(&own, &remote)))
    }
}

fn send_stun(socket: &UdpSocket, message: StunMessage<'_>, password: &str) {
    let mut buffer = [0; MAX_STUN];
    if let Ok(len) = message.to_bytes(Some(password.as_bytes()), &mut buffer, hmac_sha1) {
        let _ = socket.send(&buffer[..len]);
    }
}
