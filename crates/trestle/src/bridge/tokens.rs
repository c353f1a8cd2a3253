//! Join tokens: claims, signed with a key that belongs to one conference.
//!
//! Nothing is stored for a token. It dies with its conference, even if another is given the same id.

use std::time::SystemTime;

use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use trestle_conference::negotiate::Rights;

use super::{Bridge, Error};
use crate::random;

/// What a token lets its bearer do.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Claims {
    /// Tells apart two tokens that say the same.
    id: String,
    conference: String,
    pub(crate) name: Option<String>,
    publish: bool,
    subscribe: bool,
    /// In seconds since 1970.
    pub(crate) expires_at: u64,
}

impl Claims {
    pub(crate) fn new(
        conference: String,
        name: Option<String>,
        rights: Rights,
        ttl_seconds: u32,
    ) -> Self {
        let Rights { publish, subscribe } = rights;
        Self {
            id: random::hex::<6>(),
            conference,
            name,
            publish,
            subscribe,
            expires_at: unix_time() + u64::from(ttl_seconds),
        }
    }

    pub(crate) fn rights(&self) -> Rights {
        Rights { publish: self.publish, subscribe: self.subscribe }
    }
}

pub(crate) fn unix_time() -> u64 {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

pub(super) fn new_key() -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, random::hex::<32>().as_bytes())
}

/// What a participant must show to act on its leg: the token that it joined with, expired or not,
/// and the secret in the leg's address. Only a hash of them is kept, which is safe to compare.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Proof(Vec<u8>);

impl Proof {
    pub(crate) fn new(token: &str, secret: &str) -> Self {
        Self(
            digest::digest(&digest::SHA256, format!("{token} {secret}").as_bytes())
                .as_ref()
                .to_vec(),
        )
    }
}

impl Bridge {
    pub(crate) fn issue_token(&self, claims: &Claims) -> Result<String, Error> {
        let conference = self.conference(&claims.conference)?;
        let claims = URL_SAFE_NO_PAD.encode(serde_json::json!(claims).to_string());
        Ok(format!(
            "{claims}.{}",
            URL_SAFE_NO_PAD.encode(hmac::sign(&conference.token_key, claims.as_bytes()))
        ))
    }

    /// The claims of a token that is good for `conference` now. One that is not authentic is not told
    /// which conferences exist.
    pub(crate) fn check_token(&self, conference: &str, token: &str) -> Result<Claims, Error> {
        let authentic = || {
            let (text, signature) = token.split_once('.')?;
            let claims: Claims =
                serde_json::from_slice(&URL_SAFE_NO_PAD.decode(text).ok()?).ok()?;
            let key = &self.conference(&claims.conference).ok()?.token_key;
            hmac::verify(key, text.as_bytes(), &URL_SAFE_NO_PAD.decode(signature).ok()?)
                .ok()
                .map(|()| claims)
        };
        match authentic() {
            None => {
                Err(Error::Unauthorized("the join token is not valid, or its conference has ended"))
            }
            Some(claims) if claims.conference != conference => {
                Err(Error::Forbidden("the join token is for another conference"))
            }
            Some(claims) if claims.expires_at <= unix_time() => {
                Err(Error::Unauthorized("the join token has expired; ask for a new link"))
            }
            Some(claims) => Ok(claims),
        }
    }
}
