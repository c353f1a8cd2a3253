//! The conferences that this node knows of, by id.

mod conference;
mod definition;

use std::sync::Arc;

use dashmap::{DashMap, Entry};

pub(crate) use conference::ConferenceState;
pub use conference::{Conference, Summary};
pub(crate) use definition::Definition;

use crate::error::Error;

pub(crate) struct Directory {
    conferences: DashMap<String, Arc<Conference>>,
    max_conferences: usize,
}

impl Directory {
    pub(crate) fn new(max_conferences: usize) -> Self {
        Self { conferences: DashMap::new(), max_conferences }
    }

    pub(crate) fn get(&self, id: &str) -> Result<Arc<Conference>, Error> {
        self.conferences.get(id).map(|entry| entry.clone()).ok_or_else(|| Error::no_conference(id))
    }

    pub(crate) fn count(&self) -> usize {
        self.conferences.len()
    }

    /// In order of id.
    pub(crate) fn all(&self) -> Vec<Arc<Conference>> {
        let mut all: Vec<_> = self.conferences.iter().map(|entry| entry.clone()).collect();
        all.sort_by(|a, b| a.id().cmp(b.id()));
        all
    }

    /// Fails if `id` is new, and one too many.
    pub(crate) fn check_space(&self, id: &str) -> Result<(), Error> {
        let most = self.max_conferences;
        if self.conferences.len() >= most && !self.conferences.contains_key(id) {
            return Err(Error::Exhausted(format!("the bridge has its max_conferences of {most}")));
        }
        Ok(())
    }

    /// Fails if the id is taken.
    pub(crate) fn insert_new(&self, conference: &Arc<Conference>) -> Result<(), Error> {
        match self.conferences.entry(conference.id().to_owned()) {
            Entry::Occupied(entry) => return Err(Error::Exists(entry.into_key())),
            Entry::Vacant(entry) => entry.insert(conference.clone()),
        };
        Ok(())
    }

    pub(crate) fn insert(&self, conference: &Arc<Conference>) {
        self.conferences.insert(conference.id().to_owned(), conference.clone());
    }

    pub(crate) fn remove(&self, id: &str) {
        self.conferences.remove(id);
    }
}
