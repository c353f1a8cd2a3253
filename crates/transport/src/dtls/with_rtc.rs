//! DTLS 1.2 with RSA or ECDSA certificates, by `rtc-dtls`.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rtc_crypto::providers::AwsLcRsProvider;
use rtc_crypto::{RTCCryptoProvider, SignatureScheme};
use rtc_dtls::cipher_suite::CipherSuiteId;
use rtc_dtls::config::{ClientAuthType, ConfigBuilder, HandshakeConfig};
use rtc_dtls::crypto::Certificate;
use rtc_dtls::endpoint::{Endpoint, EndpointEvent};
use rtc_dtls::extension::extension_use_srtp::SrtpProtectionProfile;
use rtc_shared::TransportProtocol;
use rtc_shared::error::Error;

use super::{FIRST_RETRY, Failure, Progress, split_keys};
use crate::srtp::Profile;

/// The library keeps connections by address. Here it has one, and ICE says where that leads.
const PEER: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 9));

/// Best first. GCM costs a fraction of counter mode with HMAC.
const PROFILES: [(SrtpProtectionProfile, Profile); 3] = [
    (SrtpProtectionProfile::Srtp_Aead_Aes_256_Gcm, Profile::Aes256Gcm),
    (SrtpProtectionProfile::Srtp_Aead_Aes_128_Gcm, Profile::Aes128Gcm),
    (SrtpProtectionProfile::Srtp_Aes128_Cm_Hmac_Sha1_80, Profile::Aes128CmSha1_80),
];

/// The library's own list also has CBC.
const CIPHER_SUITES: [CipherSuiteId; 4] = [
    CipherSuiteId::Tls_Ecdhe_Ecdsa_With_Aes_128_Gcm_Sha256,
    CipherSuiteId::Tls_Ecdhe_Rsa_With_Aes_128_Gcm_Sha256,
    CipherSuiteId::Tls_Ecdhe_Ecdsa_With_ChaCha20_Poly1305_Sha256,
    CipherSuiteId::Tls_Ecdhe_Rsa_With_ChaCha20_Poly1305_Sha256,
];

/// RFC 5764 section 4.2.
const EXPORTER_LABEL: &str = "EXTRACTOR-dtls_srtp";

fn failure(error: impl ToString) -> Failure {
    Failure::Protocol(error.to_string())
}

/// What all handshakes under one certificate share.
pub(super) struct Settings {
    client: Arc<HandshakeConfig>,
    /// One for each of [`PROFILES`]. A server that had them all would follow the client's order.
    servers: Vec<Arc<HandshakeConfig>>,
}

impl Settings {
    /// The key is of P-256, in PKCS #8.
    pub(super) fn new(certificate: &[u8], private_key: &[u8]) -> Result<Self, Failure> {
        let provider = Arc::new(AwsLcRsProvider::default());
        let key =
            provider.crypto().import_signing_key(SignatureScheme::EcdsaP256Sha256, private_key);
        let own =
            Certificate::from_signing_key(vec![certificate.to_vec().into()], key.map_err(failure)?);
        // No authority vouches for a peer. `Connection` checks its certificate against the fingerprint.
        let common = ConfigBuilder::default()
            .with_crypto_provider(provider)
            .with_certificates(vec![own])
            .with_cipher_suites(CIPHER_SUITES.to_vec())
            .with_client_auth(ClientAuthType::RequireAnyClientCert)
            .with_insecure_skip_verify(true);
        let build = |profiles: &[SrtpProtectionProfile], is_client| {
            let builder = common.clone().with_srtp_protection_profiles(profiles.to_vec());
            builder.build(is_client, None).map(Arc::new).map_err(failure)
        };
        let profiles = PROFILES.map(|(profile, _)| profile);
        let servers = profiles.iter().map(|profile| build(&[*profile], false));
        Ok(Self { client: build(&profiles, true)?, servers: servers.collect::<Result<_, _>>()? })
    }
}

pub(super) struct RtcEnd {
    endpoint: Endpoint,
    /// Of a client that has yet to send its hello.
    unstarted: Option<Arc<HandshakeConfig>>,
    /// The library repeats a flight at a fixed interval, so its timer is run from here, with backoff.
    retry_after: Duration,
    /// The time of the last step.
    now: Option<Instant>,
}

