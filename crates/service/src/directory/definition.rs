//! The part of a conference that is stored, and shared between nodes.

use std::sync::Arc;

use tokio::sync::watch;
use trestle_conference::{DialIn, Settings};

use crate::cascade::Incarnation;
use crate::clock::since_epoch;
use crate::cluster::SharedConference;
use crate::error::Error;
use crate::random;
use crate::store::records::{self, Sanctions};
use crate::store::{Change, Store};
use crate::tokens::{Claims, Revocation, Standing, TokenKeys};

/// A conference's identity, settings and token keys.
pub(crate) struct Definition {
    incarnation: Incarnation,
    revision: u64,
    settings: Settings,
    /// That of `settings`, for those who must not wait for the conference's lock.
    dial_in: watch::Sender<DialIn>,
    keys: Arc<TokenKeys>,
    sanctions: Sanctions,
}

impl Definition {
    /// That of a new conference.
    pub(crate) fn new(id: String, settings: Settings) -> Self {
        let born = format!("{:014x}{}", since_epoch().as_micros(), random::hex::<4>());
        let keys = Arc::new(TokenKeys::new(TokenKeys::new_secret(), <_>::default()));
        let (incarnation, sanctions) = (Incarnation { id, born }, Sanctions::default());
        let dial_in = watch::Sender::new(settings.dial_in);
        Self { incarnation, revision: 0, settings, dial_in, keys, sanctions }
    }

    /// The settings that a record does not hold come from `defaults`.
    pub(crate) fn stored(id: String, stored: SharedConference, defaults: Settings) -> Self {
        let SharedConference { conference: record, revoked, sanctions } = stored;
        let settings = record.settings(defaults);
        Self {
            sanctions,
            revision: record.revision,
            settings,
            dial_in: watch::Sender::new(settings.dial_in),
            incarnation: Incarnation { id, born: record.born },
            keys: Arc::new(TokenKeys::new(record.token_key, revoked)),
        }
    }

    pub(crate) fn id(&self) -> &str {
        &self.incarnation.id
    }

    pub(crate) fn incarnation(&self) -> &Incarnation {
        &self.incarnation
    }

    pub(crate) fn settings(&self) -> Settings {
        self.settings
    }

    pub(super) fn watch_dial_in(&self) -> watch::Receiver<DialIn> {
        self.dial_in.subscribe()
    }

    pub(crate) fn keys(&self) -> &Arc<TokenKeys> {
        &self.keys
    }

    pub(crate) fn record(&self) -> records::Conference {
        let born = self.incarnation.born.clone();
        records::Conference::new(born, self.revision, self.keys.secret(), &self.settings)
    }

    pub(crate) fn shared(&self) -> SharedConference {
        let (revoked, sanctions) = (self.keys.revoked(), self.sanctions.clone());
        SharedConference { conference: self.record(), revoked, sanctions }
    }

    /// `None` if nothing has been decided about the person.
    pub(crate) fn standing(&self, person: Option<&str>) -> Option<Standing> {
        self.sanctions.people.standing(person?)
    }

    /// Changes the standing of a person who has a token with these claims. It holds even if it cannot be
    /// stored, since a full disk is no reason to let anyone stay.
    pub(crate) async fn decide(
        &mut self,
        person: &str,
        claims: &Claims,
        store: &Store,
        change: impl FnOnce(&mut Standing),
    ) {
        let now = since_epoch().as_micros() as u64;
        self.sanctions.people.decide(person, claims.expires_at, now, change);
        _ = store.commit([Change::sanctions(self.id(), &self.sanctions)]).await;
    }

    /// Takes the key, the revocations and the sanctions of another revision.
    pub(crate) fn take_sanctions(&mut self, shared: SharedConference) {
        self.keys.replace(shared.conference.token_key, shared.revoked);
        self.sanctions = shared.sanctions;
    }

    /// Takes the settings and the revision of `record`, but not its key.
    pub(crate) fn take_settings(&mut self, record: &records::Conference) {
        (self.settings, self.revision) = (record.settings(self.settings), record.revision);
        self.dial_in.send_replace(self.settings.dial_in);
    }

    /// Writes a new conference to the store.
    pub(crate) async fn insert(&self, store: &Store) -> Result<(), Error> {
        // One with this id may have ended while the store could not be written.
        let mut changes = Vec::from(Change::no_conference(self.id()));
        changes.push(Change::conference(self.id(), &self.record()));
        Ok(store.commit(changes).await?)
    }

    /// Stores a revocation, and then applies it.
    pub(crate) async fn revoke(
        &self,
        revocation: &Revocation<'_>,
        store: &Store,
    ) -> Result<(), Error> {
        revocation.check_space(self.keys.revoked_count())?;
        let changes = match revocation {
            Revocation::One(token) => vec![Change::revocation(self.id(), token)],
            Revocation::All { new_secret } => {
                let mut record = self.record();
                record.token_key.clone_from(new_secret);
                vec![Change::conference(self.id(), &record), Change::no_revocations(self.id())]
            }
        };
        store.commit(changes).await?;
        self.keys.revoke(revocation);
        Ok(())
    }
}
