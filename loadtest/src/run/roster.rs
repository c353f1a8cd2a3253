//! Makes participants join and leave when the scenario says.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::worker::Handle;
use crate::scenario::{Group, Scenario};
use crate::server::Server;
use crate::server::link::EventStream;
use crate::tally::Joins;

/// How soon a waiting roster notices that the run is over.
const NAP: Duration = Duration::from_millis(20);

/// What the roster and the thread that measures tell each other.
#[derive(Default)]
pub(super) struct Board {
    attendance: Mutex<Attendance>,
    /// When the last of the first participants had joined.
    pub(super) filled: OnceLock<Instant>,
    pub(super) measuring_since: OnceLock<Instant>,
    pub(super) over: AtomicBool,
}

#[derive(Default)]
pub(super) struct Attendance {
    pub(super) joins: Joins,
    /// How many of each group are in each conference.
    present: Vec<Vec<usize>>,
    /// The conference and the group of each seat.
    places: Vec<(usize, usize)>,
    /// By seat.
    streams: HashMap<usize, EventStream>,
    /// The joins and leaves so far.
    pub(super) changes: u64,
}

impl Board {
    pub(super) fn attendance(&self) -> MutexGuard<'_, Attendance> {
        self.attendance.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_over(&self) -> bool {
        self.over.load(Ordering::Relaxed)
    }

    /// Returns when measuring began, unless the run is over before.
    pub(super) fn wait_for_measuring(&self) -> Option<Instant> {
        while self.measuring_since.get().is_none() && self.sleep_until(Instant::now() + NAP) {}
        self.measuring_since.get().copied()
    }

    /// Returns whether the run is still going.
    pub(super) fn sleep_until(&self, at: Instant) -> bool {
        while !self.is_over() {
            match at.checked_duration_since(Instant::now()) {
                Some(left) => std::thread::sleep(left.min(NAP)),
                None => return true,
            }
        }
        false
    }
}

impl Attendance {
    pub(super) fn legs(&self) -> usize {
        self.present.iter().flatten().sum()
    }

    /// Reads the events that have come. Returns how many streams the bridge has ended.
    pub(super) fn read_events(&mut self) -> u64 {
        let before = self.streams.len();
        self.streams.retain(|_, stream| {
            let (bytes, is_open) = stream.drain();
            self.joins.event_bytes += bytes;
            is_open
        });
        (before - self.streams.len()) as u64
    }

    /// The slots for which there is someone else's source, but for those of the seats that are `starting`.
    pub(super) fn streams_due(&self, groups: &[Group], starting: &[u64]) -> u64 {
        let mut waiting = self.present.clone();
        for (conference, group) in starting.iter().map(|seat| self.places[*seat as usize]) {
            waiting[conference][group] = waiting[conference][group].saturating_sub(1);
        }
        let of_kind = |sends: fn(&Group) -> bool, slots: fn(&Group) -> usize| -> usize {
            let in_conference = |(present, waiting): (&Vec<usize>, &Vec<usize>)| -> usize {
                let senders = groups.iter().zip(present).filter(|(group, _)| sends(group));
                let sources: usize = senders.map(|(_, count)| count).sum();
                let filled = |group| slots(group).min(sources.saturating_sub(sends(group).into()));
                groups.iter().zip(waiting).map(|(group, count)| count * filled(group)).sum()
            };
            self.present.iter().zip(&waiting).map(in_conference).sum()
        };
        let video = of_kind(|group| group.video.is_some(), |group| group.video_slots);
        (video + of_kind(|group| group.audio, |group| group.audio_slots)) as u64
    }
}

/// A place in a conference, which one participant after another may take.
struct Seat {
    conference: usize,
    group: usize,
    decodes: bool,
    leg: Option<String>,
}

pub(super) struct Roster<'a> {
    pub(super) scenario: &'a Scenario,
    pub(super) server: &'a dyn Server,
    pub(super) conferences: &'a [String],
    pub(super) workers: &'a [Handle],
    pub(super) board: &'a Board,
}

