//! What a token says, and how its bearer shows that a leg is its own.

use std::num::NonZeroU32;

use aws_lc_rs::digest;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use trestle_conference::HouseRules;
use trestle_conference::negotiate::Rights;
use utoipa::ToSchema;

use crate::clock::unix_time;
use crate::error::Error;
use crate::random;

/// The seconds that a token must have left to outlast a join.
const TIME_TO_JOIN: u64 = 30;

/// A token's part in its conference.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// Takes part, and is listed.
    #[default]
    Member,
    /// May also mute and remove others, invite, dial, lock and record.
    Host,
    /// Only receives. It is counted and not listed, and is told only of those who may send.
    Audience,
}

impl Role {
    /// As the API writes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Member => "member",
            Self::Host => "host",
            Self::Audience => "audience",
        }
    }

    pub(crate) fn is_member(&self) -> bool {
        *self == Self::Member
    }
}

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
    /// The bearer's part.
    #[serde(default, skip_serializing_if = "Role::is_member")]
    pub role: Role,
    /// How many legs it may have at once.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_legs: Option<NonZeroU32>,
    /// The id of the host's token that it was made from. Revoking that one revokes it too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub invited_by: Option<String>,
}

impl Claims {
    /// The claims of a new token.
    pub fn new(conference: String, name: Option<String>, rights: Rights, ttl_seconds: u32) -> Self {
        let Rights { publish, subscribe } = rights;
        let expires_at = unix_time() + u64::from(ttl_seconds);
        let (id, role, max_legs) = (random::hex::<6>(), Role::Member, None);
        Self {
            id,
            conference,
            name,
            publish,
            subscribe,
            expires_at,
            role,
            max_legs,
            invited_by: None,
        }
    }

    /// Those of the token that a host passes on. They are the same each time, so that asking often adds no tokens.
    pub(crate) fn invitation(&self) -> Self {
        let hash = digest::digest(&digest::SHA256, format!("invitation {}", self.id).as_bytes());
        let id = hash.as_ref()[..6].iter().map(|byte| format!("{byte:02x}")).collect();
        Self {
            id,
            name: None,
            role: Role::Member,
            max_legs: None,
            invited_by: Some(self.id.clone()),
            ..self.clone()
        }
    }

    /// Whether the bearer reads and writes chat.
    pub fn may_chat(&self, rules: HouseRules) -> bool {
        self.subscribe && (self.role != Role::Audience || rules.audience_chat)
    }

    /// Whether the bearer may send and receive.
    pub fn rights(&self) -> Rights {
        Rights { publish: self.publish && self.role != Role::Audience, subscribe: self.subscribe }
    }

    /// The lowest protocol of a node that heeds all that it says.
    pub(crate) fn protocol(&self) -> u32 {
        match self.invited_by {
            Some(_) => 3,
            None if !self.role.is_member() || self.max_legs.is_some() => 2,
            None => 1,
        }
    }

    pub(crate) fn outlasts_a_join(&self) -> bool {
        self.expires_at > unix_time() + TIME_TO_JOIN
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
}

impl PartialEq for Proof {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash
    }
}
