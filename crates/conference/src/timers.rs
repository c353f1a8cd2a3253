//! Deadlines for many things, at the cost of one heap entry each.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Instant;

/// The earliest deadline that one thing has asked for. It lives in that thing.
#[derive(Debug, Default)]
pub struct Alarm(Option<Instant>);

impl Alarm {
    /// Whether a popped entry is this alarm's current one. If so the alarm is now unset.
    pub fn fires(&mut self, at: Instant) -> bool {
        self.0.take_if(|set| *set == at).is_some()
    }

    #[doc(hidden)]
    #[deprecated = "renamed to `fires`"]
    pub fn rings(&mut self, at: Instant) -> bool {
        self.fires(at)
    }
}

/// A queue of deadlines. An alarm is only ever moved earlier; the entry that this outdates stays in
/// the heap, and [`Alarm::fires`] tells it apart.
#[derive(Debug)]
pub struct Timers<K>(BinaryHeap<Reverse<(Instant, K)>>);

impl<K: Ord> Default for Timers<K> {
    fn default() -> Self {
        Self(BinaryHeap::new())
    }
}

impl<K: Ord> Timers<K> {
    /// Makes sure that `key` is woken no later than `at`.
    pub fn arm(&mut self, alarm: &mut Alarm, key: K, at: Instant) {
        if alarm.0.is_none_or(|set| at < set) {
            alarm.0 = Some(at);
            self.0.push(Reverse((at, key)));
        }
    }

    /// The earliest deadline.
    pub fn next(&self) -> Option<Instant> {
        self.0.peek().map(|Reverse((at, _))| *at)
    }

    /// Takes an entry that is due.
    pub fn pop(&mut self, now: Instant) -> Option<(Instant, K)> {
        self.next().filter(|at| *at <= now)?;
        self.0.pop().map(|Reverse(entry)| entry)
    }
}

/// The earliest of some deadlines.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}
