//! What a token says, and how its bearer shows that a leg is its own.

use aws_lc_rs::digest;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use trestle_conference::negotiate::Rights;

use crate::clock::unix_time;
use crate::error::Error;
use crate::random;

/// The seconds that a token must have left to outlast a join.
const TIME_TO_JOIN: u64 = 30;

/// What a token lets its bearer do.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Claims {
    /// Identifies the token for revoking, and tells apart two that say the same.
    pub id: String,
    conference: String,
    /// The name that the bearer joins under. Without one, it chooses its own.
    pub name: Option<String>,
    publish: bool,
    subscribe: bool,
    /// In seconds since 1970.
    pub expires_at: u64,
}

impl Claims {
    /// The claims of a new token.
    pub fn new(conference: String, name: Option<String>, rights: Rights, ttl_seconds: u32) -> Self {
        let Rights { publish, subscribe } = rights;
        let expires_at = unix_time() + u64::from(ttl_seconds);
        Self { id: random::hex::<6>(), conference, name, publish, subscribe, expires_at }
    }

    /// Whether the bearer may send and receive.
    pub fn rights(&self) -> Rights {
        Rights { publish: self.publish, subscribe: self.subscribe }
    }

    pub(crate) fn conference(&self) -> &str {
        &self.conference
    }

    /// What a token says, whether or not its signature is valid.
    pub(crate) fn read_unverified(token: &str) -> Option<Self> {
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token.split_once('.')?.0).ok()?).ok()
    }

    /// The part of a token before its signature.
    pub(super) fn encode(&self) -> String {
        URL_SAFE_NO_PAD.encode(serde_json::json!(self).to_string())
    }

    /// Fails unless they allow joining `conference` now.
    pub(crate) fn check(&self, conference: &str) -> Result<(), Error> {
        if self.conference != conference {
            Err(Error::Forbidden("the join token is for another conference"))
        } else if self.expires_at <= unix_time() {
            Err(Error::Unauthorized("the join token has expired; ask for a new link"))
        } else {
            Ok(())
        }
    }
}

/// What a participant must show to act on its leg: the token that it joined with, expired or not,
/// and the secret in the leg's URL. Proofs are compared by their hash, so timing reveals neither.
#[derive(Clone)]
#[non_exhaustive]
pub struct Proof {
    hash: Vec<u8>,
    token: String,
}

impl Proof {
    /// The proof that a request gives.
    pub fn new(token: &str, secret: &str) -> Self {
        let hash = digest::digest(&digest::SHA256, format!("{token} {secret}").as_bytes());
        Self { hash: hash.as_ref().to_vec(), token: token.to_owned() }
    }

    pub(crate) fn token(&self) -> &str {
        &self.token
    }

    pub(crate) fn token_id(&self) -> Option<String> {
        Claims::read_unverified(&self.token).map(|claims| claims.id)
    }

    pub(crate) fn can_join_again(&self) -> bool {
        let claims = Claims::read_unverified(&self.token);
        claims.is_some_and(|claims| claims.expires_at > unix_time() + TIME_TO_JOIN)
    }
}

impl PartialEq for Proof {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash
    }
}
