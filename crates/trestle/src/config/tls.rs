//! The options that give the participants' port a certificate.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use instant_acme::LetsEncrypt;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::values::{self, List};

#[derive(Clone, Default, Args)]
#[command(next_help_heading = "HTTPS")]
pub(super) struct TlsOptions {
    /// Serve participants on the local network by HTTPS, with a self-signed certificate
    #[arg(long, env = "TRESTLE_HTTPS", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = values::SWITCH)]
    https: Option<bool>,
    /// Get and renew a certificate for these names by ACME, which accepts the authority's terms; links have the first
    #[arg(long, env = "TRESTLE_ACME", value_name = "DOMAIN", num_args = 1.., value_parser = values::domains)]
    acme: Option<Vec<List<String>>>,
    /// The directory of the ACME server [default: Let's Encrypt's]
    #[arg(long, env = "TRESTLE_ACME_DIRECTORY", value_name = "URL", value_parser = values::https_url)]
    acme_directory: Option<String>,
    /// Certificates in PEM that the ACME server is verified by [default: the system's authorities]
    #[arg(long, env = "TRESTLE_ACME_CA", value_name = "FILE", value_parser = values::path)]
    acme_ca: Option<PathBuf>,
    /// Where the authority may write to about the account
    #[arg(long, env = "TRESTLE_ACME_CONTACT", value_name = "EMAIL", value_parser = values::mailto)]
    acme_contact: Option<String>,
    /// A certificate chain in PEM, to serve participants by HTTPS; read again on SIGHUP
    #[arg(long, env = "TRESTLE_TLS_CERT", value_name = "FILE", value_parser = values::path)]
    tls_cert: Option<PathBuf>,
    /// Its private key in PEM
    #[arg(long, env = "TRESTLE_TLS_KEY", value_name = "FILE", value_parser = values::path)]
    tls_key: Option<PathBuf>,
}

/// Where the certificate comes from.
#[derive(Clone)]
pub(crate) enum Tls {
    Files(TlsFiles),
    SelfSigned,
    Acme(AcmeConfig),
}

/// The PEM files of the participants' port.
#[derive(Clone)]
pub(crate) struct TlsFiles {
    pub(crate) certificate: PathBuf,
    pub(crate) key: PathBuf,
}

#[derive(Clone)]
pub(crate) struct AcmeConfig {
    /// At least one.
    pub(crate) domains: Vec<String>,
    pub(crate) directory: String,
    /// None stands for the system's.
    pub(crate) roots: Option<Vec<CertificateDer<'static>>>,
    /// A `mailto:` URL.
    pub(crate) contact: Option<String>,
}

impl AcmeConfig {
    /// The only one on which an authority validates (RFC 8737 section 3).
    pub(crate) const PORT: u16 = 443;
}

impl Tls {
    /// The default of `http`. Whoever asks the bridge for a certificate wants other machines to reach it.
    pub(super) fn default_address(tls: Option<&Self>) -> SocketAddr {
        match tls {
            None | Some(Self::Files(_)) => (Ipv4Addr::LOCALHOST, 8080).into(),
            Some(Self::SelfSigned) => (Ipv4Addr::UNSPECIFIED, 8443).into(),
            Some(Self::Acme(_)) => (Ipv4Addr::UNSPECIFIED, AcmeConfig::PORT).into(),
        }
    }
}

impl TlsOptions {
    /// With these as the flags.
    pub(super) fn merge(self, file: Self) -> Result<Option<Tls>> {
        let (certificate, key) = (self.tls_cert.or(file.tls_cert), self.tls_key.or(file.tls_key));
        ensure!(
            certificate.is_some() == key.is_some(),
            "tls_cert and tls_key go together; give both"
        );
        let files = certificate.zip(key).map(|(certificate, key)| TlsFiles { certificate, key });

        let domains = self.acme.or(file.acme).unwrap_or_default().concat();
        let directory = self.acme_directory.or(file.acme_directory);
        let (ca, contact) =
            (self.acme_ca.or(file.acme_ca), self.acme_contact.or(file.acme_contact));
        ensure!(
            !domains.is_empty() || (directory.is_none() && ca.is_none() && contact.is_none()),
            "acme_directory, acme_ca and acme_contact need acme, which is the domain name"
        );
        let roots = ca.map(|path| read_roots("acme_ca", &path)).transpose()?;
        let acme = (!domains.is_empty()).then(|| AcmeConfig {
            domains,
            directory: directory.unwrap_or_else(|| LetsEncrypt::Production.url().into()),
            roots,
            contact,
        });

        let sources = [
            ("https", self.https.or(file.https).unwrap_or(false).then_some(Tls::SelfSigned)),
            ("acme", acme.map(Tls::Acme)),
            ("tls_cert", files.map(Tls::Files)),
        ];
        let mut given = sources.into_iter().filter_map(|(key, tls)| Some((key, tls?)));
        match (given.next(), given.next()) {
            (Some((one, _)), Some((other, _))) => {
                bail!(
                    "{one} and {other} each serve HTTPS with a certificate of their own; give one"
                )
            }
            (only, _) => Ok(only.map(|(_, tls)| tls)),
        }
    }
}

/// The authorities in the file that the option `key` names.
pub(super) fn read_roots(key: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read =
        CertificateDer::pem_file_iter(path).and_then(|all| all.collect::<Result<Vec<_>, _>>());
    let roots = read.with_context(|| format!("cannot use {key} {}", path.display()))?;
    ensure!(!roots.is_empty(), "{key} {} has no certificate in PEM", path.display());
    Ok(roots)
}
