//! The life of a conference.
//!
//! A lone bridge writes a change to its store and then applies it. A node writes it to Redis, from
//! where it comes back through `replication`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use trestle_conference::{Address, Exit, Settings};

use super::Bridge;
use crate::clock::since_epoch;
use crate::cluster::{Cluster, SharedConference};
use crate::directory::{Conference, ConferenceState, Definition, Summary};
use crate::error::Error;
use crate::events::Event;
use crate::log;
use crate::persistence::save_positions;
use crate::roster;
use crate::store::{Change, StoredConference, records};
use crate::waiting_room::WaitingRoom;

impl Bridge {
    /// The conference with this id.
    pub fn conference(&self, id: &str) -> Result<Arc<Conference>, Error> {
        self.directory.get(id)
    }

    /// All conferences, in order of id.
    pub fn conferences(&self) -> Vec<Arc<Conference>> {
        self.directory.all()
    }

    /// Creates a conference. `choose` is given the default settings.
    pub async fn create_conference(
        &self,
        id: String,
        choose: impl FnOnce(&mut Settings),
    ) -> Result<Summary, Error> {
        let mut settings = self.defaults;
        choose(&mut settings);
        self.directory.check_space(&id)?;
        let definition = Definition::new(id.clone(), settings);
        self.check_supported(&definition.record())?;
        if let Some(cluster) = &self.cluster {
            let create = |old: Option<_>| match old {
                Some(_) => Err(Error::Exists(id.clone())),
                None => Ok(Some(definition.shared())),
            };
            self.amend_in(cluster, &id, create).await?;
            self.publisher.send_to_webhook(&id, &Event::Created);
            return Ok(Summary { id, settings, legs: 0, audience: 0, speaker: None });
        }
        let conference = Conference::new(definition, self.limits.max_conference_legs);
        let state = &mut *conference.lock_unchecked().await;
        self.directory.insert_new(&conference)?;
        state.definition.insert(&self.store).await.inspect_err(|_| self.directory.remove(&id))?;
        let worker = self.open(state).await?.worker;
        tracing::info!(target: log::CONFERENCES, conference = id, worker, "conference created");
        self.publisher.publish(&id, &Event::Created);
        Ok(state.summary())
    }

    pub(super) async fn restore_conference(
        &self,
        id: String,
        stored: StoredConference,
    ) -> Result<(), Error> {
        let StoredConference { conference, revoked, sanctions, tokens, legs, positions } = stored;
        let Some(conference) = conference else { return Ok(()) };
        let shared = SharedConference { conference, revoked, sanctions };
        self.guard_locks(&shared);
        let definition = Definition::stored(id, shared, self.defaults);
        let conference = Conference::new(definition, self.limits.max_conference_legs);
        tokens.into_iter().for_each(|record| conference.issued().add(record));
        let state = &mut *conference.lock_unchecked().await;
        self.directory.insert(&conference);
        self.open(state).await?;
        self.restore_legs(state, legs, positions).await
    }

    /// Gives a conference its first shard.
    pub(super) async fn open(&self, state: &mut ConferenceState) -> Result<Address, Error> {
        self.metrics.conferences.inc();
        self.shard_on(state, self.placement.worker_for_conference()).await
    }

    pub(super) async fn shard_on(
        &self,
        state: &mut ConferenceState,
        worker: usize,
    ) -> Result<Address, Error> {
        let ConferenceState { definition, shards, .. } = state;
        Ok(self.placement.shard_on(worker, shards, definition.id(), definition.settings()).await?)
    }

    /// Changes a conference's settings. In a cluster, `change` may be called more than once.
    pub async fn configure(
        &self,
        id: &str,
        change: impl Fn(&mut Settings),
    ) -> Result<Summary, Error> {
        let changed = |record: &records::Conference| {
            let mut settings = record.settings(self.defaults);
            let before = settings.house_rules;
            change(&mut settings);
            if settings.house_rules.locked != before.locked {
                let now = since_epoch().as_micros() as u64;
                settings.house_rules.lock_changed_at = now.max(before.lock_changed_at + 1);
            }
            record.with_settings(&settings)
        };
        if let Some(cluster) = &self.cluster {
            let revise = |shared: &mut SharedConference| {
                shared.conference = changed(&shared.conference);
                self.check_supported(&shared.conference)
            };
            let was_locked = self.conference(id)?.summary().await?.settings.house_rules.locked;
            self.revise_in(cluster, id, revise).await?;
            let summary = self.conference(id)?.summary().await?;
            if summary.settings.house_rules.locked != was_locked {
                self.publisher.send_to_webhook(id, &Event::Lock { locked: !was_locked });
            }
            return Ok(summary);
        }
        let conference = self.conference(id)?;
        let state = &mut *conference.lock().await?;
        let record = changed(&state.definition.record());
        self.store.commit([Change::conference(id, &record)]).await?;
        self.apply_settings(state, &record).await?;
        Ok(state.summary())
    }

    fn check_supported(&self, record: &records::Conference) -> Result<(), Error> {
        if record.needs_protocol_3() {
            self.require_protocol(3, "sip, passcode, locked or audience_chat")?;
        }
        match record.needs_protocol_2() {
            true => self.require_protocol(2, "a max_sender_ setting or min_sender_frame_size"),
            false => Ok(()),
        }
    }

