//! What hosts and operators have decided about people, which follows their tickets from join to join.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use trestle_wire::payload::Kind;

/// The people of one conference. All nodes read them at each change, so beyond this the oldest decision goes.
const MAX_PEOPLE: usize = 1000;

/// The kinds of media that a participant may not unmute.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct MuteLocks {
    audio: bool,
    video: bool,
}

impl MuteLocks {
    pub(crate) fn with(self, kind: Kind, locked: bool) -> Self {
        match kind {
            Kind::Audio => Self { audio: locked, ..self },
            Kind::Video => Self { video: locked, ..self },
        }
    }

    pub(crate) fn by_kind(self) -> [(Kind, bool); 2] {
        [(Kind::Audio, self.audio), (Kind::Video, self.video)]
    }

    pub(crate) fn is_none(&self) -> bool {
        *self == Self::default()
    }
}

/// Of two for one person, the greater holds. This is a stored format.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Standing {
    pub(crate) removed: bool,
    /// In microseconds since 1970.
    decided_at: u64,
    pub(crate) locks: MuteLocks,
    /// In seconds since 1970. It is of no use once the person's token has expired.
    expires_at: u64,
}

/// Each person's standing, by the name in their ticket.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct People(BTreeMap<String, Standing>);

impl People {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn has_locks(&self) -> bool {
        self.0.values().any(|standing| !standing.locks.is_none())
    }

    pub(crate) fn standing(&self, person: &str) -> Option<Standing> {
        self.0.get(person).copied()
    }

    /// Changes the standing of a person whose token `expires_at` some time. `now` is in microseconds.
    pub(crate) fn decide(
        &mut self,
        person: &str,
        expires_at: u64,
        now: u64,
        change: impl FnOnce(&mut Standing),
    ) {
        let mut standing = self.standing(person).unwrap_or_default();
        change(&mut standing);
        (standing.decided_at, standing.expires_at) = (now.max(standing.decided_at + 1), expires_at);
        self.0.insert(person.to_owned(), standing);
        self.trim();
    }

    /// Takes what `other` knows. The result is the same in any order.
    pub(crate) fn merge(&mut self, other: &Self) {
        for (person, theirs) in &other.0 {
            let own = self.0.entry(person.clone()).or_default();
            *own = (*own).max(*theirs);
        }
        self.trim();
    }

    /// It reads no clock, so that all nodes drop the same: those that had expired by the latest decision.
    fn trim(&mut self) {
        let latest = self.0.values().map(|standing| standing.decided_at).max().unwrap_or(0);
        self.0.retain(|_, it| it.decided_at == latest || it.expires_at > latest / 1_000_000);
        let mut by_age: Vec<_> =
            self.0.iter().map(|(id, it)| (it.decided_at, id.clone())).collect();
        by_age.sort_unstable();
        for (_, person) in by_age.iter().rev().skip(MAX_PEOPLE) {
            self.0.remove(person);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000;

    fn lock(people: &mut People, person: &str, locked: bool, now: u64) {
        people.decide(person, 100, now, |it| it.locks = it.locks.with(Kind::Audio, locked));
    }

    #[test]
    fn the_later_lock_holds_and_a_removal_outlasts_any() {
        let (mut first, mut second) = (People::default(), People::default());
        lock(&mut first, "a", true, SECOND);
        lock(&mut second, "a", false, 2 * SECOND);
        first.decide("b", 100, 3 * SECOND, |it| it.removed = true);
        lock(&mut second, "b", false, 4 * SECOND);
        let before = first.clone();
        first.merge(&second);
        second.merge(&before);
        assert_eq!(first, second);
        assert!(
            first.standing("a").unwrap().locks.is_none() && first.standing("b").unwrap().removed
        );
    }

    #[test]
    fn the_oldest_make_room_and_the_expired_go() {
        let mut people = People::default();
        (0..=MAX_PEOPLE).for_each(|n| lock(&mut people, &n.to_string(), true, n as u64 + 1));
        assert_eq!((people.0.len(), people.standing("0")), (MAX_PEOPLE, None));
        lock(&mut people, "late", true, 101 * SECOND);
        assert_eq!(Vec::from_iter(people.0.keys()), ["late"]);
    }
}
