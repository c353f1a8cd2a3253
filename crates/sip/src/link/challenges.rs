//! Decides which digest challenges are the proxy's own.
//!
//! A proxy passes on the challenges of whoever is called, and would pass back the answers, from which a
//! password can be guessed at leisure. Its own challenge is the first thing that it says, or has a known realm.
//! It has no more to ask once it has had the password, or has let the call ring.

use rsipstack::sip::prelude::HasHeaders;
use rsipstack::sip::{Header, Method, Response, StatusCode, typed};

use crate::message::headers::{header, method_of};

const MAX_REALMS: usize = 128;

#[derive(Debug, Default)]
pub(crate) struct Challenges {
    realms: Vec<String>,
    /// The next response is the first, and any realm in it is the proxy's.
    learns: bool,
    /// The latest request has got past the proxy.
    is_past_proxy: bool,
    doubted: Option<String>,
}

fn realm_of(challenge: &str) -> String {
    let at = challenge.to_ascii_lowercase().find("realm=").map_or(challenge.len(), |at| at + 6);
    let value = &challenge[at..];
    let realm = value
        .strip_prefix('"')
        .map_or_else(|| value.split(',').next(), |quoted| quoted.split('"').next());
    realm.unwrap_or_default().to_owned()
}

/// The challenge as rsipstack can read it, with one `qop` and its own spelling of RFC 8760's SHA-256.
/// `None` if it does not know the algorithm.
fn readable(challenge: &Header) -> Option<Header> {
    let mut text = challenge.value().replace("algorithm=SHA-256", "algorithm=SHA256");
    if let Some(start) = text.to_ascii_lowercase().find("qop=\"").map(|at| at + 5) {
        let list = start..start + text[start..].find('"')?;
        if text[list.clone()].split(',').any(|qop| qop.trim().eq_ignore_ascii_case("auth")) {
            text.replace_range(list, "auth");
        }
    }
    typed::WwwAuthenticate::parse(&text).ok()?;
    Some(header(challenge.name(), text))
}

impl Challenges {
    /// Answers only the `configured` realm. Without one, it answers the `likely` ones and the first.
    pub(crate) fn new(configured: Option<&str>, likely: Vec<String>) -> Self {
        let realms = configured.map_or(likely, |realm| vec![realm.to_owned()]);
        Self { realms, learns: configured.is_none(), is_past_proxy: false, doubted: None }
    }

    pub(super) fn realms(&self) -> Vec<String> {
        self.realms.clone()
    }

    pub(super) fn doubted(&self) -> Option<&str> {
        self.doubted.as_deref()
    }

    pub(super) fn on_request(&mut self, has_credentials: bool) {
        self.is_past_proxy = has_credentials;
    }

    /// Takes the challenges that are not to be answered out of a response.
    pub(super) fn screen(&mut self, response: &mut Response, is_in_dialog: bool) {
        // A REGISTER is passed on to nobody but the registrar.
        let is_of_registrar = method_of(response) == Some(Method::Register);
        let learns = if is_of_registrar { self.learns } else { std::mem::take(&mut self.learns) };
        self.is_past_proxy |= (101..200).contains(&response.status_code.code());
        let is_challenge = |header: &Header| {
            matches!(header, Header::WwwAuthenticate(_) | Header::ProxyAuthenticate(_))
        };
        let challenges = Vec::from_iter(
            response.headers().iter().filter(|it| is_challenge(it)).filter_map(readable),
        );
        response.headers_mut().retain(|header| !is_challenge(header));
        let own = challenges.into_iter().find(|challenge| self.is_own(challenge.value(), learns));
        match own.filter(|_| is_of_registrar || !self.is_past_proxy) {
            Some(challenge) => response.headers_mut().push(challenge),
            // rsipstack would end the dialog without a BYE. It would also give up on an INVITE without saying why.
            None if matches!(response.status_code.code(), 401 | 407)
                && (is_in_dialog || self.doubted.is_none()) =>
            {
                response.status_code = StatusCode::Forbidden;
                response.wire_reason =
                    Some("the far end does not take the bridge's password".into());
            }
            None => {}
        }
    }

    fn is_own(&mut self, challenge: &str, learns: bool) -> bool {
        let realm = realm_of(challenge);
        if learns && self.realms.len() < MAX_REALMS {
            self.realms.push(realm.clone());
        }
        // With two, rsipstack might read the other one.
        let mentions = |text: &str| text.to_ascii_lowercase().matches("realm").count();
        let is_known = mentions(challenge) == 1 + mentions(&realm) && self.realms.contains(&realm);
        self.doubted = self.doubted.take().or((!is_known).then_some(realm));
        is_known
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether each challenge is answered. An empty realm stands for a provisional response.
    fn answered(mut challenges: Challenges, realms: &[&str]) -> Vec<bool> {
        let answer = |realm: &&str| {
            let challenge =
                format!("407 No\r\nProxy-Authenticate: Digest realm=\"{realm}\", nonce=\"1\"");
            let text = format!(
                "SIP/2.0 {}\r\n\r\n",
                if realm.is_empty() { "100 Trying" } else { &challenge }
            );
            let mut response = Response::try_from(text).unwrap();
            challenges.screen(&mut response, false);
            !response.headers.is_empty()
        };
        realms.iter().map(answer).collect()
    }

    #[test]
    fn of_several_challenges_one_that_can_be_answered_is_kept_unless_the_call_is_past_the_proxy() {
        let mut challenges = Challenges::new(Some("own"), Vec::new());
        let screen = |challenges: &mut Challenges| {
            let text = "SIP/2.0 401 No\r\nWWW-Authenticate: Digest realm=\"own\", nonce=\"1\", algorithm=SHA-512-256\r\n\
                        WWW-Authenticate: Digest realm=\"own\", qop=\"auth-int, auth\", nonce=\"2\"\r\n\r\n";
            let mut response = Response::try_from(text).unwrap();
            challenges.screen(&mut response, true);
            (
                response.status_code.code(),
                String::from_iter(response.headers.iter().map(Header::value)),
            )
        };
        assert_eq!(
            screen(&mut challenges),
            (401, r#"Digest realm="own", qop="auth", nonce="2""#.into())
        );
        challenges.on_request(true);
        assert_eq!(screen(&mut challenges), (403, String::new()));
        challenges.on_request(false);
        challenges.screen(&mut Response::try_from("SIP/2.0 180 Ringing\r\n\r\n").unwrap(), false);
        assert_eq!(screen(&mut challenges), (403, String::new()));
    }

    #[test]
    fn a_challenge_from_beyond_the_proxy_is_not_answered() {
        let usual = || Challenges::new(None, vec!["pbx.example".into()]);
        assert_eq!(answered(usual(), &["own", "", "callee", "own"]), [true, false, false, true]);
        assert_eq!(answered(usual(), &["", "callee", "pbx.example"]), [false, false, true]);
        assert_eq!(
            answered(Challenges::new(Some("own"), Vec::new()), &["callee", "own"]),
            [false, true]
        );
    }
}
