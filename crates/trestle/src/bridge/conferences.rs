//! Creates, changes and deletes conferences.

use std::collections::HashMap;
use std::sync::{Arc, RwLock};
use std::time::Instant;

use dashmap::Entry;
use tokio::sync::{Mutex, MutexGuard};
use trestle_conference::{Address, Exit, Settings};

use super::cascade::Cascade;
use super::events::{Event, Listener};
use super::legs::LegRecord;
use super::placement::Shard;
use super::remote::RemoteLeg;
use super::tokens::{Keys, since_epoch};
use super::{Bridge, Error};
use crate::cluster::Shared;
use crate::random;
use crate::store::{Change, records};

pub(crate) struct Conference {
    pub(crate) id: String,
    /// Changed only while `state` is held.
    pub(super) keys: RwLock<Keys>,
    /// Held while the workers are told of a change, so that they and this never disagree.
    pub(super) state: Mutex<State>,
}

pub(super) struct State {
    /// None once the conference is deleted.
    pub(super) shards: Vec<Shard>,
    pub(super) settings: Settings,
    pub(super) legs: HashMap<String, LegRecord>,
    /// The event streams of participants, by leg.
    pub(super) listeners: HashMap<String, Listener>,
    /// The place of the last leg in the order of joining. Places are times, so that those of all nodes compare.
    pub(super) joins: u64,
    /// Since when which leg has been the dominant speaker.
    pub(super) floor: Option<(Instant, String)>,
    /// When a leg last left, or else when it was opened.
    pub(super) last_left: Instant,
    /// As in its record.
    pub(super) born: String,
    pub(super) revision: u64,
    /// Its legs on other nodes.
    pub(super) remote: HashMap<String, RemoteLeg>,
    pub(super) cascade: Cascade,
}

/// A conference as the API shows it.
pub(crate) struct Summary {
    pub(crate) id: String,
    pub(crate) settings: Settings,
    pub(crate) legs: usize,
    pub(crate) speaker: Option<String>,
}

impl State {
    /// The leg of the dominant speaker, unless it has left.
    pub(super) fn speaker(&self) -> Option<String> {
        let is_there =
            |leg: &&String| self.legs.contains_key(*leg) || self.remote.contains_key(*leg);
        self.floor.as_ref().map(|(_, leg)| leg).filter(is_there).cloned()
    }

    fn summary(&self, id: &str) -> Summary {
        Summary {
            id: id.to_owned(),
            settings: self.settings,
            legs: self.legs.len() + self.remote.len(),
            speaker: self.speaker(),
        }
    }

    pub(super) fn leg(&self, id: &str) -> Result<&LegRecord, Error> {
        self.legs.get(id).ok_or_else(|| Error::NoLeg(id.to_owned()))
    }

    pub(super) fn leg_mut(&mut self, id: &str) -> Result<&mut LegRecord, Error> {
        self.legs.get_mut(id).ok_or_else(|| Error::NoLeg(id.to_owned()))
    }

    pub(super) fn shard(&self, worker: usize) -> Option<&Shard> {
        self.shards.iter().find(|shard| shard.worker == worker)
    }

    /// Adds to the count of legs on a worker, or takes from it.
    pub(super) fn count_legs(&mut self, worker: usize, change: i32) {
        for shard in self.shards.iter_mut().filter(|shard| shard.worker == worker) {
            shard.legs = shard.legs.saturating_add_signed(change);
        }
    }
}

impl Conference {
    pub(super) fn of(
        id: String,
        keys: Keys,
        record: &records::Conference,
        defaults: Settings,
    ) -> Arc<Self> {
        let state = State {
            shards: Vec::new(),
            settings: record.settings(defaults),
            born: record.born.clone(),
            revision: record.revision,
            remote: HashMap::new(),
            cascade: Cascade::default(),
            legs: HashMap::new(),
            listeners: HashMap::new(),
            joins: 0,
            floor: None,
            last_left: Instant::now(),
        };
        Arc::new(Self { id, keys: RwLock::new(keys), state: Mutex::new(state) })
    }

    pub(super) fn record(&self, state: &State) -> records::Conference {
        records::Conference::new(
            (state.born.clone(), state.revision),
            self.keys().secret.clone(),
            &state.settings,
        )
    }

    /// The state, unless the conference was deleted in the meantime.
    pub(super) async fn lock(&self) -> Result<MutexGuard<'_, State>, Error> {
        let state = Some(self.state.lock().await).filter(|state| !state.shards.is_empty());
        state.ok_or_else(|| Error::NoConference(self.id.clone()))
    }

    pub(crate) async fn summary(&self) -> Result<Summary, Error> {
        Ok(self.lock().await?.summary(&self.id))
    }
}

impl Bridge {
    pub(crate) fn conference(&self, id: &str) -> Result<Arc<Conference>, Error> {
        let found = self.conferences.get(id).map(|entry| entry.clone());
        found.ok_or_else(|| Error::NoConference(id.to_owned()))
    }

    /// In order of id.
    pub(crate) fn all_conferences(&self) -> Vec<Arc<Conference>> {
        let mut all: Vec<_> = self.conferences.iter().map(|entry| entry.clone()).collect();
        all.sort_by(|a, b| a.id.cmp(&b.id));
        all
    }

