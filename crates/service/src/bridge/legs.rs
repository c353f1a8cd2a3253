//! The legs that have joined: reading them, controlling them, their events, and their end.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::{broadcast, mpsc};
use trestle_conference::events::Event as LegChange;
use trestle_conference::view::{FeedbackView, LegView};
use trestle_conference::{Caps, Conference, Exit, Io, LegKey, NotFound, SlotPreferences};
use trestle_engine::LegRef;

use super::Bridge;
use crate::directory::ConferenceState;
use crate::error::Error;
use crate::events::{Event, Published};
use crate::log;
use crate::roster::{self, LegLocation, ListedLeg};
use crate::tokens::Proof;

impl Bridge {
    /// Fails unless a participant may act on this leg. It does not reveal which conferences exist.
    pub async fn check_proof(
        &self,
        conference: &str,
        leg: &str,
        proof: &Proof,
    ) -> Result<(), Error> {
        let conference = self.conference(conference).map_err(|_| Error::no_leg(leg))?;
        if conference.lock_unchecked().await.roster.leg(leg)?.proof() != Some(proof) {
            return Err(Error::Forbidden(
                "the leg was made with another token, or has another address",
            ));
        }
        Ok(())
    }

    /// Counts a change that everyone is told of against a participant's rate limit, so that one
    /// participant cannot fill every listener's backlog and the webhook's.
    pub async fn limit_changes(&self, conference: &str, leg: &str) -> Result<(), Error> {
        let (conference, now) = (self.conference(conference)?, Instant::now());
        conference.lock().await?.roster.leg_mut(leg)?.limit_changes(now)
    }

    /// Which node has a leg, as far as this one has heard.
    pub async fn locate_leg(&self, conference: &str, leg: &str) -> LegLocation {
        let Ok(conference) = self.conference(conference) else { return LegLocation::Unknown };
        conference.lock_unchecked().await.roster.locate(leg)
    }

    /// The legs in the order of joining. Those of other nodes are left out unless `everywhere`.
    pub async fn list_legs(
        &self,
        conference: &str,
        everywhere: bool,
    ) -> Result<Vec<ListedLeg>, Error> {
        Ok(self.conference(conference)?.lock().await?.roster.list(everywhere))
    }

    /// The state and statistics of those `listed` legs that are on this node, by id.
    pub async fn describe_legs(
        &self,
        conference: &str,
        listed: &[ListedLeg],
    ) -> Result<HashMap<String, LegView>, Error> {
        let conference = self.conference(conference)?;
        let state = conference.lock().await?;
        let local = listed.iter().filter_map(|leg| state.roster.leg(&leg.id).ok());
        let (references, mut tokens): (_, HashMap<_, _>) =
            local.map(|leg| (leg.reference(), (leg.id().to_owned(), leg.token_id()))).unzip();
        drop(state);
        let complete = |view: LegView| {
            let token = tokens.remove(&view.id).flatten();
            (view.id.clone(), self.completed(view, token))
        };
        Ok(roster::views(&self.engine, references).await?.into_iter().map(complete).collect())
    }

    /// The state and statistics of a leg.
    pub async fn leg(&self, conference: &str, id: &str) -> Result<LegView, Error> {
        let conference = self.conference(conference)?;
        let (leg, token) =
            conference.lock().await?.roster.leg(id).map(|it| (it.reference(), it.token_id()))?;
        let view = self.engine.with_leg(leg, |conference, leg, io| conference.view(leg, io.now));
        Ok(self.completed(view.await?.flatten().ok_or_else(|| Error::no_leg(id))?, token))
    }

    /// A leg's recent RTCP feedback in both directions, newest first.
    pub async fn feedback(&self, conference: &str, id: &str) -> Result<Vec<FeedbackView>, Error> {
        let leg = self.leg_reference(conference, id).await?;
        let recent = self
            .engine
            .with_leg(leg, |conference, leg, io| conference.recent_feedback(leg, io.now));
        recent.await?.flatten().ok_or_else(|| Error::no_leg(id))
    }

    async fn leg_reference(&self, conference: &str, leg: &str) -> Result<LegRef, Error> {
        Ok(self.conference(conference)?.lock().await?.roster.leg(leg)?.reference())
    }

    /// Adds what a worker does not know.
    fn completed(&self, view: LegView, token: Option<String>) -> LegView {
        LegView { node: self.cluster.is_some().then(|| self.node.id.clone()), token, ..view }
    }

    /// Changes the caps on all that a leg receives.
    pub async fn update_caps(
        &self,
        conference: &str,
        leg: &str,
        change: impl FnOnce(&mut Caps) + Send + 'static,
    ) -> Result<LegView, Error> {
        let changed = self.change_leg(conference, leg, |conference, leg, io| {
            conference.cap(leg, change, io);
            Ok(())
        });
        changed.await
    }

    /// Changes the pin and the caps of the slot on m-line `line`.
    pub async fn update_slot(
        &self,
        conference: &str,
        leg: &str,
        line: usize,
        change: impl FnOnce(&mut SlotPreferences) + Send + 'static,
    ) -> Result<LegView, Error> {
        self.change_leg(conference, leg, move |conference, leg, io| {
            conference.set_preferences(leg, line, change, io)
        })
        .await
    }

