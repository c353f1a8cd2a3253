//! TLS 1.3 between nodes. Each shows its own certificate, and is trusted if Redis lists its fingerprint.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use trestle_conference::TRUNK_VERSION;

use super::node::{Node, Peers};

const HANDSHAKE_WITHIN: Duration = Duration::from_secs(2);

pub(super) type Stream = tokio_rustls::TlsStream<TcpStream>;

/// What a connection is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// In the format of this version.
    Trunk(u32),
    Calls,
}

impl Purpose {
    const ALL: [Self; 3] = [Self::Trunk(TRUNK_VERSION), Self::Trunk(1), Self::Calls];

    fn protocol(self) -> Vec<u8> {
        match self {
            Self::Trunk(version) => format!("trestle-trunk/{version}").into(),
            Self::Calls => "h2".into(),
        }
    }
}

pub(super) struct Tls {
    acceptor: TlsAcceptor,
    connector: TlsConnector,
    peers: Arc<Peers>,
}

impl Tls {
    pub(super) fn new(certificate: &[u8], key: &[u8], peers: Arc<Peers>) -> anyhow::Result<Self> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let (chain, versions) =
            (vec![CertificateDer::from(certificate.to_vec())], [&rustls::version::TLS13]);
        let key = PrivateKeyDer::try_from(key.to_vec()).map_err(anyhow::Error::msg)?;
        let verifier = Arc::new(AnyCertificate(provider.signature_verification_algorithms));
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)?;
        let mut server = server
            .with_client_cert_verifier(verifier.clone())
            .with_single_cert(chain.clone(), key.clone_key())?;
        server.alpn_protocols = Purpose::ALL.map(Purpose::protocol).into();
        server.send_tls13_tickets = 0;
        let client =
            ClientConfig::builder_with_provider(provider).with_protocol_versions(&versions)?;
        let client = client
            .dangerous()
            .with_custom_certificate_verifier(verifier)
            .with_client_auth_cert(chain, key)?;
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into(), peers })
    }

    pub(super) async fn connect(&self, node: &Node, purpose: Purpose) -> io::Result<Stream> {
        let connect = async {
            let address = node.trunk.ok_or(io::ErrorKind::AddrNotAvailable)?;
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            let connector = self.connector.with_alpn(vec![purpose.protocol()]);
            connector.connect(ServerName::from(address.ip()), stream).await
        };
        let stream = Stream::from(tokio::time::timeout(HANDSHAKE_WITHIN, connect).await??);
        if self.peer_id(&stream)? != node.id {
            return Err(io::Error::other("another node answers at its address"));
        }
        Ok(stream)
    }

    /// Returns the id of the node too.
    pub(super) async fn accept(&self, stream: TcpStream) -> io::Result<(String, Purpose, Stream)> {
        stream.set_nodelay(true)?;
        let stream = Stream::from(
            tokio::time::timeout(HANDSHAKE_WITHIN, self.acceptor.accept(stream)).await??,
        );
        let agreed =
            |purpose: &Purpose| stream.get_ref().1.alpn_protocol() == Some(&purpose.protocol());
        let purpose = Purpose::ALL.into_iter().find(agreed).ok_or(io::ErrorKind::Unsupported)?;
        Ok((self.peer_id(&stream)?, purpose, stream))
    }

    fn peer_id(&self, stream: &Stream) -> io::Result<String> {
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let found = certificate.and_then(|certificate| self.peers.id_of(certificate));
        found.ok_or_else(|| io::Error::other("its certificate is of no node that Redis lists"))
    }
}

/// Accepts any certificate whose key the peer proves to hold. `Tls::peer_id` then checks whose it is,
/// before a byte is read or written.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

/// Both verifiers have these.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(Error::General("TLS 1.2 is not offered".into()))
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, certificate, signature, &self.0)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.0.supported_schemes()
        }
    };
}

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for AnyCertificate {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }

    verify_signatures!();
}
