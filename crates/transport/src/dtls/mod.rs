//! DTLS 1.2 and 1.3, for nothing but SRTP's keys (RFC 5764).
//!
//! It takes two libraries: `dimpl` has DTLS 1.3 but no RSA, and `rtc-dtls` has RSA but only DTLS 1.2.
//! An offer does not say what kind of certificate its fingerprint is of, so the version decides.

mod with_dimpl;
mod with_rtc;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_lc_rs::digest;
use dimpl::{Config, DtlsCertificate};
use trestle_wire::sdp::Fingerprint;

use crate::srtp::{MasterKey, Profile};
use with_dimpl::DimplEnd;
use with_rtc::RtcEnd;

/// Short, since a lost flight holds up the first picture; it doubles with each try.
const FIRST_RETRY: Duration = Duration::from_millis(200);
const RETRIES: usize = 7;

/// A ClientHello takes one datagram, or two with a post-quantum key share. The rest is for repeats.
const MAX_HELLO_DATAGRAMS: usize = 8;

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
    #[error(
        "DTLS failed (the peer's certificate must be ECDSA, or under DTLS 1.2 RSA of 2048 bits or more): {0}"
    )]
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
    rtc: Arc<with_rtc::Settings>,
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
        let config = Arc::new(config.flight_retries(RETRIES).build()?);
        let rtc = with_rtc::Settings::new(&certificate.certificate, &certificate.private_key)?;
        Ok(Self { certificate, config, rtc: Arc::new(rtc) })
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

/// What a library has to report after a step.
#[derive(Default)]
struct Progress {
    /// The peer's certificate, in DER.
    certificate: Option<Vec<u8>>,
    connected: bool,
    /// The own key and the peer's.
    keys: Option<(MasterKey, MasterKey)>,
    deadline: Option<Instant>,
}

enum Engine {
    Dimpl(DimplEnd),
    /// `dimpl` reads the ClientHello, which is kept in case it turns out to be of DTLS 1.2.
    AwaitingHello {
        dimpl: DimplEnd,
        hello: VecDeque<Vec<u8>>,
        settings: Arc<with_rtc::Settings>,
    },
    Rtc(Box<RtcEnd>),
}

/// One end of a DTLS connection.
pub struct Connection {
    engine: Engine,
    expected: Fingerprint,
    verified: bool,
    progress: Progress,
}

impl Connection {
    /// For a peer that is known to have an ECDSA certificate. Either role can speak DTLS 1.3. The
    /// `active` end starts the handshake, at the first call of [`Self::drive`].
    pub fn new(identity: &Identity, expected: Fingerprint, active: bool, now: Instant) -> Self {
        Self::on(Engine::Dimpl(DimplEnd::new(identity, active, now)), expected)
    }

    /// As [`Self::new`], for a peer whose certificate may be RSA. The `active` end offers DTLS 1.2 only.
    pub fn for_any_certificate(
        identity: &Identity,
        expected: Fingerprint,
        active: bool,
        now: Instant,
    ) -> Self {
        let settings = identity.rtc.clone();
        let engine = if active {
            Engine::Rtc(Box::new(RtcEnd::client(&settings)))
        } else {
            let dimpl = DimplEnd::new(identity, false, now);
            Engine::AwaitingHello { dimpl, hello: VecDeque::new(), settings }
        };
        Self::on(engine, expected)
    }

    fn on(engine: Engine, expected: Fingerprint) -> Self {
        Self { engine, expected, verified: false, progress: Progress::default() }
    }

    /// When [`Self::drive`] is next due without a datagram.
    pub fn deadline(&self) -> Option<Instant> {
        self.progress.deadline
    }

    /// Takes the time and perhaps a datagram, and hands what is to be sent to `send`. Once the peer has
    /// proved to hold the expected certificate, it returns the own key and the peer's, once.
    pub fn drive(
        &mut self,
        datagram: Option<&[u8]>,
        now: Instant,
        send: &mut dyn FnMut(&[u8]),
    ) -> Result<Option<(MasterKey, MasterKey)>, Failure> {
        let mut outgoing = Vec::new();
        let stepped = self.step(datagram, now, &mut outgoing);
        if let Some(certificate) = self.progress.certificate.take() {
            let hash = hash_function(&self.expected.algorithm)
                .map(|hash| digest::digest(hash, &certificate));
            self.verified = hash.is_some_and(|hash| hash.as_ref() == self.expected.digest);
            if !self.verified {
                return Err(Failure::WrongCertificate);
            }
        }
        outgoing.iter().for_each(|datagram| send(datagram));
        stepped?;
        // A deadline that is not in the future would be met again and again.
        self.progress.deadline = self.deadline().map(|at| at.max(now + Duration::from_millis(1)));
        match (self.progress.connected, self.verified) {
            (true, false) => Err(Failure::WrongCertificate),
            (true, true) => Ok(self.progress.keys.take()),
            (false, _) => Ok(None),
        }
    }

    fn step(
        &mut self,
        datagram: Option<&[u8]>,
        now: Instant,
        outgoing: &mut Vec<Vec<u8>>,
    ) -> Result<(), Failure> {
        let progress = &mut self.progress;
        match &mut self.engine {
            Engine::Dimpl(dimpl) => dimpl.step(datagram, now, progress, outgoing),
            Engine::Rtc(rtc) => rtc.step(datagram, now, progress, outgoing),
            Engine::AwaitingHello { dimpl, hello, settings } => {
                let stepped = dimpl.step(datagram, now, progress, outgoing);
                let (Some(datagram), false) = (datagram, dimpl.speaks_1_3()) else {
                    return stepped;
                };
                if hello.len() == MAX_HELLO_DATAGRAMS {
                    hello.pop_front();
                }
                hello.push_back(datagram.to_vec());
                if stepped.is_err() || dimpl.speaks_1_2() {
                    *progress = Progress::default();
                    outgoing.clear();
                    let hello = hello.make_contiguous();
                    let rtc = RtcEnd::server(settings, hello, now, progress, outgoing)?;
                    self.engine = Engine::Rtc(Box::new(rtc));
                }
                Ok(())
            }
        }
    }

    /// Tells the peer that this end is going.
    pub fn close(&mut self, send: &mut dyn FnMut(&[u8])) {
        let mut outgoing = Vec::new();
        match &mut self.engine {
            Engine::Dimpl(dimpl) | Engine::AwaitingHello { dimpl, .. } => {
                dimpl.close(&mut outgoing)
            }
            Engine::Rtc(rtc) => rtc.close(&mut outgoing),
        }
        outgoing.iter().for_each(|datagram| send(datagram));
    }
}

/// The own key and the peer's. The material is the client's key, the server's, the client's salt and
/// the server's (RFC 5764 section 4.2).
fn split_keys(
    material: &[u8],
    profile: Profile,
    is_client: bool,
) -> Option<(MasterKey, MasterKey)> {
    let (key_len, salt_len) = profile.lengths();
    let (keys, salts) = material.split_at_checked(2 * key_len)?;
    let side = |n| {
        MasterKey::new(
            profile,
            [keys.chunks(key_len).nth(n)?, salts.chunks(salt_len).nth(n)?].concat(),
        )
    };
    let (client, server) = (side(0)?, side(1)?);
    Some(if is_client { (client, server) } else { (server, client) })
}
