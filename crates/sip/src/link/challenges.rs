//! Decides which digest challenges are the proxy's own.
//!
//! A proxy passes on the challenges of whoever is called, and would pass back the answers, from which a
//! password can be guessed at leisure. Its own challenge is the first thing that it says, or has a known realm.

use rsipstack::sip::prelude::{HasHeaders, HeadersExt};
use rsipstack::sip::{Header, Method, Response};

const MAX_REALMS: usize = 128;

#[derive(Debug, Default)]
pub(crate) struct Challenges {
    realms: Vec<String>,
    /// The next response is the first, and any realm in it is the proxy's.
    learns: bool,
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

impl Challenges {
    /// Answers only the `configured` realm. Without one, it answers the `likely` ones and the first.
    pub(crate) fn new(configured: Option<&str>, likely: Vec<String>) -> Self {
        let realms = configured.map_or(likely, |realm| vec![realm.to_owned()]);
        Self { realms, learns: configured.is_none(), doubted: None }
    }

    pub(super) fn realms(&self) -> Vec<String> {
        self.realms.clone()
    }

    pub(super) fn doubted(&self) -> Option<&str> {
        self.doubted.as_deref()
    }

    /// Takes the challenges that are not to be answered out of a response.
    pub(super) fn screen(&mut self, response: &mut Response) {
        // A REGISTER is passed on to nobody but the registrar.
        let is_of_registrar = response
            .cseq_header()
            .and_then(|it| it.method())
            .is_ok_and(|it| it == Method::Register);
        let learns = if is_of_registrar { self.learns } else { std::mem::take(&mut self.learns) };
        response.headers_mut().retain(|header| {
            if !matches!(header, Header::WwwAuthenticate(_) | Header::ProxyAuthenticate(_)) {
                return true;
            }
            let realm = realm_of(header.value());
            if learns && self.realms.len() < MAX_REALMS {
                self.realms.push(realm.clone());
            }
            // With two, rsipstack might read the other one.
            let is_single = header.value().to_ascii_lowercase().matches("realm").count()
                == 1 + realm.to_ascii_lowercase().matches("realm").count();
            let is_known = is_single && self.realms.contains(&realm);
            self.doubted = self.doubted.take().or((!is_known).then_some(realm));
            is_known
        });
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
            challenges.screen(&mut response);
            !response.headers.is_empty()
        };
        realms.iter().map(answer).collect()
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
