//! One conference, and the lock that orders the changes to it.

use std::sync::Arc;

use tokio::sync::{Mutex, MutexGuard, watch};
use trestle_conference::{DialIn, Settings};

use super::definition::Definition;
use crate::capacity::ConferencePlaces;
use crate::cascade::Cascade;
use crate::error::Error;
use crate::events::Listeners;
use crate::placement::Shards;
use crate::recording::Recording;
use crate::roster::Roster;
use crate::tokens::{Issued, TokenKeys};
use crate::waiting_room::WaitingRoom;

/// A conference as the API shows it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Summary {
    /// Its id.
    pub id: String,
    /// Its settings.
    pub settings: Settings,
    /// How many legs it has, on all nodes.
    pub legs: usize,
    /// How many of them have the role `audience`.
    pub audience: usize,
    /// The leg of the dominant speaker.
    pub speaker: Option<String>,
}

/// The parts of a conference that its lock guards.
pub(crate) struct ConferenceState {
    pub(crate) definition: Definition,
    pub(crate) roster: Roster,
    pub(crate) listeners: Listeners,
    pub(crate) waiting: WaitingRoom,
    pub(crate) places: ConferencePlaces,
    /// Empty until the conference is opened, and again once it has ended.
    pub(crate) shards: Shards,
    pub(crate) cascade: Cascade,
    pub(crate) recording: Recording,
}

impl ConferenceState {
    pub(crate) fn id(&self) -> &str {
        self.definition.id()
    }

    pub(crate) fn summary(&self) -> Summary {
        Summary {
            id: self.id().to_owned(),
            settings: self.definition.settings(),
            legs: self.roster.count(),
            audience: self.roster.audience_count(),
            speaker: self.roster.speaker(),
        }
    }
}

/// A handle to a conference, which may end while the handle is held.
#[non_exhaustive]
pub struct Conference {
    id: String,
    keys: Arc<TokenKeys>,
    dial_in: watch::Receiver<DialIn>,
    issued: Issued,
    /// Held while the workers and the store are told of a change, so that all three agree.
    state: Mutex<ConferenceState>,
}

impl Conference {
    pub(crate) fn new(definition: Definition, max_legs: u32) -> Arc<Self> {
        let (id, keys) = (definition.id().to_owned(), definition.keys().clone());
        let dial_in = definition.watch_dial_in();
        let state = ConferenceState {
            roster: Roster::new(),
            listeners: Listeners::default(),
            waiting: WaitingRoom::new(),
            places: ConferencePlaces::new(max_legs),
            shards: Shards::default(),
            recording: Recording::default(),
            cascade: Cascade::new(definition.incarnation().clone()),
            definition,
        };
        Arc::new(Self { id, keys, dial_in, issued: Issued::default(), state: Mutex::new(state) })
    }

    /// Its id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Which SIP calls it takes. Reading it holds up nothing that the conference is doing.
    pub fn dial_in(&self) -> DialIn {
        *self.dial_in.borrow()
    }

    /// Fails if it has ended.
    pub async fn summary(&self) -> Result<Summary, Error> {
        Ok(self.lock().await?.summary())
    }

    pub(crate) fn keys(&self) -> &TokenKeys {
        &self.keys
    }

    /// The records of the tokens that this node has made for it.
    pub(crate) fn issued(&self) -> &Issued {
        &self.issued
    }

    /// Fails if the conference has ended in the meantime.
    pub(crate) async fn lock(&self) -> Result<MutexGuard<'_, ConferenceState>, Error> {
        let state = Some(self.lock_unchecked().await).filter(|state| !state.shards.is_empty());
        state.ok_or_else(|| Error::no_conference(&self.id))
    }

    /// Also for a conference that is yet to be opened, or has ended.
    pub(crate) async fn lock_unchecked(&self) -> MutexGuard<'_, ConferenceState> {
        self.state.lock().await
    }
}
