//! The front of SIP.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use rsipstack::sip::{Auth, Host, HostWithPort, Scheme, Uri};
use trestle_service::{Bridge, Call, CallProgress, Error};

use crate::config::Config;
use crate::context::Context;
use crate::dial::{self, Dialler, Table};
use crate::metrics::Metrics;
use crate::transport::{Gate, Settings, Transport, Transports};
use crate::uri::SipUri;
use crate::{call, reception, registration};

/// How long a bridge that stops waits for the answers to its BYEs. It is time enough to send each three times.
const FAREWELL: Duration = Duration::from_secs(2);

/// A bridge's SIP side. It is off unless it has an address, and then only its metrics are there.
#[non_exhaustive]
pub struct Sip {
    context: Arc<Context>,
    dialled: Arc<Table>,
}

impl Sip {
    /// Listens, takes up the calls that were stored, and registers.
    pub async fn start(config: Config, bridge: Arc<Bridge>) -> anyhow::Result<Arc<Self>> {
        let settings = Settings {
            address: config.address,
            tls_address: config.tls_address,
            certificate: config.certificate.clone(),
            roots: config.roots.clone(),
            public_ips: config.public_ips.clone(),
            max_connections: config.max_connections as usize,
        };
        let metrics = Metrics::new(bridge.registry());
        let (transports, received) =
            Transports::start(settings, Gate::new(config.allow.clone()), metrics.clone())?;
        let dialled = Arc::new(Table::new(config.dial_rate, config.dial_calls));
        let context = Context::new(bridge, config, transports, metrics);
        for restored in Call::restored(&context.bridge).await {
            call::restore(&context, restored).await;
        }
        tokio::spawn(reception::run(context.clone(), received));
        for extension in &context.config.registrations {
            tokio::spawn(registration::keep(context.clone(), extension.clone()));
        }
        Ok(Arc::new(Self { context, dialled }))
    }

    /// Where it listens by UDP and TCP.
    pub fn address(&self) -> Option<SocketAddr> {
        self.context.transports.address(Transport::Udp)
    }

    /// Where it listens by TLS.
    pub fn tls_address(&self) -> Option<SocketAddr> {
        self.context.transports.address(Transport::Tls)
    }

    /// Whether there is anything that a host may dial.
    pub fn hosts_may_dial(&self) -> bool {
        self.address().or(self.tls_address()).is_some()
            && !self.context.config.dial_allow.is_empty()
    }

    /// What to dial for a conference: its extension, or else the bridge itself. That is at `host`, unless it
    /// listens on one address or has a public one. `None` if SIP is off.
    pub fn uri_of(&self, conference: &str, host: &str) -> Option<String> {
        let config = &self.context.config;
        if let Some(extension) = config.registrations.iter().find(|it| it.conference == conference)
        {
            return Some(extension.uri.to_string());
        }
        let plain = self.address().map(|address| (address, Scheme::Sip, Transport::Udp));
        let (address, scheme, transport) =
            plain.or(self.tls_address().map(|it| (it, Scheme::Sips, Transport::Tls)))?;
        let host = match config.public_ips.first() {
            _ if address.ip().is_loopback() => address.ip().into(),
            None if !address.ip().is_unspecified() => address.ip().into(),
            Some(ip) if host == "localhost" => (*ip).into(),
            _ => host
                .trim_matches(['[', ']'])
                .parse::<IpAddr>()
                .map_or_else(|_| Host::Domain(host.into()), Host::from),
        };
        let port = (address.port() != transport.default_port()).then(|| address.port().into());
        let auth = Some(Auth { user: conference.into(), password: None });
        Some(
            Uri {
                scheme: Some(scheme),
                auth,
                host_with_port: HostWithPort { host, port },
                ..<_>::default()
            }
            .to_string(),
        )
    }

    /// Begins a call, whose leg will have this `name`. How it gets on is published as events.
    pub async fn dial(
        &self,
        conference: &str,
        uri: SipUri,
        name: Option<String>,
        dialler: Dialler,
    ) -> Result<CallProgress, Error> {
        self.context.bridge.conference(conference)?;
        if self.address().or(self.tls_address()).is_none() {
            return Err(Error::Conflict("SIP is off on this bridge; start it with --sip".into()));
        }
        dial::start(&self.context, &self.dialled, conference, uri, name, dialler).await
    }

    /// A call that this node has dialled, until it ends, or for a minute after it has failed.
    pub fn call(&self, conference: &str, id: &str) -> Option<CallProgress> {
        self.dialled.get(conference, id)
    }

    /// Cancels such a call, or hangs it up. Returns whether there is one.
    pub fn hang_up(&self, conference: &str, id: &str) -> bool {
        self.dialled.dismiss(conference, id)
    }

    /// Ends the calls that the next run cannot take up, and unregisters. Call it after [`Bridge::close`].
    pub async fn close(&self) {
        self.context.stop();
        let (Metrics { active, registered, .. }, began) =
            (&self.context.metrics, tokio::time::Instant::now());
        while active.get() + registered.get() > 0 && began.elapsed() < FAREWELL {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}
