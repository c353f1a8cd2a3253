//! SIP URIs as people type them, and what a caller's names.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use rsipstack::sip::uri::ParamsExt;
use rsipstack::sip::{Auth, Host, Param, Scheme, Uri};

use crate::protocol::Transport;

const MAX_LENGTH: usize = 512;

/// A `sip:` or `sips:` URI that is safe to put in a request. It is shown without its password.
#[derive(Clone)]
#[non_exhaustive]
pub struct SipUri(Uri);

impl FromStr for SipUri {
    type Err = String;

    /// `sip:` may be left out.
    fn from_str(typed: &str) -> Result<Self, String> {
        let typed = typed.trim().trim_start_matches('<').trim_end_matches('>');
        let has_scheme = |scheme: &str| {
            typed.get(..scheme.len()).is_some_and(|it| it.eq_ignore_ascii_case(scheme))
        };
        let text = if has_scheme("sip:") || has_scheme("sips:") {
            typed.into()
        } else {
            format!("sip:{typed}")
        };
        // Headers could change what the request does, and `maddr` where it goes.
        let is_plain = |c: char| !c.is_control() && !c.is_whitespace() && !"?<>\"\\,".contains(c);
        let uri = text
            .parse::<Uri>()
            .ok()
            .filter(|_| text.len() <= MAX_LENGTH && text.chars().all(is_plain));
        let is_sound = |uri: &Uri| {
            let is_harmless = |param: &Param| match param {
                Param::Transport(transport) => Transport::of(*transport).is_some(),
                Param::Maddr(_) | Param::Method(_) => false,
                other => other.to_string().is_ascii() && !other.to_string().contains('@'),
            };
            is_host(uri.host())
                && uri.user() != Some("")
                && uri.params.iter().all(is_harmless)
                && uri.host_with_port.port.is_none_or(|port| port.0 != 0)
        };
        let expected = "expected a SIP URI such as sip:room@example.com or sip:room@192.0.2.7:5060;transport=tcp";
        uri.filter(is_sound).map(|uri| Self(decoded(uri))).ok_or(expected.into())
    }
}

/// A resolver would read `10.1` or `0x7f000001` as an address, so a name must end in one that begins with a letter.
fn is_host(host: &Host) -> bool {
    let Host::Domain(name) = host else { return true };
    let (name, is_allowed) =
        (name.0.trim_end_matches('.'), |c: char| c.is_ascii_alphanumeric() || "-._".contains(c));
    name.chars().all(is_allowed)
        && name
            .rsplit('.')
            .next()
            .is_some_and(|last| last.starts_with(|c: char| c.is_ascii_alphabetic()))
        && name.parse::<Ipv4Addr>().is_err()
}

impl SipUri {
    pub(crate) fn uri(&self) -> &Uri {
        &self.0
    }

    pub(crate) fn user(&self) -> Option<&str> {
        self.0.user()
    }

    pub(crate) fn password(&self) -> Option<&str> {
        self.0.auth.as_ref()?.password.as_deref()
    }

    /// In lower case, and without brackets or a final dot.
    pub(crate) fn host(&self) -> String {
        match self.0.host() {
            Host::IpAddr(ip) => ip.to_string(),
            Host::Domain(name) => name.0.trim_end_matches('.').to_ascii_lowercase(),
        }
    }

    /// Whether every hop must be TLS.
    pub(crate) fn is_secure(&self) -> bool {
        self.0.scheme == Some(Scheme::Sips)
    }

    /// `None` leaves the choice to DNS.
    pub(crate) fn transport(&self) -> Option<Transport> {
        let stated = self.0.transport().and_then(|transport| Transport::of(*transport));
        if self.is_secure() { Some(Transport::Tls) } else { stated }
    }

    /// The same host with another user, or none.
    pub(crate) fn with_user(&self, user: Option<&str>) -> Uri {
        Uri { auth: user.map(|user| Auth { user: user.into(), password: None }), ..self.0.clone() }
    }
}

impl fmt::Display for SipUri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&shown(&self.0))
    }
}

/// rsipstack keeps the escapes of a user that it reads, and escapes their `%` again when it writes.
pub(crate) fn decoded(mut uri: Uri) -> Uri {
    let decode =
        |text: &mut String| *text = percent_decode_str(text).decode_utf8_lossy().into_owned();
    if let Some(Auth { user, password }) = &mut uri.auth {
        decode(user);
        password.iter_mut().for_each(decode);
    }
    uri
}

/// Without what may be a secret: the password, the parameters, and what follows a `*` inside the user.
pub(crate) fn shown(uri: &Uri) -> String {
    let before_passcode = |user: &str| match user.char_indices().skip(1).find(|(_, c)| *c == '*') {
        Some((at, _)) => user[..at].to_owned(),
        None => user.to_owned(),
    };
    let auth = uri.user().map(|user| Auth { user: before_passcode(user), password: None });
    Uri { auth, params: Vec::new(), headers: Vec::new(), ..uri.clone() }.to_string()
}

/// What a caller has dialled.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Dialled {
    pub(crate) conference: String,
    pub(crate) passcode: Option<String>,
}

impl Dialled {
    /// The passcode follows a `*` or a `:` in the user, or is the parameter `passcode`.
    pub(crate) fn of(uri: &Uri) -> Option<Self> {
        let Auth { user, password } = decoded(uri.clone()).auth?;
        let parameter = uri.params.iter().find_map(|param| match param {
            Param::Other(name, value) if name.eq_ignore_ascii_case("passcode") => {
                value.as_deref().map(str::to_owned)
            }
            _ => None,
        });
        let (conference, suffix) = match user.split_once('*') {
            Some((conference, passcode)) => {
                (conference.into(), Some(passcode.trim_end_matches('#').into()))
            }
            None => (user, None),
        };
        Some(Self { conference, passcode: suffix.or(password).or(parameter) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_typed_uri_cannot_add_to_a_request_or_send_it_elsewhere() {
        for (typed, sent) in [
            ("room@Example.com", "sip:room@Example.com"),
            (" <SIPS:r%C3%BC@[2001:db8::1]:5061> ", "sips:r%C3%BC@[2001:db8::1]:5061"),
            ("sip:192.0.2.7;transport=tcp", "sip:192.0.2.7;transport=TCP"),
            ("sip:a%0D%0AVia%3A@b.example", "sip:a%0D%0AVia%3A@b.example"),
        ] {
            assert_eq!(typed.parse::<SipUri>().unwrap().uri().to_string(), sent);
        }
        let refused = "a@b\r\nVia:c|a@b?Route=c|a@b;maddr=10.0.0.1|a@b;transport=ws|a@10.1|a@0x7f000001|@b|a@b:0|a@|a b@c|\
                       tel:+15550100|a;x=b@c|a@b>,<sip:c@d|";
        assert!(refused.split('|').all(|typed| typed.parse::<SipUri>().is_err()));
    }

    #[test]
    fn a_passcode_is_found_in_each_place_and_shown_in_none() {
        for typed in [
            "sip:r%C3%BC*0123@h",
            "sip:r%C3%BC%2A0123%23@h",
            "sip:r%C3%BC:0123@h",
            "sip:r%C3%BC@h;PassCode=0123",
        ] {
            let uri: Uri = typed.parse().unwrap();
            assert_eq!(
                Dialled::of(&uri),
                Some(Dialled { conference: "rü".into(), passcode: Some("0123".into()) })
            );
            assert_eq!(shown(&decoded(uri)), "sip:r%C3%BC@h");
        }
    }
}
