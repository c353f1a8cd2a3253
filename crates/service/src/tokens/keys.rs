//! Signs, verifies and revokes the tokens of one conference.

use std::collections::BTreeSet;
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::claims::Claims;
use crate::error::Error;
use crate::random;

/// The revocations of one conference. Revoking all its tokens empties the list.
const MAX_REVOKED: usize = 100_000;

/// Also the answer for a conference that does not exist, so that a stranger cannot tell which do.
pub(crate) const INVALID: Error =
    Error::Unauthorized("the join token is not valid, or its conference has ended");
const REVOKED: Error = Error::Unauthorized("the join token was revoked; ask for a new link");

pub(crate) enum Revocation<'a> {
    /// The token with this id.
    One(&'a str),
    /// Every token so far, by changing to this secret.
    All { new_secret: String },
}

impl<'a> Revocation<'a> {
    /// Of one token, or with `None` of all.
    pub(crate) fn of(token_id: Option<&'a str>) -> Self {
        token_id.map_or_else(|| Self::All { new_secret: TokenKeys::new_secret() }, Self::One)
    }

    /// Fails if it would outgrow a list that has `revoked` entries.
    pub(crate) fn check_space(&self, revoked: usize) -> Result<(), Error> {
        if matches!(self, Self::One(_)) && revoked >= MAX_REVOKED {
            let why = format!("{MAX_REVOKED} tokens are revoked already; revoke them all");
            return Err(Error::Conflict(why));
        }
        Ok(())
    }

    pub(crate) fn apply(&self, secret: &mut String, revoked: &mut BTreeSet<String>) {
        match self {
            Self::One(id) => _ = revoked.insert((*id).to_owned()),
            Self::All { new_secret } => (*secret, *revoked) = (new_secret.clone(), BTreeSet::new()),
        }
    }
}

struct Keys {
    secret: String,
    revoked: BTreeSet<String>,
}

impl Keys {
    fn hmac(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, self.secret.as_bytes())
    }
}

/// A conference's secret, and the ids of its revoked tokens. They have a lock of their own, so that
/// checking a token does not wait for the conference.
pub(crate) struct TokenKeys(RwLock<Keys>);

impl TokenKeys {
    pub(crate) fn new_secret() -> String {
        random::hex::<32>()
    }

    pub(crate) fn new(secret: String, revoked: BTreeSet<String>) -> Self {
        Self(RwLock::new(Keys { secret, revoked }))
    }

    pub(crate) fn secret(&self) -> String {
        self.read().secret.clone()
    }

    pub(crate) fn revoked(&self) -> BTreeSet<String> {
        self.read().revoked.clone()
    }

    pub(crate) fn revoked_count(&self) -> usize {
        self.read().revoked.len()
    }

    pub(crate) fn sign(&self, claims: &Claims) -> String {
        let claims = claims.encode();
        let signature = hmac::sign(&self.read().hmac(), claims.as_bytes());
        format!("{claims}.{}", URL_SAFE_NO_PAD.encode(signature))
    }

    /// Checks the signature and that the token is not revoked, but not its expiry.
    pub(crate) fn verify(&self, token: &str) -> Result<(), Error> {
        let (text, signature) = token.split_once('.').ok_or(INVALID)?;
        let signature = URL_SAFE_NO_PAD.decode(signature).map_err(|_| INVALID)?;
        let keys = self.read();
        hmac::verify(&keys.hmac(), text.as_bytes(), &signature).map_err(|_| INVALID)?;
        match Claims::read_unverified(token) {
            Some(claims) if !keys.revoked.contains(&claims.id) => Ok(()),
            _ => Err(REVOKED),
        }
    }

    pub(crate) fn revoke(&self, revocation: &Revocation<'_>) {
        let Keys { secret, revoked } = &mut *self.write();
        revocation.apply(secret, revoked);
    }

    pub(crate) fn replace(&self, secret: String, revoked: BTreeSet<String>) {
        *self.write() = Keys { secret, revoked };
    }

    fn read(&self) -> RwLockReadGuard<'_, Keys> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Keys> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}
