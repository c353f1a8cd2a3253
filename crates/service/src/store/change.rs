//! The kinds of record in the store: how they are written, and how they are read back.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::bail;
use serde::Serialize;

use super::records::{Conference, Identity, Leg, Position, Sanctions};
use crate::tokens::TokenRecord;

const IDENTITY: &str = "identity";
const CONFERENCE: &str = "conference";
const REVOCATION: &str = "revocation";
const LEG: &str = "leg";
const POSITION: &str = "position";
const TOKEN: &str = "token";
const SANCTIONS: &str = "sanctions";
const DELETION: &str = "deletion";

pub(crate) enum Change {
    Put {
        conference: String,
        kind: &'static str,
        id: String,
        value: String,
    },
    /// Without an id, all of that kind.
    Delete {
        conference: String,
        kind: &'static str,
        id: Option<String>,
    },
}

impl Change {
    fn put(conference: &str, kind: &'static str, id: &str, value: &impl Serialize) -> Self {
        Self::Put {
            conference: conference.into(),
            kind,
            id: id.into(),
            value: serde_json::json!(value).to_string(),
        }
    }

    fn delete(conference: &str, kind: &'static str, id: Option<&str>) -> Self {
        Self::Delete { conference: conference.into(), kind, id: id.map(String::from) }
    }

    /// The first format that can hold it.
    pub(super) fn format(&self) -> i32 {
        if matches!(self, Self::Put { kind: TOKEN | SANCTIONS | DELETION, .. }) { 2 } else { 1 }
    }

    pub(crate) fn identity(identity: &Identity) -> Self {
        Self::put("", IDENTITY, "", identity)
    }

    pub(crate) fn conference(id: &str, record: &Conference) -> Self {
        Self::put(id, CONFERENCE, "", record)
    }

    pub(crate) fn revocation(conference: &str, token: &str) -> Self {
        Self::put(conference, REVOCATION, token, &())
    }

    pub(crate) fn leg(conference: &str, id: &str, record: &Leg) -> Self {
        Self::put(conference, LEG, id, record)
    }

    pub(crate) fn position(conference: &str, leg: &str, record: &Position) -> Self {
        Self::put(conference, POSITION, leg, record)
    }

    pub(crate) fn token(record: &TokenRecord) -> Self {
        Self::put(record.claims.conference(), TOKEN, &record.claims.id, record)
    }

    pub(crate) fn sanctions(conference: &str, record: &Sanctions) -> Self {
        match record.is_empty() {
            true => Self::delete(conference, SANCTIONS, None),
            false => Self::put(conference, SANCTIONS, "", record),
        }
    }

    /// That a cluster's conference was deleted `at` some second since 1970.
    pub(crate) fn deletion(conference: &str, born: &str, at: u64) -> Self {
        Self::put(conference, DELETION, born, &at)
    }

    /// It leaves what says that the conference was deleted.
    pub(crate) fn no_conference(id: &str) -> [Self; 6] {
        [CONFERENCE, REVOCATION, LEG, POSITION, TOKEN, SANCTIONS]
            .map(|kind| Self::delete(id, kind, None))
    }

    pub(crate) fn no_token(conference: &str, id: &str) -> Self {
        Self::delete(conference, TOKEN, Some(id))
    }

    pub(crate) fn no_deletion(conference: &str, born: &str) -> Self {
        Self::delete(conference, DELETION, Some(born))
    }

    pub(crate) fn no_revocations(conference: &str) -> Self {
        Self::delete(conference, REVOCATION, None)
    }

    pub(crate) fn no_leg(conference: &str, id: &str) -> [Self; 2] {
        [LEG, POSITION].map(|kind| Self::delete(conference, kind, Some(id)))
    }
}

/// All that a store holds.
#[derive(Default)]
pub(crate) struct Contents {
    pub(crate) identity: Option<Identity>,
    pub(crate) conferences: BTreeMap<String, StoredConference>,
    /// When each was deleted, by its id and `born`.
    pub(crate) deletions: BTreeMap<(String, String), u64>,
}

/// All that it holds of one conference.
#[derive(Default)]
pub(crate) struct StoredConference {
    pub(crate) conference: Option<Conference>,
    pub(crate) revoked: BTreeSet<String>,
    pub(crate) sanctions: Sanctions,
    pub(crate) tokens: Vec<TokenRecord>,
    pub(crate) legs: BTreeMap<String, Leg>,
    pub(crate) positions: BTreeMap<String, Position>,
}

impl Contents {
    pub(crate) fn add_row(
        &mut self,
        conference: &str,
        kind: &str,
        id: &str,
        value: &str,
    ) -> anyhow::Result<()> {
        if kind == IDENTITY {
            self.identity = Some(serde_json::from_str(value)?);
            return Ok(());
        }
        if kind == DELETION {
            self.deletions.insert((conference.into(), id.into()), serde_json::from_str(value)?);
            return Ok(());
        }
        let own = self.conferences.entry(conference.into()).or_default();
        match kind {
            CONFERENCE => own.conference = Some(serde_json::from_str(value)?),
            REVOCATION => _ = own.revoked.insert(id.into()),
            SANCTIONS => own.sanctions = serde_json::from_str(value)?,
            TOKEN => own.tokens.push(serde_json::from_str(value)?),
            LEG => _ = own.legs.insert(id.into(), serde_json::from_str(value)?),
            POSITION => _ = own.positions.insert(id.into(), serde_json::from_str(value)?),
            _ => bail!("is of no known kind"),
        }
        Ok(())
    }
}
