//! The legs that have joined: reading them, controlling them, their events, and their end.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::{broadcast, mpsc};
use trestle_conference::events::{Advice, Event as LegChange};
use trestle_conference::negotiate::Misfit;
use trestle_conference::view::{FeedbackView, LegView, SipView};
use trestle_conference::{
    CallRecord, Caps, Conference, Exit, Io, LegKey, NotFound, SlotPreferences,
};
use trestle_engine::LegRef;

use super::Bridge;
use crate::capacity::{MAX_PACKET_BYTES, UNCOUNTED_PACKET_BYTES};
use crate::directory::ConferenceState;
use crate::error::Error;
use crate::events::{CallProgress, Event, Published, Reason};
use crate::log;
use crate::roster::{self, Leg, LegLocation, ListedLeg};
use crate::tokens::Role;

/// The part of a leg's view that its worker does not know.
struct Supplement {
    /// The id and the role of the token that it joined with.
    token: Option<(String, Role)>,
    misfit: Option<Misfit>,
    sip: Option<SipView>,
}

impl Supplement {
    fn of(leg: &Leg) -> Self {
        let token = leg.claims().map(|claims| (claims.id.clone(), claims.role));
        Self { token, misfit: leg.misfit(), sip: leg.sip().cloned() }
    }
}

