//! What a host may dial.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use ipnet::IpNet;
use trestle_transport::scope::Scope;

use crate::uri::SipUri;

/// `USER@HOST[:PORT]`, where `*` stands for any text, and `HOST` may be a network.
///
/// A name with a `*` matches only what resolves to a public address, since anyone may own such a name.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct DialPattern {
    user: String,
    host: HostPattern,
    port: Option<u16>,
    needs_tls: bool,
}

#[derive(Debug, Clone)]
enum HostPattern {
    Name(String),
    Network(IpNet),
    /// As in `192.0.2.*`. It is matched against an address, and never against a name.
    Digits(String),
}

impl FromStr for DialPattern {
    type Err = String;

    fn from_str(typed: &str) -> Result<Self, String> {
        let invalid = || {
            format!(
                "{typed} is no pattern; give one such as *@example.com, 7*@pbx.example.com or *@192.0.2.0/24"
            )
        };
        let (secure, plain) = (typed.strip_prefix("sips:"), typed.strip_prefix("sip:"));
        let text = secure.or(plain).unwrap_or(typed);
        let (user, place) = text.rsplit_once('@').unwrap_or(("*", text));
        let (host, port) = match place.rsplit_once(':') {
            Some((host, port)) if host.ends_with(']') || !host.contains(':') => (host, port),
            _ => (place, "*"),
        };
        let port = (port != "*").then(|| port.parse()).transpose().map_err(|_| invalid())?;
        let host = host.replace(['[', ']'], "").to_ascii_lowercase();
        let is_made_of =
            |allowed: fn(&char) -> bool| host.chars().all(|c| allowed(&c) || "*.".contains(c));
        let host = match host.parse().or_else(|_| host.parse::<IpAddr>().map(IpNet::from)) {
            Ok(network) => HostPattern::Network(network),
            _ if is_made_of(char::is_ascii_digit)
                && host.contains(|c: char| c.is_ascii_digit()) =>
            {
                HostPattern::Digits(host)
            }
            _ if is_made_of(|c| c.is_ascii_alphanumeric() || "-_".contains(*c))
                && !host.is_empty() =>
            {
                HostPattern::Name(host)
            }
            _ => return Err(invalid()),
        };
        Ok(Self { user: user.into(), host, port, needs_tls: secure.is_some() })
    }
}

impl DialPattern {
    /// Whether it allows a call to `uri` that is sent to `address`. Through a proxy there is none.
    pub(crate) fn allows(&self, uri: &SipUri, address: Option<SocketAddr>) -> bool {
        let name = uri.host();
        let ip =
            address.map(|address| address.ip()).or(name.parse().ok()).map(|ip| ip.to_canonical());
        let has_host = match &self.host {
            HostPattern::Network(network) => ip.is_some_and(|ip| network.contains(&ip)),
            HostPattern::Digits(digits) => {
                ip.is_some_and(|ip| ip.is_ipv4() && matches(digits, &ip.to_string()))
            }
            HostPattern::Name(own) if !own.contains('*') => *own == name,
            HostPattern::Name(own) => {
                matches(own, &name) && ip.is_none_or(|ip| Scope::of(ip) == Scope::Public)
            }
        };
        let stated = uri.uri().host_with_port.port.map(|port| port.0);
        let port = address.map(|address| address.port()).or(stated);
        has_host
            && self.takes_user_of(uri)
            && self.port.is_none_or(|own| port.is_none_or(|port| port == own))
    }

    /// Whether it could, by where `uri` resolves to. What cannot is not looked up.
    pub(crate) fn may_allow(&self, uri: &SipUri) -> bool {
        self.takes_user_of(uri)
            && (!matches!(self.host, HostPattern::Name(_)) || self.allows(uri, None))
    }

    fn takes_user_of(&self, uri: &SipUri) -> bool {
        matches(&self.user, uri.user().unwrap_or_default()) && (uri.is_secure() || !self.needs_tls)
    }
}

fn matches(pattern: &str, text: &str) -> bool {
    let mut parts = pattern.split('*');
    let Some(rest) = parts.next().and_then(|first| text.strip_prefix(first)) else { return false };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    let rest = parts.try_fold(rest, |rest, part| Some(rest.split_once(part)?.1));
    rest.is_some_and(|rest| rest.ends_with(last))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_is_checked_against_where_the_call_would_go() {
        for (pattern, uri, address, allowed) in [
            ("sip:*@*.example.com", "a@b.Example.com.", "192.0.2.7:5060", true),
            ("*@*.example.com", "a@b.example.com", "127.0.0.1:5060", false),
            ("*@*.example.com", "a@b.example.com", "169.254.169.254:80", false),
            ("*@*.example.com", "a@b.example.com", "[::ffff:10.0.0.1]:5060", false),
            ("*@*.example.com", "a@b.example.com.evil.test", "192.0.2.7:5060", false),
            ("*@example.com", "b.example.com@evil.test", "192.0.2.7:5060", false),
            ("*", "a@10.0.0.1", "10.0.0.1:5060", false),
            ("7*@pbx.lan", "700@pbx.lan", "10.0.0.1:5060", true),
            ("7*@pbx.lan", "9700@pbx.lan", "10.0.0.1:5060", false),
            ("*@10.0.0.0/8:5060", "a@room.lan", "10.0.0.1:5060", true),
            ("*@10.0.0.0/8:5060", "a@room.lan", "10.0.0.1:6379", false),
            ("10.0.0.*", "a@10.0.0.evil.test", "192.0.2.7:5060", false),
            ("*@127.0.0.1:*", "a@localhost:9", "127.0.0.1:9", true),
            ("*@[2001:db8::/32]:5060", "a@[2001:db8::1]", "[2001:db8::1]:5060", true),
            ("sips:*@example.com", "sip:a@example.com", "192.0.2.7:5060", false),
        ] {
            let (pattern, uri): (DialPattern, SipUri) =
                (pattern.parse().unwrap(), uri.parse().unwrap());
            let found = pattern.may_allow(&uri) && pattern.allows(&uri, address.parse().ok());
            assert_eq!(found, allowed, "{pattern:?} {uri}");
        }
        assert!(["*@", "a@b:x", "a@b/c"].iter().all(|typed| typed.parse::<DialPattern>().is_err()));
    }
}
