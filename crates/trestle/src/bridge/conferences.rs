//! Creates, changes and deletes conferences.

use std::collections::HashMap;
use std::sync::{Arc, RwLock};
use std::time::Instant;

use dashmap::Entry;
use tokio::sync::{Mutex, MutexGuard};
use trestle_conference::{Address, Exit, Settings};

use super::events::{Event, Listener};
use super::legs::LegRecord;
use super::placement::Shard;
use super::tokens::Keys;
use super::{Bridge, Error};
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
    /// How many legs have ever joined, which orders them.
    pub(super) joins: u64,
    /// Since when which leg has been the dominant speaker.
    pub(super) floor: Option<(Instant, String)>,
    /// When a leg last left, or else when it was opened.
    pub(super) last_left: Instant,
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
        self.floor.as_ref().map(|(_, leg)| leg).filter(|leg| self.legs.contains_key(*leg)).cloned()
    }

    fn summary(&self, id: &str) -> Summary {
        Summary {
            id: id.to_owned(),
            settings: self.settings,
            legs: self.legs.len(),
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

    /// The legs in the order in which they joined.
    pub(super) fn in_order(&self) -> Vec<&LegRecord> {
        let mut legs: Vec<_> = self.legs.values().collect();
        legs.sort_unstable_by_key(|record| record.order);
        legs
    }
}

impl Conference {
    pub(super) fn new(id: String, keys: Keys, settings: Settings) -> Arc<Self> {
        let state = State {
            shards: Vec::new(),
            settings,
            legs: HashMap::new(),
            listeners: HashMap::new(),
            joins: 0,
            floor: None,
            last_left: Instant::now(),
        };
        Arc::new(Self { id, keys: RwLock::new(keys), state: Mutex::new(state) })
    }

    /// What stores it with these settings.
    fn record(&self, settings: &Settings) -> Change {
        Change::conference(
            &self.id,
            &records::Conference::new(self.keys().secret.clone(), settings),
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
        let conference = Conference::new(id.clone(), Keys::new(), settings);
        let mut state = conference.state.lock().await;
        match self.conferences.entry(id.clone()) {
            Entry::Occupied(_) => return Err(Error::Exists(id)),
            Entry::Vacant(entry) => drop(entry.insert(conference.clone())),
        }
        // One of this id may have ended while the store could not be written.
        let changes = Change::no_conference(&id).into_iter().chain([conference.record(&settings)]);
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
        change: impl FnOnce(&mut Settings),
    ) -> Result<Summary, Error> {
        let conference = self.conference(id)?;
        let mut state = conference.lock().await?;
        let mut settings = state.settings;
        change(&mut settings);
        self.store.commit([conference.record(&settings)]).await?;
        state.settings = settings;
        for &Shard { worker, room, .. } in &state.shards {
            self.workers[worker]
                .call(move |w| w.with(room, |c, io| c.configure(settings, io)))
                .await?;
        }
        Ok(state.summary(id))
    }

    pub(crate) async fn delete_conference(&self, id: &str, exit: Exit) -> Result<(), Error> {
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
        self.announce(conference, state, &Event::Ended);
        self.metrics.conferences.dec();
        tracing::info!(
            conference = conference.id,
            reason = Exit::LABELS[exit as usize],
            "conference deleted"
        );
        Ok(())
    }

    /// Ends the conference whose room has panicked. It is not kept, since it might do so again at each start.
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
        self.store.commit_later(Change::no_conference(id));
        self.end(&conference, state, Exit::Error).await
    }
}
