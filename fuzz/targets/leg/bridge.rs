//! Drives the shards of a conference as workers would, and checks that their timers make progress.

use std::time::{Duration, Instant};

use trestle_conference::negotiate::{self, Agreement, Rights};
use trestle_conference::{Address, Conference, Io, LegKey, Settings, WallClock};
use trestle_mix::FRAME;
use trestle_wire::{NtpTime, rtp};

use crate::wire::Wire;

/// Shards may wake each other a few times in one instant.
const MAX_ROUNDS: usize = 20;

#[derive(Clone, Copy)]
pub struct Leg {
    pub link: usize,
    pub key: LegKey,
}

pub struct Bridge {
    shards: Vec<Conference>,
    pub wire: Wire,
    pub now: Instant,
    start: Instant,
    next_mix: Instant,
    rng: fastrand::Rng,
}

impl Bridge {
    pub fn new(settings: Settings, shards: usize) -> Self {
        Self::with(settings, shards, false)
    }

    /// Each knows the other as node 1.
    #[allow(dead_code, reason = "only the trunk's target has nodes")]
    pub fn on_two_nodes(settings: Settings) -> Self {
        Self::with(settings, 2, true)
    }

    fn with(settings: Settings, shards: usize, are_nodes: bool) -> Self {
        let (now, address) =
            (Instant::now(), |worker| Address { node: 0, worker, ..Address::default() });
        let clock = WallClock { instant: now, time: NtpTime(4_000_000_000 << 32) };
        let mut bridge = Self {
            shards: (0..shards).map(|seed| Conference::new(settings, clock, seed as u64)).collect(),
            wire: Wire::default(),
            now,
            start: now,
            next_mix: now,
            rng: fastrand::Rng::with_seed(0),
        };
        for own in 0..shards {
            bridge.shards[own].enable_mixing(address(own));
            for other in (0..shards).filter(|other| *other != own) {
                bridge.call_shard(own, |shard, io| match are_nodes {
                    true => shard.meet_node(1, &[Address { node: 1, ..address(other) }], io),
                    false => shard.meet(address(own), address(other), io),
                });
            }
        }
        bridge
    }

    pub fn elapsed(&self) -> Duration {
        self.now - self.start
    }

    /// Legs take turns at the shards.
    pub fn join(&mut self) -> Leg {
        let link = self.wire.links.len();
        self.wire.links.push(<_>::default());
        let key =
            self.call_shard(link, |shard, io| shard.join(format!("leg{link}"), None, link, io.now));
        Leg { link, key }
    }

    /// Answers these m-lines, and puts the terms in force unless they are refused.
    pub fn offer(&mut self, leg: Leg, media: &str, last: Option<&Agreement>) -> Option<Agreement> {
        let text =
            format!("v=0\no=- 1 1 IN IP4 192.0.2.1\ns=-\nc=IN IP4 192.0.2.1\nt=0 0\n{media}");
        let agreement =
            negotiate::answer(&text.parse().ok()?, last, Rights::ALL, &mut self.rng).ok()?;
        self.call(leg, |shard, io| {
            shard.renegotiate(leg.key, agreement.terms.clone(), io);
            agreement
                .terms
                .accepted()
                .for_each(|(_, line)| shard.path_up(leg.key, line.session, io));
        });
        Some(agreement)
    }

    pub fn send(&mut self, leg: Leg, session: u8, datagram: &[u8]) {
        self.call(leg, |shard, io| match rtp::is_rtcp(datagram) {
            true => shard.receive_rtcp(leg.key, session, datagram, io),
            false => shard.receive_rtp(leg.key, session, datagram, io),
        });
    }

    pub fn call<T>(&mut self, leg: Leg, call: impl FnOnce(&mut Conference, &mut Io<'_>) -> T) -> T {
        self.call_shard(leg.link, call)
    }

    fn call_shard<T>(
        &mut self,
        turn: usize,
        call: impl FnOnce(&mut Conference, &mut Io<'_>) -> T,
    ) -> T {
        let (now, shard) = (self.now, turn % self.shards.len());
        let result = call(&mut self.shards[shard], &mut Io { now, host: &mut self.wire });
        while let Some((to, note, payload)) = self.wire.notes.pop_front() {
            self.shards[to].receive_note(note, &payload, &mut Io { now, host: &mut self.wire });
        }
        while let Some((to, note)) = self.wire.trunk.pop_front() {
            self.shards[to].receive_from_node(1, &note, &mut Io { now, host: &mut self.wire });
        }
        while self.shards.iter_mut().find_map(Conference::next_event).is_some() {}
        result
    }

    pub fn run_until(&mut self, end: Instant) {
        let mut rounds = 0;
        loop {
            let mixing = self.wire.listeners.iter().any(|listeners| !listeners.is_empty());
            let deadlines = self.shards.iter().filter_map(Conference::next_deadline);
            let next = deadlines.chain(mixing.then_some(self.next_mix)).min();
            let Some(next) = next.filter(|next| *next <= end) else { break };
            rounds = if next > self.now { 0 } else { rounds + 1 };
            assert!(rounds < MAX_ROUNDS, "the timers stand still");
            self.now = self.now.max(next);
            (0..self.shards.len()).for_each(|shard| self.call_shard(shard, Conference::advance));
            if self.next_mix <= self.now {
                self.next_mix = self.now + FRAME;
                for shard in 0..self.shards.len() {
                    let output = self.wire.mix_of(shard, self.now);
                    self.call_shard(shard, |shard, io| shard.receive_mix(&output, io));
                }
            }
        }
        self.now = end;
    }
}
