//! Makes participants join and leave when the scenario says.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::worker::Handle;
use crate::scenario::{Group, Scenario};
use crate::server::Server;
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
}

impl Board {
    pub(super) fn attendance(&self) -> MutexGuard<'_, Attendance> {
        self.attendance.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns whether the run is still going.
    fn sleep_until(&self, at: Instant) -> bool {
        while !self.over.load(Ordering::Relaxed) {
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

    /// The slots for which there is someone else's source.
    pub(super) fn streams_due(&self, groups: &[Group]) -> u64 {
        let of_kind = |sends: fn(&Group) -> bool, slots: fn(&Group) -> usize| -> usize {
            let in_conference = |present: &Vec<usize>| -> usize {
                let members = || groups.iter().zip(present);
                let sources: usize = members().filter(|(g, _)| sends(g)).map(|(_, n)| n).sum();
                let filled = |group| slots(group).min(sources.saturating_sub(sends(group).into()));
                members().map(|(group, count)| count * filled(group)).sum()
            };
            self.present.iter().map(in_conference).sum()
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
        let start = loop {
            match self.board.measuring_since.get() {
                Some(start) => break *start,
                None if self.board.sleep_until(Instant::now() + NAP) => {}
                None => return Ok(()),
            }
        };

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
        self.board.attendance().present[seat.conference][seat.group] -= 1;
        let worker = &self.workers[number % self.workers.len()];
        worker.remove(number as u64);
        self.server.leave(&leg)
    }
}
