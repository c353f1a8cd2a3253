//! What a recorder does with a conference, and how everyone is told of it.

use std::sync::Arc;

use serde::Deserialize;
use tokio::sync::Notify;
use trestle_conference::{Address, Exit, Notes, Tap};
use trestle_engine::{LegRef, TapQueue, Worker};
use trestle_wire::payload::Codec;

use super::Bridge;
use crate::directory::{Conference, ConferenceState};
use crate::error::Error;
use crate::events::Event;
use crate::recording::{STARTED_TONE, STOPPED_TONE, Sender, StopReason};
use crate::roster::Leg;

/// Who is in a conference that is being recorded.
#[derive(Debug)]
#[non_exhaustive]
pub struct Attendance {
    /// In the order of joining.
    pub senders: Vec<Sender>,
    /// It has no legs on any node.
    pub is_empty: bool,
}

/// A recorder's hold on a conference. Everyone there is told that it is recorded, until [`Self::end`].
#[non_exhaustive]
pub struct Recorded {
    bridge: Arc<Bridge>,
    conference: Arc<Conference>,
    id: String,
    /// Where its taps are.
    shard: Address,
    changes: Arc<Notify>,
    queue: TapQueue,
}

impl Recorded {
    /// Fails if a recording runs already, on any node. If two nodes begin at once, the one with the lower
    /// `id` goes on. What its taps receive goes to `queue`.
    pub async fn begin(
        bridge: Arc<Bridge>,
        conference: &str,
        id: String,
        queue: TapQueue,
    ) -> Result<Self, Error> {
        let conference = bridge.conference(conference)?;
        let mut state = conference.lock().await?;
        bridge.check_recordable(&state)?;
        let shard = state.shards.busiest().ok_or_else(|| Error::no_conference(state.id()))?;
        // So that the shard stays open.
        state.shards.leg_joined(shard.worker);
        let changes = state.recording.begin(id.clone(), shard);
        bridge.publisher.send_to_webhook(state.id(), &Event::recording_started(&id));
        bridge.update_cascade(&mut state).await?;
        drop(state);
        Ok(Self { bridge, conference, id, shard, changes, queue })
    }

    /// Completes when [`Self::attendance`] may have another answer than it last gave.
    pub async fn changed(&self) {
        self.changes.notified().await;
    }

    /// Who is there, or why the recording must stop.
    pub async fn attendance(&self) -> Result<Attendance, StopReason> {
        let state = self.conference.lock_unchecked().await;
        let shards = state.shards.addresses();
        if !shards.contains(&self.shard) {
            return Err(StopReason::of_closed_shard(&shards));
        }
        let elsewhere = self.bridge.remote_recordings.first(state.definition.incarnation());
        if elsewhere.is_some_and(|other| other < self.id) {
            return Err(StopReason::Duplicate);
        }
        let members = state.roster.sending_members();
        let senders = members.iter().filter_map(|member| Sender::deserialize(&**member).ok());
        Ok(Attendance { senders: senders.collect(), is_empty: state.roster.count() == 0 })
    }

    /// The codec that a tap's video is most likely to begin in, if it is to have any.
    pub async fn video_codec_for(&self, tap: Tap) -> Option<Codec> {
        let (engine, shard) = (&self.bridge.engine, self.shard);
        engine.with_shard(shard, move |shard, _| shard.video_codec_for(&tap)).await.ok()??
    }

    /// Opens a tap, whose packets have this `tag`. `None` if the conference has ended.
    pub async fn open_tap(&self, tap: Tap, tag: u32) -> Option<LegRef> {
        let (shard, queue) = (self.shard, self.queue.clone());
        let open = move |worker: &mut Worker| worker.tap(shard, tap, queue, tag);
        self.bridge.engine.call(shard.worker, open).await.ok()?
    }

    /// Changes what a tap receives.
    pub async fn change_tap(&self, leg: LegRef, tap: Tap) {
        _ = self.bridge.engine.with_leg(leg, |shard, leg, io| shard.tap(leg, tap, io)).await;
    }

    /// Asks for a key frame of a tap's video.
    pub async fn request_key_frame(&self, leg: LegRef) {
        let engine = &self.bridge.engine;
        _ = engine.with_leg(leg, |shard, leg, io| shard.refresh_pictures(leg, io.now)).await;
    }

    /// Closes a tap. Its queue has its end by the time that this returns.
    pub async fn close_tap(&self, leg: LegRef) {
        let engine = &self.bridge.engine;
        _ = engine.with_leg(leg, |shard, leg, io| shard.leave(leg, Exit::Deleted, io)).await;
    }

