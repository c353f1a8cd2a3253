//! What the SIP side is started with.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::sync::Arc;

use ipnet::IpNet;
use rustls::ServerConfig;
use rustls::pki_types::CertificateDer;

use crate::dial_pattern::DialPattern;
use crate::uri::SipUri;

/// Gives the certificate that is served now, so that a renewal needs no restart.
pub type Certificate = Arc<dyn Fn() -> Arc<ServerConfig> + Send + Sync>;

/// The options of SIP. It has no `Debug`, since it holds secrets.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// Where it listens by UDP and TCP.
    pub address: Option<SocketAddr>,
    /// Where it listens by TLS, which needs `certificate`.
    pub tls_address: Option<SocketAddr>,
    /// What it serves by TLS.
    pub certificate: Option<Certificate>,
    /// The authorities that it trusts besides the system's.
    pub roots: Vec<CertificateDer<'static>>,
    /// The addresses to put in `Via` and `Contact`, if the bridge is behind NAT.
    pub public_ips: Vec<IpAddr>,
    /// Who may call.
    pub allow: Vec<IpNet>,
    /// Unencrypted media may come from any host.
    pub latch_anywhere: bool,
    /// The most TCP and TLS connections that carry no call.
    pub max_connections: u32,
    /// The port pairs that all calls together may hold.
    pub max_port_pairs: usize,
    /// What hosts may dial.
    pub dial_allow: Vec<DialPattern>,
    /// The calls that the hosts of one conference may dial in a minute.
    pub dial_rate: u32,
    /// And that they may have at once.
    pub dial_calls: u32,
    /// Where all calls and registrations are sent.
    pub proxy: Option<SipUri>,
    /// The user that the proxy knows.
    pub username: Option<String>,
    /// Its password, and that of each registration whose URI has none.
    pub password: Option<String>,
    /// The one realm whose challenges are answered.
    pub realm: Option<String>,
    /// The extensions that conferences have.
    pub registrations: Vec<Registration>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            address: None,
            tls_address: None,
            certificate: None,
            roots: Vec::new(),
            public_ips: Vec::new(),
            allow: ["127.0.0.0/8", "::1/128"].iter().flat_map(|network| network.parse()).collect(),
            latch_anywhere: false,
            max_connections: 4096,
            max_port_pairs: usize::MAX / 2,
            dial_allow: Vec::new(),
            dial_rate: 10,
            dial_calls: 10,
            proxy: None,
            username: None,
            password: None,
            realm: None,
            registrations: Vec::new(),
        }
    }
}

/// A conference's extension at a PBX, written `CONFERENCE=sip:EXTENSION@HOST`.
#[derive(Clone)]
#[non_exhaustive]
pub struct Registration {
    /// The conference's id.
    pub conference: String,
    /// The address of record. It has a user.
    pub uri: SipUri,
}

impl FromStr for Registration {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let expected =
            "expected CONFERENCE=sip:EXTENSION@HOST, as in weekly=sip:700@pbx.example.com";
        let parts =
            text.split_once('=').filter(|(id, _)| !id.is_empty() && !id.contains([':', '@']));
        let (conference, uri) = parts.ok_or(expected)?;
        let uri =
            Some(uri.parse::<SipUri>()?).filter(|uri| uri.user().is_some()).ok_or(expected)?;
        Ok(Self { conference: conference.to_owned(), uri })
    }
}
