//! The events that wait for the webhook, in a lane for each conference. A lane keeps its order, and waits
//! for no other.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The pause before a retry doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const MAX_PAUSE: Duration = Duration::from_secs(30);

type Name = Arc<str>;

/// The first event of a lane, which nobody else is given until the queue has this back.
pub(super) struct Attempt<T> {
    pub(super) event: T,
    lane: Name,
    /// The pause that it has waited, if it is a retry.
    pause: Option<Duration>,
}

impl<T> Attempt<T> {
    pub(super) fn is_retry(&self) -> bool {
        self.pause.is_some()
    }
}

pub(super) struct Queue<T> {
    /// None is empty. Each is `ready`, `paused` or in an attempt.
    lanes: HashMap<Name, VecDeque<T>>,
    by_length: BTreeSet<(usize, Name)>,
    ready: VecDeque<Name>,
    paused: BTreeSet<(Instant, Duration, Name)>,
    space: usize,
    /// How many more retries may be under way, so that they never take every poster.
    free_retries: usize,
}

impl<T: Clone> Queue<T> {
    pub(super) fn new(capacity: usize, retries_at_once: usize) -> Self {
        let (lanes, by_length, ready, paused) = <_>::default();
        Self { lanes, by_length, ready, paused, space: capacity, free_retries: retries_at_once }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.lanes.is_empty()
    }

    /// Returns whether an event was lost to make space: the newest of the longest lane, which may be this one.
    pub(super) fn push(&mut self, conference: &str, event: T) -> bool {
        let (own, is_full) = (self.lanes.get(conference).map_or(0, VecDeque::len), self.space == 0);
        if is_full {
            match self.by_length.last().filter(|(most, _)| *most > own + 1).cloned() {
                Some((_, longest)) => self.change(&longest, |lane| _ = lane.pop_back()),
                None => return true,
            }
        }
        let name = Name::from(conference);
        self.change(&name, |lane| lane.push_back(event));
        if own == 0 {
            self.ready.push_back(name);
        }
        is_full
    }

    fn change(&mut self, name: &Name, change: impl FnOnce(&mut VecDeque<T>)) {
        let lane = self.lanes.entry(name.clone()).or_default();
        let before = lane.len();
        change(lane);
        self.space = self.space + before - lane.len();
        self.by_length.remove(&(before, name.clone()));
        match lane.len() {
            0 => _ = self.lanes.remove(name),
            length => _ = self.by_length.insert((length, name.clone())),
        }
    }

    /// When a retry may next begin.
    pub(super) fn next_retry(&self) -> Option<Instant> {
        self.paused.first().filter(|_| self.free_retries > 0).map(|(at, ..)| *at)
    }

    /// Lanes take turns.
    pub(super) fn take(&mut self, now: Instant) -> Option<Attempt<T>> {
        let (lane, pause) = if self.next_retry().is_some_and(|at| at <= now) {
            self.free_retries -= 1;
            self.paused.pop_first().map(|(_, pause, lane)| (lane, Some(pause)))?
        } else {
            (self.ready.pop_front()?, None)
        };
        Some(Attempt { event: self.lanes[&lane][0].clone(), lane, pause })
    }

    /// The event was delivered or given up.
    pub(super) fn finish(&mut self, attempt: Attempt<T>) {
        self.free_retries += usize::from(attempt.is_retry());
        self.change(&attempt.lane, |lane| _ = lane.pop_front());
        if self.lanes.contains_key(&attempt.lane) {
            self.ready.push_back(attempt.lane);
        }
    }

    pub(super) fn retry(&mut self, attempt: Attempt<T>, now: Instant) {
        self.free_retries += usize::from(attempt.is_retry());
        let pause = attempt.pause.map_or(FIRST_PAUSE, |last| MAX_PAUSE.min(last * 2));
        self.paused.insert((now + pause, pause, attempt.lane));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drain(queue: &mut Queue<u32>, now: Instant) -> Vec<u32> {
        let deliver = || {
            let attempt = queue.take(now)?;
            let event = attempt.event;
            queue.finish(attempt);
            Some(event)
        };
        std::iter::from_fn(deliver).collect()
    }

    #[test]
    fn a_refused_event_holds_up_its_own_conference_alone_for_ever_longer() {
        let (mut queue, mut now) = (Queue::new(10, 1), Instant::now());
        [1, 2].into_iter().for_each(|event| _ = queue.push("a", event));
        for millis in [500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000] {
            let refused = queue.take(now).unwrap();
            assert_eq!(refused.event, 1);
            queue.retry(refused, now);
            [7, 8].into_iter().for_each(|event| _ = queue.push("b", event));
            assert_eq!(drain(&mut queue, now), [7, 8]);
            now += Duration::from_millis(millis);
            assert_eq!(queue.next_retry(), Some(now));
        }
        assert_eq!(drain(&mut queue, now), [1, 2]);
        assert!(queue.is_empty());
    }

    #[test]
    fn when_it_is_full_the_longest_lane_loses_its_newest() {
        let mut queue = Queue::new(4, 1);
        let lost = [1, 2, 3, 4, 5].map(|event| queue.push("a", event));
        assert_eq!(lost, [false, false, false, false, true]);
        assert!([11, 12, 13].into_iter().all(|event| queue.push("b", event)));
        assert_eq!(drain(&mut queue, Instant::now()), [1, 11, 2, 12]);
    }

    #[test]
    fn retries_that_hang_leave_posters_for_new_events() {
        let (mut queue, now) = (Queue::new(10, 1), Instant::now());
        for conference in ["a", "b"] {
            queue.push(conference, 1);
            let refused = queue.take(now).unwrap();
            queue.retry(refused, now);
        }
        let hanging = queue.take(now + MAX_PAUSE).unwrap();
        queue.push("c", 2);
        assert_eq!(drain(&mut queue, now + MAX_PAUSE), [2]);
        queue.finish(hanging);
        assert_eq!(drain(&mut queue, now + MAX_PAUSE), [1]);
    }
}