    pub(crate) async fn create_conference(
        &self,
        id: String,
        choose: impl FnOnce(&mut Settings),
    ) -> Result<Summary, Error> {
        let mut settings = self.defaults;
        choose(&mut settings);
        let most = self.limits.max_conferences;
        if self.conferences.len() >= most && !self.conferences.contains_key(&id) {
            return Err(Error::Exhausted(format!("the bridge has its max_conferences of {most}")));
        }
        let keys = Keys::new();
        let born = format!("{:014x}{}", since_epoch().as_micros(), random::hex::<4>());
        let record = records::Conference::new((born, 0), keys.secret.clone(), &settings);
        if let Some(cluster) = &self.cluster {
            self.create_shared(
                cluster,
                &id,
                Shared { conference: record, revoked: <_>::default() },
            )
            .await?;
            return Ok(Summary { id, settings, legs: 0, speaker: None });
        }
        let conference = Conference::of(id.clone(), keys, &record, self.defaults);
        let mut state = conference.state.lock().await;
        match self.conferences.entry(id.clone()) {
            Entry::Occupied(_) => return Err(Error::Exists(id)),
            Entry::Vacant(entry) => drop(entry.insert(conference.clone())),
        }
        // One of this id may have ended while the store could not be written.
        let changes =
            Change::no_conference(&id).into_iter().chain([Change::conference(&id, &record)]);
        self.store
            .commit(Vec::from_iter(changes))
            .await
            .inspect_err(|_| drop(self.conferences.remove(&id)))?;
        self.open(&conference, &mut state).await?;
        tracing::info!(conference = id, worker = state.shards[0].worker, "conference created");
        self.announce(&conference, &mut state, &Event::Created);
        Ok(state.summary(&id))
    }

    /// Places a conference on the worker that has least.
    pub(super) async fn open(
        &self,
        conference: &Conference,
        state: &mut State,
    ) -> Result<(), Error> {
        self.metrics.conferences.inc();
        self.room_on(conference, state, self.lightest(0..self.workers.len()).unwrap_or(0))
            .await
            .map(drop)
    }

    pub(crate) async fn configure(
        &self,
        id: &str,
        change: impl Fn(&mut Settings),
    ) -> Result<Summary, Error> {
        let changed = |record: &records::Conference| {
            let mut settings = record.settings(self.defaults);
            change(&mut settings);
            record.with_settings(&settings)
        };
        if let Some(cluster) = &self.cluster {
            let revise = |shared: &mut Shared| {
                shared.conference = changed(&shared.conference);
                Ok(())
            };
            self.change_shared(cluster, id, revise).await?;
            return self.conference(id)?.summary().await;
        }
        let conference = self.conference(id)?;
        let state = &mut *conference.lock().await?;
        let record = changed(&conference.record(state));
        self.store.commit([Change::conference(id, &record)]).await?;
        self.put_in_force(state, record.settings(self.defaults)).await?;
        Ok(state.summary(id))
    }

    pub(super) async fn put_in_force(
        &self,
        state: &mut State,
        settings: Settings,
    ) -> Result<(), Error> {
        state.settings = settings;
        for &Shard { worker, room, .. } in &state.shards {
            self.workers[worker]
                .call(move |w| w.with(room, |c, io| c.configure(settings, io)))
                .await?;
        }
        Ok(())
    }

    pub(crate) async fn delete_conference(&self, id: &str, exit: Exit) -> Result<(), Error> {
        if let Some(cluster) = &self.cluster {
            return self.delete_shared(cluster, id, None).await;
        }
        let conference = self.conference(id)?;
        let state = &mut *conference.lock().await?;
        self.store.commit(Change::no_conference(id)).await?;
        self.end(&conference, state, exit).await
    }

    /// Ends a conference that is no longer in the store.
    pub(super) async fn end(
        &self,
        conference: &Conference,
        state: &mut State,
        exit: Exit,
    ) -> Result<(), Error> {
        self.conferences.remove(&conference.id);
        for shard in std::mem::take(&mut state.shards) {
            self.close_shard(shard).await?;
        }
        state.legs.values_mut().for_each(|record| record.saved = None);
        for leg in state.legs.keys().cloned().collect::<Vec<_>>() {
            self.forget(conference, state, &leg, exit);
        }
        self.cascade(conference, state).await?;
        self.announce(conference, state, &Event::Ended);
        self.metrics.conferences.dec();
        tracing::info!(
            conference = conference.id,
            reason = Exit::LABELS[exit as usize],
            "conference deleted"
        );
        Ok(())
    }

    /// Ends the conference whose room has panicked. It is not kept, since it might do so again at each start. In a
    /// cluster only its legs on this node end.
    pub(super) async fn end_failed(&self, id: &str, room: Address) -> Result<(), Error> {
        let conference = self.conference(id)?;
        let state = &mut *conference.lock().await?;
        if state.shards.iter().all(|shard| shard.address() != room) {
            return Ok(());
        }
        tracing::error!(
            conference = id,
            "a fault of the bridge's has ended the conference; please report the panic above"
        );
        self.metrics.conference_failures.inc();
        if self.cluster.is_some() {
            for shard in std::mem::take(&mut state.shards) {
                self.close_shard(shard).await?;
            }
            for leg in state.legs.keys().cloned().collect::<Vec<_>>() {
                self.forget(&conference, state, &leg, Exit::Error);
            }
            self.room_on(&conference, state, room.worker).await?;
            return self.cascade(&conference, state).await;
        }
        self.store.commit_later(Change::no_conference(id));
        self.end(&conference, state, Exit::Error).await
    }
}
