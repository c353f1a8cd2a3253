//! Changes, describes and removes legs.

use std::collections::BTreeMap;

use trestle_conference::events::Seat;
use trestle_conference::negotiate::{Agreement, Rights};
use trestle_conference::view::LegView;
use trestle_conference::{Exit, Io, LegKey};

use super::events::Member;
use super::tokens::Proof;
use super::webrtc::Ends;
use super::{Bridge, Error};
use crate::worker::LegRef;

/// Legs described by one command, so that a long list holds media up for no more than a moment.
const VIEWS_AT_ONCE: usize = 32;

/// What the control plane remembers of a leg.
pub(super) struct LegRecord {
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

    pub(crate) async fn leave(&self, conference: &str, id: &str) -> Result<(), Error> {
        self.with_leg(conference, id, |conference, leg, io| {
            conference.leave(leg, Exit::Deleted, io)
        })
        .await?;
        let conference = self.conference(conference)?;
        self.forget(&conference, &mut *conference.state.lock().await, id, Exit::Deleted);
        Ok(())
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
        let leg = conference.lock().await?.0.leg(id)?.leg;
        let worker = self.worker_of(&conference);
        let result = worker.call(move |w| w.with(leg.room, |c, io| call(c, leg.key, io))).await?;
        result.ok_or_else(|| Error::NoConference(conference.id.clone()))
    }

    /// In the order in which they joined.
    pub(crate) async fn legs(&self, conference: &str) -> Result<Vec<LegView>, Error> {
        let conference = self.conference(conference)?;
        let (state, room) = conference.lock().await?;
        let legs: Vec<_> = state.in_order().into_iter().map(|record| record.leg.key).collect();
        drop(state);
        let mut views = Vec::with_capacity(legs.len());
        for some in legs.chunks(VIEWS_AT_ONCE).map(<[_]>::to_vec) {
            let describe = move |conference: &mut trestle_conference::Conference,
                                 io: &mut Io<'_>| {
                Vec::from_iter(some.into_iter().filter_map(|leg| conference.view(leg, io.now)))
            };
            let described =
                self.worker_of(&conference).call(move |w| w.with(room, describe)).await?;
            views.extend(described.into_iter().flatten());
        }
        Ok(views)
    }
}
