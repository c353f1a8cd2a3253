//! Signs, verifies and revokes the tokens of one conference.

use std::collections::BTreeSet;
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::claims::Claims;
use super::ticket::Ticket;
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

/// Names a secret without giving it away.
pub(crate) fn tag_of(secret: &str) -> String {
    URL_SAFE_NO_PAD.encode(&digest::digest(&digest::SHA256, secret.as_bytes()).as_ref()[..9])
}

/// What a token's signature covers. A release that would ignore some of its claims finds the signature
/// wrong, and so admits nobody on terms that were not meant.
fn signed_text(claims: &Claims, encoded: &str) -> String {
    match claims.protocol() {
        1 => encoded.to_owned(),
        protocol => format!("{protocol} {encoded}"),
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

    pub(crate) fn is_revoked(&self, claims: &Claims) -> bool {
        claims.invited_by.iter().chain([&claims.id]).any(|id| self.read().revoked.contains(id))
    }

    pub(crate) fn revoked_count(&self) -> usize {
        self.read().revoked.len()
    }

    pub(crate) fn sign(&self, claims: &Claims) -> String {
        let encoded = claims.encode();
        format!("{encoded}.{}", self.signature(&signed_text(claims, &encoded)))
    }

    /// Checks the signature and that the token is not revoked, but not its expiry.
    pub(crate) fn verify(&self, token: &str) -> Result<Claims, Error> {
        let (encoded, signature) = token.split_once('.').ok_or(INVALID)?;
        let claims = Claims::read_unverified(token).ok_or(INVALID)?;
        if !self.has_signed(&signed_text(&claims, encoded), signature) {
            return Err(INVALID);
        }
        if self.is_revoked(&claims) { Err(REVOKED) } else { Ok(claims) }
    }

    /// The ticket of whoever has `presented` one with this token, or else that of a new person.
    pub(crate) fn ticket(&self, claims: &Claims, presented: Option<&str>) -> Ticket {
        let text = |person: &str| format!("ticket {} {person}", claims.id);
        match presented.and_then(|ticket| ticket.trim().split_once('.')) {
            Some((person, signature)) if self.has_signed(&text(person), signature) => {
                Ticket::returning(person.to_owned(), signature.to_owned())
            }
            _ => {
                let person = random::hex::<8>();
                let signature = self.signature(&text(&person));
                Ticket::first(person, signature)
            }
        }
    }

    fn signature(&self, text: &str) -> String {
        URL_SAFE_NO_PAD.encode(hmac::sign(&self.read().hmac(), text.as_bytes()))
    }

    fn has_signed(&self, text: &str, signature: &str) -> bool {
        let is_right = |bytes: Vec<u8>| hmac::verify(&self.read().hmac(), text.as_bytes(), &bytes);
        URL_SAFE_NO_PAD.decode(signature).is_ok_and(|bytes| is_right(bytes).is_ok())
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
