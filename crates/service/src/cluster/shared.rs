//! A conference as all nodes have it, and how two accounts of it are made one.
//!
//! Redis can go back in time, and changes can be made on top of that. So the later revision is not
//! enough: whatever either account has taken away stays taken away.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::node::fingerprint;
use crate::store::records::{self, Sanctions};
use crate::tokens::tag_of;

/// An account that is older than this many revocations of all tokens is told apart by its revision alone.
const MAX_RETIRED_KEYS: usize = 64;

/// A conference, as all nodes have it. This is a stored format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct SharedConference {
    pub(crate) conference: records::Conference,
    /// The ids of its revoked tokens.
    pub(crate) revoked: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "Sanctions::is_empty")]
    pub(crate) sanctions: Sanctions,
}

impl SharedConference {
    pub(crate) fn born(&self) -> &str {
        &self.conference.born
    }

    /// Notes that a token key is never to be used again.
    pub(crate) fn retire_key(&mut self, secret: &str) {
        self.retire(tag_of(secret), self.conference.revision);
    }

    fn retire(&mut self, tag: String, revision: u64) {
        let retired = &mut self.sanctions.retired_keys;
        retired.entry(tag).and_modify(|at| *at = revision.min(*at)).or_insert(revision);
        if retired.len() > MAX_RETIRED_KEYS {
            let oldest = retired.iter().min_by_key(|(_, at)| **at).map(|(tag, _)| tag.clone());
            oldest.and_then(|tag| retired.remove(&tag));
        }
    }

    /// What holds, given a node's `own` account and the `stored` one, which wins a tie.
    pub(crate) fn merged(own: Self, stored: Self) -> Self {
        if own.born() != stored.born() {
            return if own.born() > stored.born() { own } else { stored };
        }
        let own_is_later = own.conference.revision > stored.conference.revision;
        let (mut later, earlier) = if own_is_later { (own, stored) } else { (stored, own) };
        let Self { conference, revoked, sanctions } = earlier;
        later.sanctions.people.merge(&sanctions.people);
        later.conference.merge_lock(&conference);
        let is_retired = sanctions.retired_keys.contains_key(&tag_of(&later.conference.token_key));
        let retires = later.sanctions.retired_keys.contains_key(&tag_of(&conference.token_key));
        sanctions.retired_keys.into_iter().for_each(|(tag, at)| later.retire(tag, at));
        if conference.token_key == later.conference.token_key {
            later.revoked.extend(revoked);
        } else if is_retired && retires {
            // Neither may be used, and all nodes must come to the same third one.
            let keys = BTreeSet::from([conference.token_key, later.conference.token_key]);
            later.conference.token_key = fingerprint(String::from_iter(keys).as_bytes());
            later.revoked.clear();
        } else if is_retired {
            (later.conference.token_key, later.revoked) = (conference.token_key, revoked);
        } else {
            later.retire_key(&conference.token_key);
        }
        later
    }
}

#[cfg(test)]
mod tests {
    use trestle_conference::Settings;

    use super::*;

    fn first() -> SharedConference {
        let conference = records::Conference::new("1".into(), 0, "k0".into(), &Settings::default());
        SharedConference { conference, revoked: <_>::default(), sanctions: <_>::default() }
    }

    #[test]
    fn a_lock_outlasts_changes_that_were_made_without_knowing_of_it() {
        let (mut locked, mut unaware, mut settings) = (first(), first(), Settings::default());
        (settings.house_rules.locked, settings.house_rules.lock_changed_at) = (true, 1);
        locked.conference = locked.conference.with_settings(&settings);
        (locked.conference.revision, unaware.conference.revision) = (1, 2);
        for (own, stored) in [(locked.clone(), unaware.clone()), (unaware, locked)] {
            let merged = SharedConference::merged(own, stored).conference;
            assert!(
                merged.revision == 2 && merged.settings(Settings::default()).house_rules.locked
            );
        }
    }

    fn revoking(mut shared: SharedConference, tokens: &[&str]) -> SharedConference {
        for token in tokens {
            shared.conference.revision += 1;
            shared.revoked.insert(token.to_string());
        }
        shared
    }

    fn both_ways(a: &SharedConference, b: &SharedConference) -> SharedConference {
        let merged = SharedConference::merged(a.clone(), b.clone());
        assert_eq!(merged, SharedConference::merged(b.clone(), a.clone()));
        assert_eq!(merged, SharedConference::merged(a.clone(), merged.clone()));
        assert_eq!(merged, SharedConference::merged(b.clone(), merged.clone()));
        merged
    }

    #[test]
    fn a_revocation_outlasts_later_changes_to_a_redis_that_has_lost_it() {
        let merged = both_ways(&revoking(first(), &["a"]), &revoking(first(), &["b", "c"]));
        assert_eq!(
            (Vec::from_iter(merged.revoked), merged.conference.revision),
            (["a", "b", "c"].map(String::from).into(), 2)
        );
    }

    #[test]
    fn so_does_a_revocation_of_all_tokens() {
        let mut rotated = first();
        (rotated.conference.revision, rotated.conference.token_key) = (1, "k1".into());
        rotated.retire_key("k0");
        let merged = both_ways(&rotated, &revoking(first(), &["b", "c"]));
        assert_eq!((&*merged.conference.token_key, merged.revoked.len()), ("k1", 0));
    }

    #[test]
    fn two_accounts_that_have_each_retired_the_others_key_agree_on_a_third() {
        let [a, b] = [("k1", "k2"), ("k2", "k1")].map(|(own, other)| {
            let mut shared = first();
            shared.conference.token_key = own.into();
            shared.retire_key(other);
            shared
        });
        assert_eq!(both_ways(&a, &b).conference.token_key.len(), 64);
    }

    #[test]
    fn a_key_that_an_earlier_release_has_changed_is_retired_for_it() {
        let mut rotated = first();
        (rotated.conference.revision, rotated.conference.token_key) = (1, "k1".into());
        let merged = both_ways(&both_ways(&first(), &rotated), &revoking(first(), &["b", "c"]));
        assert_eq!(merged.conference.token_key, "k1");
    }
}
