//! Creates, changes and deletes conferences.

use std::collections::HashMap;
use std::sync::Arc;

use dashmap::Entry;
use tokio::sync::{Mutex, MutexGuard};
use trestle_conference::{Exit, Settings};

use super::events::{Event, Listener};
use super::legs::LegRecord;
use super::{Bridge, Error, tokens};
use crate::worker::{Handle, RoomKey};

pub(crate) struct Conference {
    pub(crate) id: String,
    pub(super) worker: usize,
    pub(super) token_key: aws_lc_rs::hmac::Key,
    /// Held while the worker is told of a change, so that the two never disagree.
    pub(super) state: Mutex<State>,
}

pub(super) struct State {
    /// `None` once the conference is deleted.
    room: Option<RoomKey>,
    settings: Settings,
    pub(super) legs: HashMap<String, LegRecord>,
    /// The event streams of participants, by leg.
    pub(super) listeners: HashMap<String, Listener>,
    /// How many legs have ever joined, which orders them.
    pub(super) joins: u64,
}

/// A conference as the API shows it.
pub(crate) struct Summary {
    pub(crate) id: String,
    pub(crate) settings: Settings,
    pub(crate) legs: usize,
}

impl State {
    pub(super) fn leg(&self, id: &str) -> Result<&LegRecord, Error> {
        self.legs.get(id).ok_or_else(|| Error::NoLeg(id.to_owned()))
    }

    pub(super) fn leg_mut(&mut self, id: &str) -> Result<&mut LegRecord, Error> {
        self.legs.get_mut(id).ok_or_else(|| Error::NoLeg(id.to_owned()))
    }

    /// The legs in the order in which they joined.
    pub(super) fn in_order(&self) -> Vec<&LegRecord> {
        let mut legs: Vec<_> = self.legs.values().collect();
        legs.sort_unstable_by_key(|record| record.order);
        legs
    }
}

impl Conference {
    /// The state and the worker's key, unless the conference was deleted in the meantime.
    pub(super) async fn lock(&self) -> Result<(MutexGuard<'_, State>, RoomKey), Error> {
        let state = self.state.lock().await;
        let room = state.room.ok_or_else(|| Error::NoConference(self.id.clone()))?;
        Ok((state, room))
    }

    pub(crate) async fn summary(&self) -> Result<Summary, Error> {
        let (state, _) = self.lock().await?;
        Ok(Summary { id: self.id.clone(), settings: state.settings, legs: state.legs.len() })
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

    pub(super) fn worker_of(&self, conference: &Conference) -> &Handle {
        &self.workers[conference.worker]
    }

    /// Places a new conference on the worker that has least.
    pub(crate) async fn create_conference(
        &self,
        id: String,
        choose: impl FnOnce(&mut Settings),
    ) -> Result<Summary, Error> {
        let mut settings = self.defaults;
        choose(&mut settings);
        let worker = (0..self.workers.len()).min_by_key(|i| self.workers[*i].weight()).unwrap_or(0);
        let state = State {
            room: None,
            settings,
            legs: HashMap::new(),
            listeners: HashMap::new(),
            joins: 0,
        };
        let conference = Arc::new(Conference {
            id: id.clone(),
            worker,
            token_key: tokens::new_key(),
            state: Mutex::new(state),
        });
        let mut state = conference.state.lock().await;
        match self.conferences.entry(id.clone()) {
            Entry::Occupied(_) => return Err(Error::Exists(id)),
            Entry::Vacant(entry) => drop(entry.insert(conference.clone())),
        }
        self.workers[worker].add_weight();
        self.metrics.conferences.inc();
        tracing::info!(conference = id, worker, "conference created");
        let room_id = id.clone();
        state.room =
            Some(self.workers[worker].call(move |w| w.open_room(room_id, settings)).await?);
        self.announce(&conference, &mut state, &Event::Created);
        Ok(Summary { id, settings, legs: 0 })
    }

    pub(crate) async fn configure(
        &self,
        id: &str,
        change: impl FnOnce(&mut Settings),
    ) -> Result<Summary, Error> {
        let conference = self.conference(id)?;
        let (mut state, room) = conference.lock().await?;
        change(&mut state.settings);
        let settings = state.settings;
        let worker = self.worker_of(&conference);
        worker
            .call(move |w| w.with(room, |conference, io| conference.configure(settings, io)))
            .await?;
        Ok(Summary { id: id.to_owned(), settings, legs: state.legs.len() })
    }

    pub(crate) async fn delete_conference(&self, id: &str, exit: Exit) -> Result<(), Error> {
        let conference = self.conference(id)?;
        let (mut state, room) = conference.lock().await?;
        state.room = None;
        self.conferences.remove(id);
        let worker = self.worker_of(&conference);
        worker.call(move |w| w.close_room(room)).await?;
        for leg in state.legs.keys().cloned().collect::<Vec<_>>() {
            self.forget(&conference, &mut state, &leg, exit);
        }
        self.announce(&conference, &mut state, &Event::Ended);
        worker.remove_weight();
        self.metrics.conferences.dec();
        tracing::info!(conference = id, "conference deleted");
        Ok(())
    }
}