    /// Tells everyone that the recording has stopped. Close its taps first.
    pub async fn end(self, reason: StopReason) {
        let (bridge, state) = (&self.bridge, &mut *self.conference.lock_unchecked().await);
        state.recording.end(reason);
        bridge.report_stopped_recording(state.id(), &self.id, reason);
        // These fail only if a worker has stopped, and then so does the bridge.
        _ = bridge.tell_of_recording(state, reason.label()).await;
        if state.shards.addresses().contains(&self.shard) {
            state.shards.leg_left(self.shard.worker);
            _ = bridge.close_empty_shards(state).await;
        } else if !state.shards.is_empty() {
            _ = bridge.update_cascade(state).await;
        }
    }
}

impl Bridge {
    /// A queue for the taps of one recording, which holds at most so many bytes.
    pub fn tap_queue(&self, max_bytes: usize) -> TapQueue {
        self.engine.tap_queue(max_bytes)
    }

    /// Whether a recording of the conference runs, on any node.
    pub async fn is_recorded(&self, conference: &str) -> Result<bool, Error> {
        Ok(self.running_recording(&*self.conference(conference)?.lock().await?).is_some())
    }

    /// Fails if [`Recorded::begin`] would.
    pub async fn check_can_record(&self, conference: &str) -> Result<(), Error> {
        self.check_recordable(&*self.conference(conference)?.lock().await?)
    }

    /// Tells only the webhook that a recording has stopped, as for one that an earlier run has left open.
    pub fn report_stopped_recording(&self, conference: &str, id: &str, reason: StopReason) {
        self.publisher.send_to_webhook(conference, &Event::recording_stopped(id, reason.label()));
    }

    fn check_recordable(&self, state: &ConferenceState) -> Result<(), Error> {
        if let Some(id) = self.running_recording(state) {
            return Err(Error::Conflict(format!("the recording {id} is running; stop it first")));
        }
        if self.drain.is_active() {
            let why = "the bridge is draining; try another, or try again later";
            return Err(Error::Exhausted(why.into()));
        }
        if self.placement.worker_for_leg(&state.shards).is_none() {
            return Err(Error::Exhausted(
                "the bridge is past its capacity; try again later".into(),
            ));
        }
        // Without Redis it would not learn who is on other nodes, and an earlier node would not tell them.
        self.cluster().map_or(Ok(()), |cluster| cluster.check_online())?;
        self.require_protocol(3, "recording")
    }

    /// On any node.
    fn running_recording(&self, state: &ConferenceState) -> Option<String> {
        let elsewhere = self.remote_recordings.first(state.definition.incarnation());
        let elsewhere = elsewhere.filter(|_| !state.shards.is_empty());
        elsewhere.into_iter().chain(state.recording.own().map(str::to_owned)).min()
    }

    /// Tells those on this node if a recording has begun, or has stopped for this `reason`.
    pub(super) async fn tell_of_recording(
        &self,
        state: &mut ConferenceState,
        reason: &str,
    ) -> Result<(), Error> {
        let running = self.running_recording(state);
        if running.as_deref() == state.recording.told() {
            return Ok(());
        }
        let reason = if running.is_some() { StopReason::Duplicate.label() } else { reason };
        let stopped = state.recording.set_told(running.clone());
        let stopped = stopped.map(|id| Event::recording_stopped(&id, reason));
        for event in stopped.into_iter().chain(running.as_deref().map(Event::recording_started)) {
            let event = event.publish(state.id());
            self.publisher.admins().send(state.id(), || event.clone());
            state.listeners.send_to_everyone(&event);
        }
        let notes = if running.is_some() { STARTED_TONE } else { STOPPED_TONE };
        for leg in state.roster.legs() {
            self.play_to_caller(leg, notes).await?;
        }
        Ok(())
    }

    /// A SIP caller gets no events, and so hears a tone as it joins a conference that is recorded.
    pub(super) async fn warn_of_recording(
        &self,
        state: &ConferenceState,
        leg: &str,
    ) -> Result<(), Error> {
        match state.recording.told() {
            Some(_) => self.play_to_caller(state.roster.leg(leg)?, STARTED_TONE).await,
            None => Ok(()),
        }
    }

    async fn play_to_caller(&self, leg: &Leg, notes: Notes) -> Result<(), Error> {
        if leg.sip().is_some() {
            let leg = leg.reference();
            self.engine
                .with_leg(leg, move |shard, leg, io| shard.play_tone(leg, notes, io))
                .await?;
        }
        Ok(())
    }
}
