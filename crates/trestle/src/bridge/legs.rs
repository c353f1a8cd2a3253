//! Adds, changes, describes and removes legs.

use trestle_conference::negotiate::{self, Agreement};
use trestle_conference::view::LegView;
use trestle_conference::{Exit, Io, LegKey};
use trestle_wire::sdp::Description;

use super::conferences::{Conference, State};
use super::{Bridge, Error};
use crate::random;
use crate::worker::{LegRef, NewLeg};

/// Legs described by one command, so that a long list holds media up for no more than a moment.
const VIEWS_AT_ONCE: usize = 32;

/// What the control plane remembers of a leg, to answer its next offer.
pub(super) struct LegRecord {
    leg: LegRef,
    order: u64,
    agreement: Agreement,
    latch: bool,
}

impl Bridge {
    /// Answers an offer with a new leg. Returns its id and the answer.
    pub(crate) async fn join(
        &self,
        conference: &str,
        offer: &Description,
        latch: bool,
    ) -> Result<(String, Description), Error> {
        let conference = self.conference(conference)?;
        let (agreement, new) = self.agree(offer, None, latch)?;
        let (id, answer) = (random::hex::<8>(), agreement.answer.clone());
        let (mut state, room) = conference.lock().await?;
        let (worker, leg_id) = (self.worker_of(&conference), id.clone());
        let leg = worker.call(move |w| w.join(room, leg_id, new)).await?.map_err(cannot_watch)?;
        let leg = leg.ok_or_else(|| Error::NoConference(conference.id.clone()))?;
        state.joins += 1;
        let record = LegRecord { leg, order: state.joins, agreement, latch };
        state.legs.insert(id.clone(), record);
        worker.add_weight();
        self.metrics.legs.inc();
        self.metrics.legs_joined.inc();
        tracing::info!(conference = conference.id, leg = id, "leg joined");
        Ok((id, answer))
    }

    /// Answers a leg's new offer. Without `latch`, the leg latches if it did before.
    pub(crate) async fn renegotiate(
        &self,
        conference: &str,
        id: &str,
        offer: &Description,
        latch: Option<bool>,
    ) -> Result<Description, Error> {
        let conference = self.conference(conference)?;
        let (mut state, _) = conference.lock().await?;
        let record = state.legs.get_mut(id).ok_or_else(|| Error::NoLeg(id.to_owned()))?;
        let (leg, latch) = (record.leg, latch.unwrap_or(record.latch));
        let (agreement, new) = self.agree(offer, Some(&record.agreement), latch)?;
        let found = self.worker_of(&conference).call(move |w| w.renegotiate(leg, new)).await?;
        found.map_err(cannot_watch)?.then_some(()).ok_or_else(|| Error::NoLeg(id.to_owned()))?;
        (record.agreement, record.latch) = (agreement, latch);
        tracing::info!(conference = conference.id, leg = id, "leg renegotiated");
        Ok(record.agreement.answer.clone())
    }

    fn agree(
        &self,
        offer: &Description,
        previous: Option<&Agreement>,
        latch: bool,
    ) -> Result<(Agreement, NewLeg), Error> {
        let mut rng = fastrand::Rng::with_seed(random::seed());
        let mut agreement = negotiate::answer(offer, previous, &mut rng)
            .map_err(|refusal| Error::Refused(refusal.0))?;
        let previous = previous.map(|previous| &previous.answer);
        let lines = self.network.address(offer, &mut agreement.answer, previous, latch)?;
        let new = NewLeg { terms: agreement.terms.clone(), lines };
        Ok((agreement, new))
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

    /// Drops the record of a leg that its worker has ended, if that is not done yet.
    pub(super) fn forget(&self, conference: &Conference, state: &mut State, id: &str, exit: Exit) {
        if state.legs.remove(id).is_some() {
            self.worker_of(conference).remove_weight();
            self.metrics.legs.dec();
            self.metrics.legs_left[exit as usize].inc();
            let reason = Exit::LABELS[exit as usize];
            tracing::info!(conference = conference.id, leg = id, reason, "leg left");
        }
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
        let leg = conference.lock().await?.0.legs.get(id).map(|record| record.leg);
        let leg = leg.ok_or_else(|| Error::NoLeg(id.to_owned()))?;
        let worker = self.worker_of(&conference);
        let result = worker.call(move |w| w.with(leg.room, |c, io| call(c, leg.key, io))).await?;
        result.ok_or_else(|| Error::NoConference(conference.id.clone()))
    }

    /// In the order in which they joined.
    pub(crate) async fn legs(&self, conference: &str) -> Result<Vec<LegView>, Error> {
        let conference = self.conference(conference)?;
        let (state, room) = conference.lock().await?;
        let mut legs: Vec<_> =
            state.legs.values().map(|record| (record.order, record.leg.key)).collect();
        drop(state);
        legs.sort_unstable();
        let mut views = Vec::with_capacity(legs.len());
        for some in legs.chunks(VIEWS_AT_ONCE).map(<[_]>::to_vec) {
            let describe = move |conference: &mut trestle_conference::Conference,
                                 io: &mut Io<'_>| {
                Vec::from_iter(some.into_iter().filter_map(|(_, leg)| conference.view(leg, io.now)))
            };
            let described =
                self.worker_of(&conference).call(move |w| w.with(room, describe)).await?;
            views.extend(described.into_iter().flatten());
        }
        Ok(views)
    }
}

fn cannot_watch(error: std::io::Error) -> Error {
    Error::Exhausted(format!("cannot watch more sockets: {error}"))
}
