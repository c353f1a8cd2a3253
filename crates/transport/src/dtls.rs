//! DTLS 1.2 and 1.3, for nothing but SRTP's keys (RFC 5764).

use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_lc_rs::digest;
use dimpl::{Config, Dtls, DtlsCertificate, Output, SrtpProfile};
use trestle_wire::sdp::Fingerprint;

use crate::srtp::{MasterKey, Profile};

/// Short, since a lost flight holds up the first picture; it doubles with each try.
const FIRST_RETRY: Duration = Duration::from_millis(200);
const RETRIES: usize = 7;

/// Why a handshake or a connection ended.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Failure {
    #[error("the peer closed DTLS")]
    Closed,
    #[error("the peer's certificate does not match the fingerprint in its offer")]
    WrongCertificate,
    #[error("the peer agreed on no SRTP profile")]
    NoSrtp,
    #[error("DTLS failed (the peer's certificate must be ECDSA, not RSA): {0}")]
    Protocol(String),
}

impl From<dimpl::Error> for Failure {
    fn from(error: dimpl::Error) -> Self {
        Self::Protocol(error.to_string())
    }
}

/// A certificate with its key, and the settings of the handshakes that use it.
pub struct Identity {
    certificate: DtlsCertificate,
    config: Arc<Config>,
}

impl Identity {
    /// A new self-signed certificate.
    pub fn generate() -> Result<Self, Failure> {
        let certificate = dimpl::certificate::generate_self_signed_certificate();
        Self::of(certificate.map_err(|error| Failure::Protocol(error.to_string()))?)
    }

    /// The one that [`Self::to_der`] gave.
    pub fn from_der(certificate: Vec<u8>, private_key: Vec<u8>) -> Result<Self, Failure> {
        Self::of(DtlsCertificate { certificate, private_key })
    }

    /// The certificate and its private key.
    pub fn to_der(&self) -> (&[u8], &[u8]) {
        (&self.certificate.certificate, &self.certificate.private_key)
    }

    fn of(certificate: DtlsCertificate) -> Result<Self, Failure> {
        // ICE has already shown that the peer is where it says, which is all that a cookie would.
        let config = Config::builder().use_server_cookie(false).flight_start_rto(FIRST_RETRY);
        Ok(Self { certificate, config: Arc::new(config.flight_retries(RETRIES).build()?) })
    }

    /// What an offer or answer says of the certificate.
    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint { algorithm: "sha-256".into(), digest: self.certificate.fingerprint() }
    }
}

fn hash_function(name: &str) -> Option<&'static digest::Algorithm> {
    match name {
        "sha-256" => Some(&digest::SHA256),
        "sha-384" => Some(&digest::SHA384),
        "sha-512" => Some(&digest::SHA512),
        _ => None,
    }
}

/// Whether a certificate can be checked against this.
pub fn is_usable(fingerprint: &Fingerprint) -> bool {
    hash_function(&fingerprint.algorithm)
        .is_some_and(|hash| hash.output_len() == fingerprint.digest.len())
}

/// Whether a datagram is DTLS rather than STUN or SRTP (RFC 7983).
pub fn is_dtls(datagram: &[u8]) -> bool {
    matches!(datagram, [20..=63, ..])
}

/// One end of a DTLS connection.
pub struct Connection {
    dtls: Box<Dtls>,
    expected: Fingerprint,
    verified: bool,
    connected: bool,
    /// The own key and the peer's.
    keys: Option<(MasterKey, MasterKey)>,
    deadline: Option<Instant>,
}

impl Connection {
    /// The `active` end starts the handshake, at the first call of [`Self::drive`].
    pub fn new(identity: &Identity, expected: Fingerprint, active: bool, now: Instant) -> Self {
        let mut dtls =
            Box::new(Dtls::new_auto(identity.config.clone(), identity.certificate.clone(), now));
        dtls.set_active(active);
        Self { dtls, expected, verified: false, connected: false, keys: None, deadline: None }
    }

    /// When [`Self::drive`] is next due without a datagram.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Takes the time and perhaps a datagram, and hands what is to be sent to `send`. Once the peer has
    /// proved to hold the expected certificate, it returns the own key and the peer's, once.
    pub fn drive(
        &mut self,
        datagram: Option<&[u8]>,
        now: Instant,
        send: &mut dyn FnMut(&[u8]),
    ) -> Result<Option<(MasterKey, MasterKey)>, Failure> {
        self.dtls.handle_timeout(now)?;
        self.drain(send)?;
        if let Some(datagram) = datagram {
            self.dtls.handle_packet(datagram)?;
            self.drain(send)?;
        }
        // A deadline that is not in the future would be met again and again.
        self.deadline = self.deadline.map(|at| at.max(now + Duration::from_millis(1)));
        match (self.connected, self.verified) {
            (true, false) => Err(Failure::WrongCertificate),
            (true, true) => Ok(self.keys.take()),
            (false, _) => Ok(None),
        }
    }

    /// Tells the peer that this end is going.
    pub fn close(&mut self, send: &mut dyn FnMut(&[u8])) {
        if self.dtls.close().is_ok() {
            let _ = self.drain(send);
        }
    }

    fn drain(&mut self, send: &mut dyn FnMut(&[u8])) -> Result<(), Failure> {
        let mut buffer = vec![0; 2048];
        loop {
            match self.dtls.poll_output(&mut buffer) {
                Output::Packet(datagram) => send(datagram),
                Output::BufferTooSmall { needed } => buffer.resize(needed, 0),
                Output::Connected => self.connected = true,
                Output::PeerCert(certificate) => {
                    let hash = hash_function(&self.expected.algorithm)
                        .map(|hash| digest::digest(hash, certificate));
                    self.verified = hash.is_some_and(|hash| hash.as_ref() == self.expected.digest);
                    if !self.verified {
                        return Err(Failure::WrongCertificate);
                    }
                }
                Output::KeyingMaterial(material, profile) => {
                    let [client, server] = split_keys(&material, profile).ok_or(Failure::NoSrtp)?;
                    self.keys = Some(if self.dtls.is_active() {
                        (client, server)
                    } else {
                        (server, client)
                    });
                }
                Output::CloseNotify => return Err(Failure::Closed),
                Output::Timeout(at) => {
                    self.deadline = Some(at);
                    return Ok(());
                }
                _ => {}
            }
        }
    }
}

/// The material is the client's key, the server's, the client's salt and the server's (section 4.2).
fn split_keys(material: &[u8], profile: SrtpProfile) -> Option<[MasterKey; 2]> {
    let profile = match profile {
        SrtpProfile::AES128_CM_SHA1_80 => Profile::Aes128CmSha1_80,
        SrtpProfile::AEAD_AES_128_GCM => Profile::Aes128Gcm,
        SrtpProfile::AEAD_AES_256_GCM => Profile::Aes256Gcm,
        _ => return None,
    };
    let (key_len, salt_len) = profile.lengths();
    let (keys, salts) = material.split_at_checked(2 * key_len)?;
    let side = |n| {
        MasterKey::new(
            profile,
            [keys.chunks(key_len).nth(n)?, salts.chunks(salt_len).nth(n)?].concat(),
        )
    };
    Some([side(0)?, side(1)?])
}
