//! Changes, describes and removes legs.

use std::collections::BTreeMap;

use trestle_conference::events::Seat;
use trestle_conference::negotiate::{Agreement, Rights};
use trestle_conference::view::{FeedbackView, LegView};
use trestle_conference::{Exit, Io, LegKey};

use super::events::Member;
use super::tokens::Proof;
use super::webrtc::Ends;
use super::{Bridge, Error};
use crate::worker::{LegRef, Worker};

/// Legs described by one command, so that a long list holds media up for no more than a moment.
const VIEWS_AT_ONCE: usize = 32;

/// What the control plane remembers of a leg.
pub(super) struct LegRecord {
    pub(super) worker: usize,
    pub(super) leg: LegRef,
    pub(super) order: u64,
    /// To answer its next offer.
    pub(super) agreement: Agreement,
    pub(super) ends: Option<Ends>,
    pub(super) latch: bool,
    pub(super) rights: Rights,
    /// For a participant's leg.
    pub(super) proof: Option<Proof>,
    /// To tell a new listener how things stand.
    pub(super) member: Member,
    pub(super) seats: BTreeMap<usize, Seat>,
}

impl Bridge {
    /// Whether a participant may act on this leg. A stranger is not told which conferences exist.
    pub(crate) async fn check_proof(
        &self,
        conference: &str,
        id: &str,
        proof: &Proof,
    ) -> Result<(), Error> {
        let conference = self.conference(conference).map_err(|_| Error::NoLeg(id.to_owned()))?;
        let own = conference.state.lock().await.leg(id)?.proof.as_ref() == Some(proof);
        own.then_some(())
            .ok_or(Error::Forbidden("the leg was made with another token, or has another address"))
    }

    pub(crate) async fn leg(&self, conference: &str, id: &str) -> Result<LegView, Error> {
        self.change_leg(conference, id, |_, _, _| Ok(())).await
    }

    pub(crate) async fn feedback(
        &self,
        conference: &str,
        id: &str,
    ) -> Result<Vec<FeedbackView>, Error> {
        let found = self.with_leg(conference, id, |conference, leg, io| {
            conference.recent_feedback(leg, io.now)
        });
        found.await?.ok_or_else(|| Error::NoLeg(id.to_owned()))
    }

    pub(crate) async fn leave(&self, conference: &str, id: &str) -> Result<(), Error> {
        self.with_leg(conference, id, |conference, leg, io| {
            conference.leave(leg, Exit::Deleted, io)
        })
        .await?;
        let conference = self.conference(conference)?;
        let state = &mut *conference.state.lock().await;
        self.forget(&conference, state, id, Exit::Deleted);
        self.shrink(state).await
    }

    /// Runs `change` on a leg, and describes the leg as it then is.
    pub(crate) async fn change_leg(
        &self,
        conference: &str,
        id: &str,
        change: impl FnOnce(
            &mut trestle_conference::Conference,
            LegKey,
            &mut Io<'_>,
        ) -> Result<(), Error>
        + Send
        + 'static,
    ) -> Result<LegView, Error> {
        let changed = self.with_leg(conference, id, |conference, leg, io| {
            change(conference, leg, io).map(|()| conference.view(leg, io.now))
        });
        changed.await??.ok_or_else(|| Error::NoLeg(id.to_owned()))
    }

    async fn with_leg<T: Send + 'static>(
        &self,
        conference: &str,
        id: &str,
        call: impl FnOnce(&mut trestle_conference::Conference, LegKey, &mut Io<'_>) -> T
        + Send
        + 'static,
    ) -> Result<T, Error> {
        let conference = self.conference(conference)?;
        let (worker, leg) = conference.lock().await?.leg(id).map(|it| (it.worker, it.leg))?;
        let result =
            self.workers[worker].call(move |w| w.with(leg.room, |c, io| call(c, leg.key, io)));
        result.await?.ok_or_else(|| Error::NoLeg(id.to_owned()))
    }

    /// Up to `limit` of those that joined `after` some place in the order of joining, in that order.
    /// If there are more, also the place of the last.
    pub(crate) async fn legs(
        &self,
        conference: &str,
        after: u64,
        limit: usize,
    ) -> Result<(Vec<LegView>, Option<u64>), Error> {
        let conference = self.conference(conference)?;
        let place = |record: &LegRecord| (record.worker, record.order, record.leg);
        let mut legs: Vec<_> = conference.lock().await?.legs.values().map(place).collect();
        legs.retain(|(_, order, _)| *order > after);
        legs.sort_unstable_by_key(|(_, order, _)| *order);
        let next = legs.get(limit).map(|_| legs[limit - 1].1);
        legs.truncate(limit);
        legs.sort_unstable_by_key(|(worker, ..)| *worker);
        let mut views = Vec::with_capacity(legs.len());
        for some in legs.chunk_by(|a, b| a.0 == b.0).flat_map(|all| all.chunks(VIEWS_AT_ONCE)) {
            let (worker, some) = (&self.workers[some[0].0], some.to_vec());
            let describe = move |w: &mut Worker| {
                let view = |(_, order, leg): (_, _, LegRef)| {
                    Some((order, w.with(leg.room, |c, io| c.view(leg.key, io.now))??))
                };
                Vec::from_iter(some.into_iter().filter_map(view))
            };
            views.extend(worker.call(describe).await?);
        }
        views.sort_unstable_by_key(|(order, _)| *order);
        Ok((views.into_iter().map(|(_, view)| view).collect(), next))
    }
}
