//! Join tokens: claims, signed with a key that belongs to one conference.
//!
//! Nothing is stored for a token unless it is revoked. It dies with its conference, even if another is given the same id.

use std::collections::HashSet;
use std::sync::{PoisonError, RwLockReadGuard};
use std::time::{Duration, SystemTime};

use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use trestle_conference::Exit;
use trestle_conference::negotiate::Rights;

use super::conferences::{Conference, State};
use super::legs::LegRecord;
use super::{Bridge, Error};
use crate::cluster::Shared;
use crate::random;
use crate::store::Change;

/// The revocations of one conference. Revoking all its tokens empties the list.
const MAX_REVOKED: usize = 100_000;

const INVALID: Error =
    Error::Unauthorized("the join token is not valid, or its conference has ended");
const REVOKED: Error = Error::Unauthorized("the join token was revoked; ask for a new link");

/// What a token lets its bearer do.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Claims {
    /// Names it for revoking, and tells apart two tokens that say the same.
    pub(crate) id: String,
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

    /// What a token says, authentic or not.
    fn read(token: &str) -> Option<Self> {
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token.split_once('.')?.0).ok()?).ok()
    }

    pub(crate) fn rights(&self) -> Rights {
        Rights { publish: self.publish, subscribe: self.subscribe }
    }
}

pub(super) fn since_epoch() -> Duration {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

pub(crate) fn unix_time() -> u64 {
    since_epoch().as_secs()
}

/// What decides whether a token is good for a conference.
pub(super) struct Keys {
    pub(super) secret: String,
    pub(super) revoked: HashSet<String>,
}

impl Keys {
    pub(super) fn new() -> Self {
        Self::stored(random::hex::<32>(), HashSet::new())
    }

    pub(super) fn stored(secret: String, revoked: HashSet<String>) -> Self {
        Self { secret, revoked }
    }

    fn key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, self.secret.as_bytes())
    }

    fn verify(&self, token: &str) -> Result<(), Error> {
        let (text, signature) = token.split_once('.').ok_or(INVALID)?;
        let signature = URL_SAFE_NO_PAD.decode(signature).map_err(|_| INVALID)?;
        hmac::verify(&self.key(), text.as_bytes(), &signature).map_err(|_| INVALID)?;
        let revoked = Claims::read(token).is_none_or(|claims| self.revoked.contains(&claims.id));
        if revoked { Err(REVOKED) } else { Ok(()) }
    }

    /// A token may be revoked while the offer that came with it is still on its way.
    pub(super) fn still_admit(&self, proof: &Proof) -> Result<(), Error> {
        self.verify(&proof.token)
    }
}

impl Conference {
    pub(super) fn keys(&self) -> RwLockReadGuard<'_, Keys> {
        self.keys.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn change_keys(&self, change: impl FnOnce(&mut Keys)) {
        change(&mut self.keys.write().unwrap_or_else(PoisonError::into_inner));
    }
}

/// What a participant must show to act on its leg: the token that it joined with, expired or not,
/// and the secret in the leg's address. They are compared by their hash, which is safe.
#[derive(Clone)]
pub(crate) struct Proof {
    hash: Vec<u8>,
    token: String,
}

impl Proof {
    pub(crate) fn new(token: &str, secret: &str) -> Self {
        let hash = digest::digest(&digest::SHA256, format!("{token} {secret}").as_bytes());
        Self { hash: hash.as_ref().to_vec(), token: token.to_owned() }
    }

    /// Whether its token will last for as long as joining takes.
    pub(super) fn can_join_again(&self) -> bool {
        Claims::read(&self.token).is_some_and(|claims| claims.expires_at > unix_time() + 30)
    }
}

impl PartialEq for Proof {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash
    }
}

impl Bridge {
    pub(crate) fn issue_token(&self, claims: &Claims) -> Result<String, Error> {
        let key = self.conference(&claims.conference)?.keys().key();
        let claims = URL_SAFE_NO_PAD.encode(serde_json::json!(claims).to_string());
        Ok(format!("{claims}.{}", URL_SAFE_NO_PAD.encode(hmac::sign(&key, claims.as_bytes()))))
    }

    /// The claims of a token that is good for `conference` now. One that is not authentic is not told
    /// which conferences exist.
    pub(crate) fn check_token(&self, conference: &str, token: &str) -> Result<Claims, Error> {
        let claims = Claims::read(token).ok_or(INVALID)?;
        self.conference(&claims.conference).map_err(|_| INVALID)?.keys().verify(token)?;
        if claims.conference != conference {
            Err(Error::Forbidden("the join token is for another conference"))
        } else if claims.expires_at <= unix_time() {
            Err(Error::Unauthorized("the join token has expired; ask for a new link"))
        } else {
            Ok(claims)
        }
    }

    /// Revokes the token with this id, or else all that there are, and ends the legs that joined with them.
    pub(crate) async fn revoke(&self, conference: &str, token: Option<&str>) -> Result<(), Error> {
        let (id, new) = (conference, Keys::new());
        let has_room = |revoked: usize| match revoked < MAX_REVOKED {
            true => Ok(()),
            false => Err(Error::Conflict(format!(
                "{MAX_REVOKED} tokens are revoked already; revoke them all"
            ))),
        };
        tracing::info!(conference = id, token, "revoking");
        if let Some(cluster) = &self.cluster {
            let revoke = |shared: &mut Shared| match token {
                Some(token) => has_room(shared.revoked.len())
                    .map(|()| _ = shared.revoked.insert(token.to_owned())),
                None => {
                    (shared.conference.token_key, shared.revoked) =
                        (new.secret.clone(), <_>::default());
                    Ok(())
                }
            };
            return self.change_shared(cluster, id, revoke).await;
        }
        let conference = self.conference(id)?;
        let state = &mut *conference.lock().await?;
        if let Some(token) = token {
            has_room(conference.keys().revoked.len())?;
            self.store.commit([Change::revocation(id, token)]).await?;
            conference.change_keys(|keys| _ = keys.revoked.insert(token.to_owned()));
        } else {
            let mut record = conference.record(state);
            record.token_key.clone_from(&new.secret);
            self.store
                .commit([Change::conference(id, &record), Change::no_revocations(id)])
                .await?;
            conference.change_keys(|keys| *keys = new);
        }
        self.turn_out(&conference, state).await
    }

    /// Ends the legs whose tokens are no longer good.
    pub(super) async fn turn_out(
        &self,
        conference: &Conference,
        state: &mut State,
    ) -> Result<(), Error> {
        let is_out = |record: &LegRecord| {
            record.proof.as_ref().is_some_and(|proof| conference.keys().still_admit(proof).is_err())
        };
        self.remove_legs(conference, state, is_out, Exit::Revoked).await
    }
}
