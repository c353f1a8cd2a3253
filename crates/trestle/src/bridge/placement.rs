//! Which worker a leg goes to.
//!
//! A conference stays on one worker while it is small, so that its packets cross no thread. It takes
//! another when each one that it is on has `spread_after` of its legs or is overloaded.

use trestle_conference::Address;
use trestle_conference::negotiate::LegKind;

use super::conferences::{Conference, State};
use super::{Bridge, Error};
use crate::worker::{RoomKey, Worker};

/// The part of a conference that one worker runs.
#[derive(Debug, Clone, Copy)]
pub(super) struct Shard {
    pub(super) worker: usize,
    pub(super) room: RoomKey,
    pub(super) legs: u32,
}

impl Shard {
    pub(super) fn address(self) -> Address {
        self.room.on(self.worker)
    }
}

impl Bridge {
    /// Of some workers, the one that has least. One that is overloaded comes last.
    pub(super) fn lightest(&self, workers: impl Iterator<Item = usize>) -> Option<usize> {
        workers.min_by_key(|i| (self.workers[*i].is_overloaded(), self.workers[*i].weight()))
    }

    /// The worker for a new leg, or why there is none.
    pub(super) fn place(&self, state: &State, kind: LegKind) -> Result<usize, Error> {
        let (capacity, full) = (self.limits, |why| Err(Error::Exhausted(why)));
        self.cluster.iter().try_for_each(|cluster| cluster.check_online())?;
        if self.draining().is_some() {
            return full("the bridge is draining; try another, or try again later".into());
        }
        if kind == LegKind::WebRtc
            && self.metrics.handshakes.get() >= capacity.max_handshakes.into()
        {
            return full(format!(
                "the bridge has its max_handshakes of {} under way; try again",
                capacity.max_handshakes
            ));
        }
        if self.metrics.legs.get() >= capacity.max_legs.into() {
            return full(format!("the bridge has its max_legs of {}", capacity.max_legs));
        }
        if state.legs.len() >= capacity.max_conference_legs as usize {
            let most = capacity.max_conference_legs;
            return full(format!("the conference has its max_conference_legs of {most}"));
        }
        self.choose_worker(state)
            .map_or_else(|| full("the bridge is past its capacity; try again later".into()), Ok)
    }

    /// `None` if all are overloaded.
    pub(super) fn choose_worker(&self, state: &State) -> Option<usize> {
        let able = || (0..self.workers.len()).filter(|i| !self.workers[*i].is_overloaded());
        let legs_on = |worker: &usize| state.shard(*worker).map(|shard| shard.legs);
        let has_room =
            |worker: &usize| legs_on(worker).is_some_and(|n| n < self.limits.spread_after);
        (self.lightest(able().filter(has_room)))
            .or_else(|| self.lightest(able().filter(|worker| legs_on(worker).is_none())))
            .or_else(|| self.lightest(able()))
    }

    /// The conference's room on `worker`, which is opened if there is none.
    pub(super) async fn room_on(
        &self,
        conference: &Conference,
        state: &mut State,
        worker: usize,
    ) -> Result<RoomKey, Error> {
        if let Some(shard) = state.shard(worker) {
            return Ok(shard.room);
        }
        let (id, settings, others) = (conference.id.clone(), state.settings, state.shards.clone());
        let room = self.workers[worker].call(move |w| {
            let room = w.open_room(id, settings);
            for other in others {
                w.with(room, |conference, io| {
                    conference.meet(room.on(worker), other.address(), io)
                });
            }
            room
        });
        let new = Shard { worker, room: room.await?, legs: 0 };
        self.workers[worker].add_weight();
        state.shards.push(new);
        for &old in state.shards.iter().filter(|old| old.worker != worker) {
            let meet = move |w: &mut Worker| {
                w.with(old.room, |conference, io| conference.meet(old.address(), new.address(), io))
            };
            self.workers[old.worker].call(meet).await?;
        }
        Ok(new.room)
    }

    /// Closes the shards that have no legs left, but for the last.
    pub(super) async fn shrink(
        &self,
        conference: &Conference,
        state: &mut State,
    ) -> Result<(), Error> {
        while state.shards.len() > 1
            && let Some(at) = state.shards.iter().rposition(|shard| shard.legs == 0)
        {
            let empty = state.shards.remove(at);
            for &other in &state.shards {
                let part = move |w: &mut Worker| {
                    w.with(other.room, |conference, io| conference.part(empty.address(), io))
                };
                self.workers[other.worker].call(part).await?;
            }
            self.close_shard(empty).await?;
        }
        self.cascade(conference, state).await
    }

    pub(super) async fn close_shard(&self, shard: Shard) -> Result<(), Error> {
        self.workers[shard.worker].remove_weight();
        Ok(self.workers[shard.worker].call(move |w| w.close_room(shard.room)).await?)
    }
}
