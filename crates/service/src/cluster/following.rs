//! Which conferences this node follows: it gets the events of their legs, and knows their rosters.
//!
//! It follows those that it has legs in, and for a while those that a request was about. While an admin
//! listens on it, or a node of protocol 1 is in the cluster, it follows all.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// A client's requests come in runs, and a roster is read once for each run.
const LINGER: Duration = Duration::from_secs(3);

/// Where a conference has legs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Part {
    NoneHere,
    OnlyHere,
    HereAndElsewhere,
}

struct Interest {
    part: Part,
    asked: Instant,
    /// Its roster has been read since it was subscribed to.
    is_loaded: bool,
}

#[derive(Default)]
struct State {
    conferences: HashMap<String, Interest>,
    /// Those that have yet to be subscribed to.
    new: Vec<String>,
    all_asked: Option<Instant>,
    has_all: bool,
}

#[derive(Default)]
pub(super) struct Following(Mutex<State>);

impl State {
    fn ask(&mut self, id: &str, now: Instant) -> &mut Interest {
        let interest = self.conferences.entry(id.to_owned()).or_insert_with(|| {
            self.new.push(id.to_owned());
            Interest { part: Part::NoneHere, asked: now, is_loaded: false }
        });
        interest.asked = now;
        interest
    }
}

impl Following {
    /// Asks to follow a conference. Returns whether it is followed already.
    pub(super) fn ask(&self, id: &str, now: Instant) -> bool {
        let mut state = self.lock();
        state.ask(id, now).is_loaded || state.has_all
    }

    /// The same for all conferences.
    pub(super) fn ask_all(&self, now: Instant) -> bool {
        let mut state = self.lock();
        state.all_asked = Some(now);
        state.has_all
    }

    pub(super) fn set_part(&self, id: &str, part: Part, now: Instant) {
        let mut state = self.lock();
        if part != state.conferences.get(id).map_or(Part::NoneHere, |interest| interest.part) {
            state.ask(id, now).part = part;
        }
    }

    /// Whether no other node has legs in a conference that this one has some in.
    pub(super) fn is_only_here(&self, id: &str) -> bool {
        self.lock().conferences.get(id).is_some_and(|interest| interest.part == Part::OnlyHere)
    }

    pub(super) fn follows(&self, id: &str) -> bool {
        let state = self.lock();
        state.has_all || state.conferences.get(id).is_some_and(|interest| interest.is_loaded)
    }

    /// Those to subscribe to. A new session must subscribe to `all` again.
    pub(super) fn take_new(&self, all: bool) -> Vec<String> {
        let mut state = self.lock();
        let new = std::mem::take(&mut state.new);
        if all { state.conferences.keys().cloned().collect() } else { new }
    }

    pub(super) fn mark_loaded(&self, id: &str) {
        self.lock().conferences.get_mut(id).into_iter().for_each(|it| it.is_loaded = true);
    }

    /// Stops following those that nothing has asked for lately, and returns them.
    pub(super) fn take_expired(&self, now: Instant) -> Vec<String> {
        let mut state = self.lock();
        let expired = (state.conferences).extract_if(|_, it| {
            it.is_loaded && it.part == Part::NoneHere && now >= it.asked + LINGER
        });
        expired.map(|(id, _)| id).collect()
    }

    /// Whether it is to begin following all.
    pub(super) fn lacks_all(&self) -> bool {
        let state = self.lock();
        state.all_asked.is_some() && !state.has_all
    }

    pub(super) fn has_all(&self) -> bool {
        self.lock().has_all
    }

    pub(super) fn mark_all_loaded(&self) {
        self.lock().has_all = true;
    }

    /// Stops following all, if nothing has asked for that lately. Returns whether it did.
    pub(super) fn let_all_expire(&self, now: Instant) -> bool {
        let mut state = self.lock();
        // One that was asked for under it must first have its own subscription.
        let expires = state.has_all
            && state.new.is_empty()
            && state.all_asked.take_if(|asked| now >= *asked + LINGER).is_some();
        state.has_all &= !expires;
        expires
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_conference_is_followed_while_it_has_legs_and_a_moment_longer() {
        let (following, start) = (Following::default(), Instant::now());
        assert!(!following.ask("a", start) && !following.follows("a"));
        following.set_part("a", Part::OnlyHere, start);
        following.set_part("empty", Part::NoneHere, start);
        assert_eq!(following.take_new(false), ["a"]);
        following.mark_loaded("a");
        assert!(following.take_expired(start + 9 * LINGER).is_empty() && following.follows("a"));
        following.set_part("a", Part::NoneHere, start + 9 * LINGER);
        assert!(following.take_expired(start + 9 * LINGER).is_empty());
        assert_eq!(following.take_expired(start + 10 * LINGER), ["a"]);
        assert!(!following.follows("a"));
    }

    #[test]
    fn one_that_is_asked_for_while_all_are_followed_is_never_without_a_subscription() {
        let (following, start) = (Following::default(), Instant::now());
        assert!(!following.ask_all(start) && following.lacks_all());
        following.mark_all_loaded();
        assert!(following.ask("a", start + LINGER) && !following.let_all_expire(start + LINGER));
        following.take_new(false).iter().for_each(|id| following.mark_loaded(id));
        assert!(following.let_all_expire(start + LINGER) && !following.lacks_all());
        assert!(following.follows("a") && !following.follows("b"));
    }
}