impl RtcEnd {
    fn new(server: Option<Arc<HandshakeConfig>>) -> Self {
        let endpoint = Endpoint::new(PEER, TransportProtocol::UDP, server);
        Self { endpoint, unstarted: None, retry_after: FIRST_RETRY, now: None }
    }

    pub(super) fn client(settings: &Settings) -> Self {
        Self { unstarted: Some(settings.client.clone()), ..Self::new(None) }
    }

    /// A server that has read the datagrams of `hello`, and taken the best SRTP profile in it.
    pub(super) fn server(
        settings: &Settings,
        hello: &[Vec<u8>],
        now: Instant,
        progress: &mut Progress,
        outgoing: &mut Vec<Vec<u8>>,
    ) -> Result<Self, Failure> {
        for config in &settings.servers {
            let mut end = Self::new(Some(config.clone()));
            outgoing.clear();
            match hello.iter().try_for_each(|part| end.step(Some(part), now, progress, outgoing)) {
                Err(Failure::NoSrtp) => {}
                other => return other.map(|()| end),
            }
        }
        Err(Failure::NoSrtp)
    }

    pub(super) fn step(
        &mut self,
        datagram: Option<&[u8]>,
        now: Instant,
        progress: &mut Progress,
        outgoing: &mut Vec<Vec<u8>>,
    ) -> Result<(), Failure> {
        self.now = Some(now);
        if let Some(config) = self.unstarted.take() {
            self.endpoint.connect(now, PEER, config, None).map_err(failure)?;
        }
        let read = datagram.map_or(Ok(()), |datagram| self.read(datagram, now, progress));
        if self.drain(outgoing) {
            self.retry_after = FIRST_RETRY;
            progress.deadline = None;
        }
        read?;
        let Some(timer) = self.endpoint.poll_timeout(&PEER).filter(|_| !progress.connected) else {
            progress.deadline = None;
            return Ok(());
        };
        if progress.deadline.take_if(|at| *at <= now).is_some() {
            self.endpoint.handle_timeout(PEER, timer).map_err(failure)?;
            if self.drain(outgoing) {
                self.retry_after *= 2;
            }
        }
        progress.deadline.get_or_insert(now + self.retry_after);
        Ok(())
    }

    fn read(
        &mut self,
        datagram: &[u8],
        now: Instant,
        progress: &mut Progress,
    ) -> Result<(), Failure> {
        let events = match self.endpoint.read(now, PEER, None, datagram.into()) {
            Ok(events) => events,
            // Anyone can send a datagram that holds no whole record (RFC 6347 section 4.1.2.7).
            Err(Error::ErrInvalidPacketLength) => return Ok(()),
            Err(Error::ErrServerNoMatchingSrtpProfile | Error::ErrRequestedButNoSrtpExtension) => {
                return Err(Failure::NoSrtp);
            }
            Err(error) => return Err(failure(error)),
        };
        events.into_iter().try_for_each(|event| match event {
            EndpointEvent::HandshakeComplete => self.complete(progress),
            EndpointEvent::PeerClosed => Err(Failure::Closed),
            _ => Ok(()),
        })
    }

    fn complete(&self, progress: &mut Progress) -> Result<(), Failure> {
        let state = self.endpoint.get_connection_state(PEER).ok_or(Failure::Closed)?;
        let agreed = PROFILES.into_iter().find(|(id, _)| *id == state.srtp_protection_profile());
        let (_, profile) = agreed.ok_or(Failure::NoSrtp)?;
        let (key_len, salt_len) = profile.lengths();
        let material = state.export_keying_material(EXPORTER_LABEL, &[], 2 * (key_len + salt_len));
        let keys = split_keys(material.map_err(failure)?.as_ref(), profile, state.is_client());
        progress.keys = Some(keys.ok_or(Failure::NoSrtp)?);
        progress.certificate = state.peer_certificates.first().cloned();
        progress.connected = true;
        Ok(())
    }

    pub(super) fn close(&mut self, outgoing: &mut Vec<Vec<u8>>) {
        if let Some(now) = self.now {
            self.endpoint.stop(now, PEER);
            self.drain(outgoing);
        }
    }

    /// Returns whether there was anything to send.
    fn drain(&mut self, outgoing: &mut Vec<Vec<u8>>) -> bool {
        let before = outgoing.len();
        let transmits = std::iter::from_fn(|| self.endpoint.poll_transmit());
        outgoing.extend(transmits.map(|transmit| transmit.message.to_vec()));
        outgoing.len() > before
    }
}