impl Roster<'_> {
    /// Returns when nobody is left to come or go, or the run is over.
    pub(super) fn run(&self) -> Result<()> {
        let Scenario { groups, joins_per_second, seed, .. } = self.scenario;
        let (mut seats, mut random) = (self.seats(), fastrand::Rng::with_seed(*seed));
        self.board.attendance().present = vec![vec![0; groups.len()]; self.conferences.len()];
        self.board.attendance().places =
            seats.iter().map(|seat| (seat.conference, seat.group)).collect();
        let (gap, mut turn) = (Duration::from_secs(1) / *joins_per_second, Instant::now());
        let mut wait_turn = |due: Instant| {
            turn = (turn + gap).max(due);
            self.board.sleep_until(turn)
        };
        for (number, seat) in seats.iter_mut().enumerate() {
            if groups[seat.group].join_at.is_none() && wait_turn(Instant::now() - gap) {
                self.join(number, seat, &mut random)?;
            }
        }
        self.board.filled.get_or_init(Instant::now);
        let Some(start) = self.board.wait_for_measuring() else { return Ok(()) };

        let at = |seconds: u32| start + Duration::from_secs(seconds.into());
        let departure = |group: &Group, from: Instant, random: &mut fastrand::Rng| {
            let stay = |mean: f64| from + Duration::from_secs_f64(2.0 * mean * random.f64());
            group.stay.map(stay).into_iter().chain(group.leave_at.map(at)).min()
        };
        let mut changes = BinaryHeap::new();
        for (number, seat) in seats.iter().enumerate() {
            let group = &groups[seat.group];
            let first = group.join_at.map(at).or_else(|| departure(group, start, &mut random));
            changes.extend(first.map(|due| Reverse((due, number))));
        }
        while let Some(Reverse((_, number))) = changes.pop().filter(|next| wait_turn(next.0.0)) {
            let seat = &mut seats[number];
            let group = &groups[seat.group];
            self.leave(number, seat)?;
            if group.leave_at.is_none_or(|end| Instant::now() < at(end)) {
                self.join(number, seat, &mut random)?;
                changes.extend(
                    departure(group, Instant::now(), &mut random).map(|due| Reverse((due, number))),
                );
            }
        }
        Ok(())
    }

    fn seats(&self) -> Vec<Seat> {
        let mut seats = Vec::new();
        for conference in 0..self.conferences.len() {
            for (group, Group { count, decode, .. }) in self.scenario.groups.iter().enumerate() {
                let decodes = |n: usize| conference * count + n < *decode;
                let seat = |n| Seat { conference, group, decodes: decodes(n), leg: None };
                seats.extend((0..*count).map(seat));
            }
        }
        seats
    }

    fn join(&self, number: usize, seat: &mut Seat, random: &mut fastrand::Rng) -> Result<()> {
        let (group, offered) = (&self.scenario.groups[seat.group], Instant::now());
        let joined = self.server.join(&self.conferences[seat.conference], group)?;
        let mut attendance = self.board.attendance();
        let Some(mut joined) = joined else {
            attendance.joins.refused += 1;
            return Ok(());
        };
        attendance.joins.accepted += 1;
        attendance.changes += 1;
        attendance.streams.extend(joined.events.map(|stream| (number, stream)));
        attendance.joins.answer.record(offered.elapsed());
        attendance.present[seat.conference][seat.group] += 1;
        for peer in &mut joined.peers {
            peer.cast(group, seat.decodes, offered, random.u64(..));
        }
        self.workers[number % self.workers.len()].add(number as u64, joined.peers);
        seat.leg = Some(joined.id);
        Ok(())
    }

    fn leave(&self, number: usize, seat: &mut Seat) -> Result<()> {
        let Some(leg) = seat.leg.take() else { return Ok(()) };
        let mut attendance = self.board.attendance();
        attendance.present[seat.conference][seat.group] -= 1;
        attendance.changes += 1;
        let mut events = attendance.streams.remove(&number);
        self.workers[number % self.workers.len()].remove(number as u64);
        drop(attendance);
        let (conference, group) =
            (&self.conferences[seat.conference], &self.scenario.groups[seat.group]);
        self.server.leave(conference, group, &leg)?;
        self.board.attendance().joins.event_bytes += events.as_mut().map_or(0, |it| it.drain().0);
        Ok(())
    }
}
