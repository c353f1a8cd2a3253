//! Shares `max_legs`, `max_conference_legs` and `max_memory` out by conference, token and address.
//!
//! An admin's legs are reserved: they may displace a participant's, and are never displaced.

use std::sync::Arc;

use futures_util::future::select_all;
use prometheus::IntGauge;
use trestle_conference::Exit;
use trestle_engine::{Engine, LegRef, Registry};

use crate::config::Limits;
use crate::error::Error;
use crate::shares::{Eviction, GivesUp, Reservation, Share, Shares};

/// The most that a leg takes for its transport, its estimate, and its logs of what it was sent.
const LEG_BYTES: usize = 128 << 10;
const LINE_BYTES: usize = 8 << 10;
const FORMAT_BYTES: usize = 400;

/// The packets that [`LEG_BYTES`] is taken to cover, so that small senders need no accounting.
pub(crate) const UNCOUNTED_PACKET_BYTES: usize = 64 << 10;

/// A leg whose packets take more is ended. Three encodings of 20 Mbit/s take a quarter of it.
pub(crate) const MAX_PACKET_BYTES: usize = 64 << 20;

/// The memory that is counted for a leg whose answer has these numbers of formats on its m-lines.
pub(crate) fn answer_bytes(formats_by_line: impl Iterator<Item = usize>) -> usize {
    LEG_BYTES + formats_by_line.map(|count| LINE_BYTES + count * FORMAT_BYTES).sum::<usize>()
}

/// Who wants a place for a leg.
pub(crate) struct Claimant {
    /// Its conference, token and address. `None` for an admin.
    pub(crate) holder: Option<[String; 3]>,
    /// Whether others may lose a leg for it.
    pub(crate) may_displace: bool,
}

pub(crate) struct Capacity {
    engine: Arc<Engine>,
    legs: Shares<String>,
    memory: Shares<String>,
    limits: Limits,
    memory_used: IntGauge,
}

/// The places of one conference on this node.
pub(crate) struct ConferencePlaces(Shares<String>);

impl ConferencePlaces {
    pub(crate) fn new(max_conference_legs: u32) -> Self {
        Self(Shares::new(max_conference_legs as usize, GivesUp::Newest))
    }
}

enum Part {
    Shared(Share<String>),
    Reserved(Reservation<String>),
}

/// What a leg holds. It is given back when this is dropped.
pub(crate) struct Holding {
    /// Its place on the node, its place in the conference, and its memory.
    parts: [Part; 3],
    evictions: Vec<Eviction>,
    answer_bytes: usize,
    packet_bytes: usize,
}

impl Capacity {
    pub(crate) fn new(engine: Arc<Engine>, limits: Limits, registry: &Registry) -> Self {
        let most = registry.gauge("leg_memory_limit_bytes", "The bridge's max_memory.");
        most.set(limits.max_memory as i64);
        Self {
            engine,
            legs: Shares::new(limits.max_legs as usize, GivesUp::Newest),
            memory: Shares::new(limits.max_memory, GivesUp::Largest),
            limits,
            memory_used: registry.gauge("leg_memory_bytes", "The memory that is counted for legs."),
        }
    }

    fn needs<'a>(
        &'a self,
        conference: &'a ConferencePlaces,
        bytes: usize,
    ) -> [(&'a Shares<String>, usize); 3] {
        [(&self.legs, 1), (&conference.0, 1), (&self.memory, bytes)]
    }

    /// Why the need at this index of [`Self::needs`] cannot be met.
    fn exhausted(&self, index: usize) -> Error {
        let Limits { max_legs, max_conference_legs, max_memory, .. } = self.limits;
        Error::Exhausted(match index {
            0 => format!("the bridge has its max_legs of {max_legs}"),
            1 => format!("the conference has its max_conference_legs of {max_conference_legs}"),
            _ => format!("the bridge's legs take all of its max_memory of {max_memory} bytes"),
        })
    }

    /// Fails unless there is room for a leg of so many `bytes`, or someone to give way to it.
    pub(crate) fn check(
        &self,
        conference: &ConferencePlaces,
        claimant: &Claimant,
        bytes: usize,
    ) -> Result<(), Error> {
        let is_met = |(shares, amount): &(&Shares<String>, usize)| {
            shares.has_room(*amount)
                || (claimant.may_displace
                    && match &claimant.holder {
                        Some(holder) => shares.yields_to(holder, *amount),
                        None => shares.has_shares(),
                    })
        };
        let unmet = self.needs(conference, bytes).iter().position(|need| !is_met(need));
        unmet.map_or(Ok(()), |index| Err(self.exhausted(index)))
    }

    pub(crate) fn claim(
        &self,
        conference: &ConferencePlaces,
        claimant: &Claimant,
        bytes: usize,
    ) -> Result<Holding, Error> {
        self.check(conference, claimant, bytes)?;
        let Some(holder) = &claimant.holder else { return Ok(self.reserve(conference, bytes)) };
        let (needs, mut evictions) = (self.needs(conference, bytes), Vec::new());
        let mut claim = |index: usize| {
            let (shares, amount) = needs[index];
            let claimed = shares.claim(holder.to_vec(), amount);
            let (share, eviction) = claimed.ok_or_else(|| self.exhausted(index))?;
            evictions.push(eviction);
            Ok::<_, Error>(Part::Shared(share))
        };
        let parts = [claim(0)?, claim(1)?, claim(2)?];
        Ok(Holding { parts, evictions, answer_bytes: bytes, packet_bytes: 0 })
    }

    /// For a leg that is never refused.
    pub(crate) fn reserve(&self, conference: &ConferencePlaces, bytes: usize) -> Holding {
        let needs = self.needs(conference, bytes);
        let parts = needs.map(|(shares, amount)| Part::Reserved(shares.reserve(amount)));
        Holding { parts, evictions: Vec::new(), answer_bytes: bytes, packet_bytes: 0 }
    }

    /// Ends the leg when it must give way.
    pub(crate) fn watch(&self, leg: LegRef, holding: &mut Holding) {
        let (engine, evictions) = (self.engine.clone(), std::mem::take(&mut holding.evictions));
        if evictions.is_empty() {
            return;
        }
        tokio::spawn(async move {
            if select_all(evictions).await.0.is_ok() {
                // Its worker reports that it has left.
                let ended = engine.with_leg(leg, |conference, leg, io| {
                    conference.leave(leg, Exit::Deleted, io);
                });
                _ = ended.await;
            }
        });
    }

    pub(crate) fn publish_metrics(&self) {
        self.memory_used.set(self.memory.used() as i64);
    }
}

impl Holding {
    pub(crate) fn was_displaced(&self) -> bool {
        self.parts.iter().any(|part| matches!(part, Part::Shared(share) if !share.is_held()))
    }

    /// Counts a new answer. A leg is counted with the most that it has held.
    pub(crate) fn count_answer(&mut self, bytes: usize) {
        self.answer_bytes = bytes;
        self.grow();
    }

    pub(crate) fn count_packets(&mut self, bytes: usize) {
        self.packet_bytes = bytes;
        self.grow();
    }

    fn grow(&mut self) {
        let bytes = self.answer_bytes + self.packet_bytes;
        match &mut self.parts[2] {
            Part::Shared(share) => share.grow_to(bytes),
            Part::Reserved(reservation) => reservation.grow_to(bytes),
        }
    }
}