    pub(super) async fn apply_settings(
        &self,
        state: &mut ConferenceState,
        record: &records::Conference,
    ) -> Result<(), Error> {
        let was_locked = state.definition.settings().house_rules.locked;
        state.definition.take_settings(record);
        if state.definition.settings().house_rules.locked != was_locked {
            self.on_lock_change(state);
        }
        Ok(state.shards.configure(&self.engine, state.definition.settings()).await?)
    }

    /// Ends a conference. Outside a cluster, `exit` is the reason that its legs are given.
    pub async fn delete_conference(&self, id: &str, exit: Exit) -> Result<(), Error> {
        if let Some(cluster) = &self.cluster {
            return self.delete_from_cluster(cluster, id, None).await;
        }
        let conference = self.conference(id)?;
        let state = &mut *conference.lock().await?;
        self.store.commit(Change::no_conference(id)).await?;
        self.end(state, exit).await
    }

    async fn delete_from_cluster(
        &self,
        cluster: &Cluster,
        id: &str,
        born: Option<&str>,
    ) -> Result<(), Error> {
        // With `born`, only if it is still that one and not a later one with its id.
        let delete = |old: Option<SharedConference>| match old {
            Some(old) if born.is_none_or(|born| born == old.born()) => Ok(None),
            _ => Err(Error::no_conference(id)),
        };
        self.amend_in(cluster, id, delete).await?;
        self.publisher.send_to_webhook(id, &Event::Ended);
        Ok(())
    }

    /// Ends a conference that is no longer in the store.
    pub(super) async fn end(&self, state: &mut ConferenceState, exit: Exit) -> Result<(), Error> {
        self.directory.remove(state.id());
        state.roster.legs_mut().for_each(|leg| leg.mark_unsaved());
        self.close_shards(state, exit).await?;
        self.update_cascade(state).await?;
        state.waiting = WaitingRoom::new();
        self.publisher.publish(state.id(), &Event::Ended);
        self.metrics.conferences.dec();
        let (conference, reason) = (state.id(), Exit::LABELS[exit as usize]);
        tracing::info!(target: log::CONFERENCES, conference, reason, "conference deleted");
        Ok(())
    }

    /// Closes a conference's shards, and with them its legs on this node.
    async fn close_shards(&self, state: &mut ConferenceState, exit: Exit) -> Result<(), Error> {
        let legs = state.roster.legs().map(|leg| (leg.id().to_owned(), leg.reference())).collect();
        let records =
            roster::read_all(&self.engine, legs, trestle_conference::Conference::call_record);
        let mut records = HashMap::<_, _>::from_iter(records.await?);
        state.shards.close_all(&self.engine).await?;
        for leg in state.roster.ids(|_| true) {
            self.forget_leg(state, &leg, exit.into(), records.remove(&leg));
        }
        Ok(())
    }

    /// Ends the conference whose shard has panicked. It is not kept, since it might panic again at
    /// each start. In a cluster, only its legs on this node end.
    pub(super) async fn on_shard_failure(&self, id: &str, shard: Address) -> Result<(), Error> {
        let conference = self.conference(id)?;
        let state = &mut *conference.lock().await?;
        if !state.shards.addresses().contains(&shard) {
            return Ok(());
        }
        tracing::error!(
            target: log::CONFERENCES,
            conference = id,
            "a fault of the bridge's has ended the conference; please report the panic above"
        );
        self.metrics.conference_failures.inc();
        if self.cluster.is_some() {
            self.close_shards(state, Exit::Error).await?;
            self.shard_on(state, shard.worker).await?;
            return self.update_cascade(state).await;
        }
        self.store.commit_later(Change::no_conference(id));
        self.end(state, Exit::Error).await
    }

    /// Ends a conference that has been empty for its `empty_timeout`, or else stores where the
    /// streams of its plain legs are.
    pub(super) async fn expire_or_checkpoint(&self, conference: &Conference) -> Result<(), Error> {
        let mut state = conference.lock().await?;
        self.review_waiting_room(&mut state);
        let ConferenceState { definition, roster, listeners, .. } = &mut *state;
        listeners.tell_audience(definition.id(), roster.audience_count());
        roster.forget_idle_limits();
        for (leg, event) in roster.review_answers(&definition.settings()) {
            self.publisher.publish_about(roster.leg(&leg)?, definition.id(), listeners, &event);
        }
        if self.cluster.is_some() && self.remote_shards.has(definition.incarnation()) {
            roster.note_occupied();
        }
        let times = state.roster.empty_for().zip(state.definition.settings().empty_timeout);
        // A draining bridge refuses those who would join, so it keeps their conference for them.
        if times.is_none_or(|(empty, timeout)| empty < timeout) || self.drain.is_active() {
            let saved =
                state.roster.legs_mut().filter_map(|leg| Some((leg.reference(), leg.saved_mut()?)));
            let saved = saved.collect();
            return Ok(save_positions(saved, &self.engine, &self.store).await?);
        }
        let Some(cluster) = &self.cluster else {
            self.store.commit(Change::no_conference(conference.id())).await?;
            return self.end(&mut state, Exit::Timeout).await;
        };
        drop(state);
        cluster.follow(conference.id());
        cluster.catch_up().await?;
        let mut state = conference.lock().await?;
        if state.definition.settings().house_rules.locked
            && !state.waiting.has_stayed_empty(Instant::now())
        {
            return Ok(());
        }
        let (legs, incarnation) = (state.roster.count(), state.definition.incarnation().clone());
        drop(state);
        if legs == 0 && cluster.is_settled() && !self.remote_shards.has(&incarnation) {
            self.delete_from_cluster(cluster, &incarnation.id, Some(&incarnation.born)).await?;
        }
        Ok(())
    }
}
