//! The records by which tokens are listed. No token depends on its record.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};

use super::claims::Claims;

/// The records of one conference. Beyond it, those that expire first go.
pub(crate) const MAX_RECORDS: usize = 10_000;

/// This is a stored format.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct TokenRecord {
    pub(crate) claims: Claims,
    /// The tag of the secret that signed it, since revoking all tokens leaves their records.
    pub(crate) key: String,
}

/// A token, as it is listed.
#[derive(Debug)]
#[non_exhaustive]
pub struct ListedToken {
    /// What it says.
    pub claims: Claims,
    /// How many legs it has, on all nodes.
    pub legs: usize,
}

/// The tokens that this node has made for one conference, by expiry and id.
#[derive(Default)]
pub(crate) struct Issued(Mutex<BTreeMap<(u64, String), TokenRecord>>);

impl Issued {
    pub(crate) fn add(&self, record: TokenRecord) {
        self.lock().insert((record.claims.expires_at, record.claims.id.clone()), record);
    }

    /// Forgets the records that have expired or are too many, and returns their ids.
    pub(crate) fn prune(&self, now: u64) -> Vec<String> {
        let (mut all, mut gone) = (self.lock(), Vec::new());
        while all.len() > MAX_RECORDS || all.first_key_value().is_some_and(|(at, _)| at.0 <= now) {
            gone.extend(all.pop_first().map(|((_, id), _)| id));
        }
        gone
    }

    pub(crate) fn all(&self) -> Vec<TokenRecord> {
        self.lock().values().cloned().collect()
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<(u64, String), TokenRecord>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use trestle_conference::negotiate::Rights;

    use super::*;

    #[test]
    fn records_end_at_their_expiry_and_the_first_to_expire_make_room() {
        let (issued, mut ids) = (Issued::default(), Vec::new());
        for expires_at in 100..102 + MAX_RECORDS as u64 {
            let mut claims = Claims::new("a".into(), None, Rights::ALL, 1);
            claims.expires_at = expires_at;
            ids.push(claims.id.clone());
            issued.add(TokenRecord { claims, key: String::new() });
        }
        assert_eq!(issued.prune(0), ids[..2]);
        assert_eq!(issued.prune(104), ids[2..5]);
    }
}
