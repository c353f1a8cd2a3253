//! Where the bridge's own requests go, as whom, and who may be given its password.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::Duration;

use rsipstack::dialog::authenticate::Credential;
use rsipstack::resolver::SipResolver;
use rsipstack::sip::{Host, Uri};

use crate::config::{Config, Registration};
use crate::link::Challenges;
use crate::transport::{Hop, Transport};
use crate::uri::SipUri;

const DNS_TIMEOUT: Duration = Duration::from_secs(10);

/// One that does not answer over UDP takes 32 s.
const MAX_HOPS: usize = 3;

#[derive(Default)]
pub(crate) struct Account {
    resolver: OnceLock<SipResolver>,
    /// Those of the registrars, as their challenges have shown.
    realms: Mutex<BTreeSet<String>>,
}

/// Who the bridge is in a request.
pub(crate) struct Identity {
    /// `None` if it has no address but that of its `Contact`.
    pub(crate) from: Option<Uri>,
    pub(crate) credential: Option<Credential>,
    pub(crate) challenges: Challenges,
}

fn credential(user: &str, password: Option<&str>) -> Credential {
    Credential {
        username: user.into(),
        password: password.unwrap_or_default().into(),
        ..<_>::default()
    }
}

impl Account {
    /// Where a request for `uri` is first sent, best first (RFC 3263). The error says why in words.
    pub(crate) async fn hops(&self, config: &Config, uri: &SipUri) -> Result<Vec<Hop>, String> {
        let next = config.proxy.as_ref().unwrap_or(uri);
        if uri.is_secure() && next.transport() != Some(Transport::Tls) {
            return Err("a sips: URI needs a sip_proxy with transport=tls".into());
        }
        let (name, place) = (next.host(), &next.uri().host_with_port);
        // Without a UDP socket, that is no choice.
        let only = config.address.is_none().then_some(Transport::Tls);
        let transport = next.transport().or(only);
        let domain = match &place.host {
            Host::Domain(domain) => domain,
            Host::IpAddr(ip) => {
                let transport = transport.unwrap_or(Transport::Udp);
                let port = place.port.map_or(transport.default_port(), |port| port.0);
                return Ok(vec![Hop {
                    transport,
                    address: SocketAddr::new(ip.to_canonical(), port),
                    name,
                }]);
            }
        };
        let is_secure = transport == Some(Transport::Tls);
        let lookup = self.resolver.get_or_init(SipResolver::default).lookup(
            domain,
            place.port,
            transport.map(Into::into),
            is_secure,
        );
        let found = tokio::time::timeout(DNS_TIMEOUT, lookup)
            .await
            .ok()
            .and_then(Result::ok)
            .unwrap_or_default();
        let hops = found.into_iter().filter_map(|target| {
            Some(Hop {
                transport: Transport::of(target.transport)?,
                address: target.addr,
                name: name.clone(),
            })
        });
        let hops = Vec::from_iter(hops.take(MAX_HOPS));
        if hops.is_empty() { Err(format!("DNS has no address for {name}")) } else { Ok(hops) }
    }

    fn challenges(&self, config: &Config, hosts: impl IntoIterator<Item = String>) -> Challenges {
        let known = self.realms.lock().unwrap_or_else(PoisonError::into_inner);
        Challenges::new(config.realm.as_deref(), known.iter().cloned().chain(hosts).collect())
    }

    pub(crate) fn learn_realms(&self, realms: Vec<String>) {
        let mut known = self.realms.lock().unwrap_or_else(PoisonError::into_inner);
        // A registrar has one, unless it is broken.
        if known.len() < 64 {
            known.extend(realms);
        }
    }

    pub(crate) fn of_registration(&self, config: &Config, registration: &Registration) -> Identity {
        let uri = &registration.uri;
        let credential = credential(
            uri.user().unwrap_or_default(),
            uri.password().or(config.password.as_deref()),
        );
        let from = Uri { params: Vec::new(), ..uri.with_user(uri.user()) };
        let hosts = [uri].into_iter().chain(&config.proxy).map(SipUri::host);
        Identity {
            from: Some(from),
            credential: Some(credential),
            challenges: self.challenges(config, hosts),
        }
    }

    /// For a call that a registrar makes to a conference.
    pub(crate) fn of_extension(&self, config: &Config, conference: &str) -> Option<Identity> {
        let mut own = config.registrations.iter().filter(|it| it.conference == conference);
        // With two PBXs, one could ask for the other's password.
        let registration = own.next()?;
        let is_only_pbx =
            config.registrations.iter().all(|it| it.uri.host() == registration.uri.host());
        is_only_pbx.then(|| self.of_registration(config, registration))
    }

    /// For a call from a conference to `uri`. It has a password only on its way to the proxy or to a registrar.
    pub(crate) fn of_call(&self, config: &Config, conference: &str, uri: &SipUri) -> Identity {
        let place = |uri: &SipUri| {
            (uri.host(), uri.uri().host_with_port.port, uri.transport() == Some(Transport::Tls))
        };
        let is_on_the_way =
            |it: &&Registration| config.proxy.is_some() || place(&it.uri) == place(uri);
        let mut registrations = config.registrations.iter().filter(is_on_the_way);
        let own = registrations.clone().find(|it| it.conference == conference);
        let login = config.proxy.as_ref().zip(config.username.as_deref());
        match (own.or(registrations.next().filter(|_| login.is_none())), login) {
            (Some(registration), _) => self.of_registration(config, registration),
            (None, Some((proxy, user))) => Identity {
                from: Some(Uri { params: Vec::new(), ..proxy.with_user(Some(user)) }),
                credential: Some(credential(user, config.password.as_deref())),
                challenges: self.challenges(config, [proxy.host()]),
            },
            (None, None) => {
                Identity { from: None, credential: None, challenges: Challenges::default() }
            }
        }
    }
}