    /// Mutes or unmutes the source on m-line `line`.
    pub async fn set_muted(
        &self,
        conference: &str,
        leg: &str,
        line: usize,
        muted: bool,
    ) -> Result<LegView, Error> {
        self.change_leg(conference, leg, move |conference, leg, io| {
            conference.mute(leg, line, muted, io)
        })
        .await
    }

    /// Asks a leg for a key frame on all the video that it sends.
    pub async fn request_key_frames(&self, conference: &str, leg: &str) -> Result<(), Error> {
        let requested = self.change_leg(conference, leg, |conference, leg, io| {
            conference.request_key_frames(leg, io.now);
            Ok(())
        });
        requested.await.map(drop)
    }

    /// Runs `change` on the leg's worker, stores what it changed, and returns the leg as it then is.
    pub(super) async fn change_leg(
        &self,
        conference: &str,
        id: &str,
        change: impl FnOnce(&mut Conference, LegKey, &mut Io<'_>) -> Result<(), NotFound>
        + Send
        + 'static,
    ) -> Result<LegView, Error> {
        let conference = self.conference(conference)?;
        let state = conference.lock().await?;
        let found = state.roster.leg(id)?;
        let (leg, token, is_saved) = (found.reference(), found.token_id(), found.saved().is_some());
        // The store and the worker must see a stored leg's changes in one order. Other legs need no lock.
        let held = is_saved.then_some(state);
        let changed = self.engine.with_leg(leg, move |conference, leg, io| {
            let before = is_saved.then(|| conference.view(leg, io.now)).flatten();
            change(conference, leg, io)
                .map(|()| conference.view(leg, io.now).map(|after| (before, after)))
        });
        let (before, after) =
            changed.await?.transpose()?.flatten().ok_or_else(|| Error::no_leg(id))?;
        if let Some((mut state, before)) = held.zip(before) {
            state
                .roster
                .leg_mut(id)?
                .save_change(&before, &after, &self.store, &self.engine)
                .await?;
        }
        Ok(self.completed(after, token))
    }

    /// The events of all conferences.
    pub fn listen_as_admin(&self) -> broadcast::Receiver<Arc<Published>> {
        self.publisher.subscribe()
    }

    /// A participant's events, starting with [`Event::State`]. This ends the leg's earlier stream.
    pub async fn listen(
        &self,
        conference: &str,
        leg: &str,
    ) -> Result<mpsc::Receiver<Arc<Published>>, Error> {
        let found = self.conference(conference)?;
        let ConferenceState { roster, listeners, .. } = &mut *found.lock().await?;
        let own = roster.leg(leg)?;
        let first = roster.snapshot_for(own).publish(conference);
        Ok(listeners.open(leg, own.sees_others(), first, self.limits.event_backlog))
    }

    pub(super) async fn on_leg_change(
        &self,
        conference: &str,
        leg: &str,
        change: LegChange,
    ) -> Result<(), Error> {
        let conference = self.conference(conference)?;
        let state = &mut *conference.lock_unchecked().await;
        state.roster.leg(leg)?;
        if let LegChange::Left { exit, .. } = change {
            self.forget_leg(state, leg, exit);
            return self.close_empty_shards(state).await;
        }
        for event in state.roster.apply(leg, change) {
            self.publisher.publish(state, &event);
        }
        Ok(())
    }

    /// Ends a leg.
    pub async fn leave(&self, conference: &str, id: &str) -> Result<(), Error> {
        let conference = self.conference(conference)?;
        let state = &mut *conference.lock().await?;
        let leg = state.roster.leg_mut(id)?;
        if let Some(saved) = leg.saved() {
            self.store.commit(saved.removal()).await?;
            leg.mark_unsaved();
        }
        self.end_legs(state, &[id.to_owned()], Exit::Deleted).await
    }

    pub(super) async fn end_legs(
        &self,
        state: &mut ConferenceState,
        ids: &[String],
        exit: Exit,
    ) -> Result<(), Error> {
        for id in ids {
            state.roster.leg(id)?.stop(exit, &self.engine).await?;
            self.forget_leg(state, id, exit);
        }
        self.close_empty_shards(state).await
    }

    /// Removes a leg that has ended on its worker, and tells everyone.
    pub(super) fn forget_leg(&self, state: &mut ConferenceState, id: &str, exit: Exit) {
        let Some(leg) = state.roster.remove(id) else { return };
        if let Some(saved) = leg.saved() {
            self.store.commit_later(saved.removal());
        }
        state.shards.leg_left(leg.reference().worker());
        self.metrics.legs.dec();
        self.metrics.legs_left[exit as usize].inc();
        let (conference, reason) = (state.id(), Exit::LABELS[exit as usize]);
        tracing::info!(target: log::EVENTS, conference, leg = id, reason, "leg left");
        self.publisher.publish(state, &Event::left(id, exit));
        state.listeners.close(id);
    }

    pub(super) async fn close_empty_shards(
        &self,
        state: &mut ConferenceState,
    ) -> Result<(), Error> {
        state.shards.close_empty(&self.engine).await?;
        self.update_cascade(state).await
    }
}
