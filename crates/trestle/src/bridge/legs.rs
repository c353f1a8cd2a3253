//! Changes, describes and removes legs.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use trestle_conference::events::Seat;
use trestle_conference::negotiate::{Agreement, Rights};
use trestle_conference::view::{FeedbackView, LegView};
use trestle_conference::{Exit, Io, LegKey};

use super::conferences::{Conference, State};
use super::events::Member;
use super::saving::Saved;
use super::tokens::Proof;
use super::webrtc::Ends;
use super::{Bridge, Error};
use crate::store::Change;
use crate::store::records::{self, Controls};
use crate::worker::{LegRef, Worker};

/// Legs described by one command, so that a long list holds media up for no more than a moment.
const VIEWS_AT_ONCE: usize = 32;

/// What a change that everyone is told of costs a participant, and how much it may owe.
const CHANGE_COST: Duration = Duration::from_millis(200);
const MAX_DEBT: Duration = Duration::from_secs(10);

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
    /// For a leg that is in the store.
    pub(super) saved: Option<Box<Saved>>,
    /// When the changes that its participant has made are paid off.
    pub(super) paid_off: Instant,
}

/// A leg in a list.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Listed {
    pub(crate) order: u64,
    pub(crate) id: String,
    /// Unless it is on this one.
    pub(crate) node: Option<String>,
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

    /// Keeps one participant from filling every listener's events, and the webhook's.
    pub(crate) async fn charge_change(&self, conference: &str, id: &str) -> Result<(), Error> {
        let (conference, now) = (self.conference(conference)?, Instant::now());
        let state = &mut *conference.lock().await?;
        let paid_off = &mut state.leg_mut(id)?.paid_off;
        if *paid_off > now + MAX_DEBT {
            return Err(Error::TooOften);
        }
        *paid_off = now.max(*paid_off) + CHANGE_COST;
        Ok(())
    }

    pub(crate) async fn leg(&self, conference: &str, id: &str) -> Result<LegView, Error> {
        let found =
            self.with_leg(conference, id, |conference, leg, io| conference.view(leg, io.now));
        found.await?.map(|view| self.placed(view)).ok_or_else(|| Error::NoLeg(id.to_owned()))
    }

    fn placed(&self, view: LegView) -> LegView {
        LegView { node: self.cluster.as_ref().map(|cluster| cluster.id.clone()), ..view }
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
        let conference = self.conference(conference)?;
        let state = &mut *conference.lock().await?;
        let record = state.leg_mut(id)?;
        if record.saved.is_some() {
            self.store.commit(Change::no_leg(&conference.id, id)).await?;
            record.saved = None;
        }
        self.remove(&conference, state, id, Exit::Deleted).await?;
        self.shrink(&conference, state).await
    }

    /// Ends the legs that `which` picks.
    pub(super) async fn remove_legs(
        &self,
        conference: &Conference,
        state: &mut State,
        which: impl Fn(&LegRecord) -> bool,
        exit: Exit,
    ) -> Result<(), Error> {
        let picked = state.legs.iter().filter(|(_, record)| which(record));
        for id in picked.map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            self.remove(conference, state, &id, exit).await?;
        }
        self.shrink(conference, state).await
    }

    async fn remove(
        &self,
        conference: &Conference,
        state: &mut State,
        id: &str,
        exit: Exit,
    ) -> Result<(), Error> {
        let &LegRecord { worker, leg, .. } = state.leg(id)?;
        self.workers[worker]
            .call(move |w| w.with(leg.room, |c, io| c.leave(leg.key, exit, io)))
            .await?;
        self.forget(conference, state, id, exit);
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
        let conference = self.conference(conference)?;
        let state = conference.lock().await?;
        let &LegRecord { worker, leg, ref saved, .. } = state.leg(id)?;
        // The store and the worker must see the changes to a leg in one order. Other legs hold nobody up.
        let is_saved = saved.is_some();
        let held = is_saved.then_some(state);
        let run = move |c: &mut trestle_conference::Conference, io: &mut Io<'_>| {
            let before = is_saved.then(|| c.view(leg.key, io.now)).flatten();
            change(c, leg.key, io).map(|()| c.view(leg.key, io.now).map(|after| (before, after)))
        };
        let changed = self.workers[worker].call(move |w| w.with(leg.room, run)).await?;
        let (before, after) =
            changed.transpose()?.flatten().ok_or_else(|| Error::NoLeg(id.to_owned()))?;
        if let Some((mut state, before)) = held.zip(before) {
            self.save_controls(&conference.id, state.leg_mut(id)?, (&before, &after)).await?;
        }
        Ok(self.placed(after))
    }

    /// Stores a change to a leg, or else undoes it.
    async fn save_controls(
        &self,
        conference: &str,
        record: &mut LegRecord,
        (before, after): (&LegView, &LegView),
    ) -> Result<(), Error> {
        let Some(saved) = &mut record.saved else { return Ok(()) };
        let [old, controls] = [before, after].map(|view| saved.leg.controls.clone().updated(view));
        if controls == old {
            return Ok(());
        }
        let leg = records::Leg { controls, ..saved.leg.clone() };
        match self.store.commit([Change::leg(conference, &record.member.leg, &leg)]).await {
            Ok(()) => saved.leg = leg,
            Err(error) => return self.enforce(record, old).await.and(Err(error.into())),
        }
        Ok(())
    }

    pub(super) async fn enforce(
        &self,
        record: &LegRecord,
        controls: Controls,
    ) -> Result<(), Error> {
        let leg = record.leg;
        self.workers[record.worker]
            .call(move |w| w.with(leg.room, |c, io| controls.apply(c, leg.key, io)))
            .await?;
        Ok(())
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

    /// In the order in which they joined. Those of other nodes are left out unless `everywhere`.
    pub(crate) async fn list_legs(
        &self,
        conference: &str,
        everywhere: bool,
    ) -> Result<Vec<Listed>, Error> {
        let conference = self.conference(conference)?;
        let state = conference.lock().await?;
        let here = state.legs.iter().map(|(id, record)| Listed {
            order: record.order,
            id: id.clone(),
            node: None,
        });
        let there = state.remote.iter().filter(|_| everywhere);
        let there = there.map(|(id, remote)| Listed {
            order: remote.entry.order,
            id: id.clone(),
            node: Some(remote.node.clone()),
        });
        let mut all: Vec<_> = here.chain(there).collect();
        all.sort_unstable();
        Ok(all)
    }

    /// Describes those of some legs that are on this node.
    pub(crate) async fn describe_legs(
        &self,
        conference: &str,
        listed: &[Listed],
    ) -> Result<HashMap<String, LegView>, Error> {
        let conference = self.conference(conference)?;
        let mut legs: Vec<_> = {
            let state = conference.lock().await?;
            listed
                .iter()
                .filter_map(|leg| state.legs.get(&leg.id))
                .map(|record| (record.worker, record.leg))
                .collect()
        };
        legs.sort_unstable_by_key(|(worker, ..)| *worker);
        let mut views = Vec::with_capacity(legs.len());
        for some in legs.chunk_by(|a, b| a.0 == b.0).flat_map(|all| all.chunks(VIEWS_AT_ONCE)) {
            let (worker, some) = (&self.workers[some[0].0], some.to_vec());
            let describe = move |w: &mut Worker| {
                let view =
                    |(_, leg): (_, LegRef)| w.with(leg.room, |c, io| c.view(leg.key, io.now))?;
                Vec::from_iter(some.into_iter().filter_map(view))
            };
            views.extend(worker.call(describe).await?);
        }
        Ok(views.into_iter().map(|view| (view.id.clone(), self.placed(view))).collect())
    }
}