impl Bridge {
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
        if everywhere && self.unfollowed_nodes(conference).await.is_some_and(|it| !it.is_empty()) {
            let why = "Redis cannot be reached, and this node has no part in the conference; ask one that has";
            return Err(Error::Exhausted(why.into()));
        }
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
        let mut tokens = HashMap::new();
        let references = Vec::from_iter(local.map(|leg| {
            tokens.insert(leg.id().to_owned(), Supplement::of(leg));
            (leg.id().to_owned(), leg.reference())
        }));
        drop(state);
        let views = roster::read_all(&self.engine, references, Conference::view).await?;
        let complete = |(id, view)| {
            let token = tokens.remove(&id)?;
            Some((id, self.completed(view, token)))
        };
        Ok(views.into_iter().filter_map(complete).collect())
    }

    /// The state and statistics of a leg.
    pub async fn leg(&self, conference: &str, id: &str) -> Result<LegView, Error> {
        let conference = self.conference(conference)?;
        let (leg, token) = conference
            .lock()
            .await?
            .roster
            .leg(id)
            .map(|it| (it.reference(), Supplement::of(it)))?;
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

    fn completed(&self, view: LegView, Supplement { token, misfit, sip }: Supplement) -> LegView {
        let (token, role) = token.map(|(id, role)| (id, role.name().to_owned())).unzip();
        let reoffer = misfit.map(|misfit| Misfit::LABELS[misfit as usize].to_owned());
        let node = self.cluster.is_some().then(|| self.node.id.clone());
        LegView { node, token, role, reoffer, sip, ..view }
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
        let (leg, token, is_saved) =
            (found.reference(), Supplement::of(found), found.saved().is_some());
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

    /// The events of all conferences. In a cluster, call [`Self::prepare_to_listen`] first.
    pub fn listen_as_admin(&self) -> broadcast::Receiver<Arc<Published>> {
        self.publisher.admins().listen_to_all()
    }

    /// The same for one conference, which need not exist yet.
    pub fn listen_to_conference(&self, conference: &str) -> mpsc::Receiver<Arc<Published>> {
        self.publisher.admins().listen_to(conference)
    }

    /// A participant's events, starting with [`Event::State`]. This ends the leg's earlier stream.
    pub async fn listen(
        &self,
        conference: &str,
        leg: &str,
    ) -> Result<mpsc::Receiver<Arc<Published>>, Error> {
        let found = self.conference(conference)?;
        let ConferenceState { definition, roster, listeners, waiting, recording, .. } =
            &mut *found.lock().await?;
        let own = roster.leg(leg)?;
        let waiting = (own.member().role == Role::Host).then(|| waiting.all());
        let first = roster
            .snapshot_for(own, definition.settings().house_rules.locked, waiting)
            .with_recording(recording.told())
            .publish(conference);
        Ok(listeners.open(leg, own.sight(), first, self.limits.event_backlog))
    }

    /// Tells admins, hosts and the webhook how a call that was dialled is getting on.
    pub async fn publish_call(
        &self,
        conference: &str,
        progress: CallProgress,
    ) -> Result<(), Error> {
        let found = self.conference(conference)?;
        let ConferenceState { roster, listeners, .. } = &mut *found.lock().await?;
        self.publisher.publish_to_hosts(conference, roster, listeners, &Event::Call(progress));
        Ok(())
    }

    pub(super) async fn on_leg_change(
        &self,
        conference: &str,
        leg: &str,
        change: LegChange,
    ) -> Result<(), Error> {
        let conference = self.conference(conference)?;
        let state = &mut *conference.lock_unchecked().await;
        if matches!(change, LegChange::Sources { .. }) {
            state.recording.wake();
        }
        let ConferenceState { roster, listeners, definition, .. } = state;
        for event in roster.apply(leg, change) {
            self.publisher.publish_about(roster.leg(leg)?, definition.id(), listeners, &event);
        }
        Ok(())
    }

    pub(super) async fn on_advice(
        &self,
        conference: &str,
        leg: &str,
        advice: Advice,
    ) -> Result<(), Error> {
        let conference = self.conference(conference)?;
        let ConferenceState { roster, listeners, definition, .. } =
            &mut *conference.lock_unchecked().await;
        let leg = roster.leg_mut(leg)?;
        if let Some(event) = leg.take_advice(advice) {
            self.publisher.publish_about(leg, definition.id(), listeners, &event);
        }
        Ok(())
    }

    pub(super) async fn on_leg_left(
        &self,
        conference: &str,
        leg: &str,
        exit: Exit,
        record: Option<CallRecord>,
    ) -> Result<(), Error> {
        let conference = self.conference(conference)?;
        let state = &mut *conference.lock_unchecked().await;
        let was_displaced = state.roster.leg(leg)?.holding().was_displaced();
        self.forget_leg(
            state,
            leg,
            if was_displaced { Reason::Displaced } else { exit.into() },
            record,
        );
        self.close_empty_shards(state).await
    }

    /// Counts the packets that are kept of each sender against its share of memory.
    pub(super) async fn count_packet_memory(&self) -> Result<(), Error> {
        for worker in (0..self.engine.workers()).filter(|_| self.leg_count() > 0) {
            let senders = self.engine.call(worker, |it| it.packet_memory(UNCOUNTED_PACKET_BYTES));
            for sender in senders.await? {
                let Ok(conference) = self.conference(&sender.conference) else { continue };
                let state = &mut *conference.lock_unchecked().await;
                let Ok(leg) = state.roster.leg_mut(&sender.leg) else { continue };
                if sender.bytes > MAX_PACKET_BYTES {
                    self.end_legs(state, &[sender.leg], Reason::Displaced).await?;
                } else {
                    // Each other shard may keep a copy.
                    leg.holding_mut().count_packets(sender.bytes * state.shards.count());
                }
            }
        }
        self.capacity.publish_metrics();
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
        reason: impl Into<Reason>,
    ) -> Result<(), Error> {
        let reason = reason.into();
        for id in ids {
            let record = state.roster.leg(id)?.stop(reason.exit(), &self.engine).await?;
            self.forget_leg(state, id, reason, record);
        }
        self.close_empty_shards(state).await
    }

    /// Removes a leg that has ended on its worker, and tells everyone.
    pub(super) fn forget_leg(
        &self,
        state: &mut ConferenceState,
        id: &str,
        reason: Reason,
        record: Option<CallRecord>,
    ) {
        let Some(leg) = state.roster.remove(id) else { return };
        if let Some(saved) = leg.saved() {
            self.store.commit_later(saved.removal());
        }
        match leg.sip().filter(|_| state.definition.settings().house_rules.locked) {
            Some(party) if reason.exit() == Exit::Deleted => state.waiting.forget(party),
            Some(party) => state.waiting.remember(party),
            None => {}
        }
        state.shards.leg_left(leg.reference().worker());
        self.metrics.legs.dec();
        self.metrics.legs_left[reason.index()].inc();
        let (conference, left) = (state.definition.id(), Event::left(id, reason, record));
        tracing::info!(target: log::EVENTS, conference, leg = id, reason = reason.label(), "leg left");
        self.publisher.publish_about(&leg, conference, &mut state.listeners, &left);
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
