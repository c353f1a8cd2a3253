//! Conferences in a cluster. A change is made in Redis, and then each node brings its copy in line.

use std::collections::BTreeMap;

use trestle_conference::Exit;

use super::conferences::{Conference, State};
use super::events::Event;
use super::tokens::Keys;
use super::{Bridge, Error};
use crate::cluster::{Cluster, Shared};
use crate::store::Change;

impl Conference {
    pub(super) fn shared(&self, state: &State) -> Shared {
        Shared {
            conference: self.record(state),
            revoked: self.keys().revoked.iter().cloned().collect(),
        }
    }
}

impl Bridge {
    pub(super) async fn create_shared(
        &self,
        cluster: &Cluster,
        id: &str,
        new: Shared,
    ) -> Result<(), Error> {
        cluster
            .amend(id, |old| {
                old.map_or_else(|| Ok(Some(new.clone())), |_| Err(Error::Exists(id.to_owned())))
            })
            .await?;
        self.webhooks.send(|| Event::Created.publish(id));
        Ok(())
    }

    pub(super) async fn change_shared(
        &self,
        cluster: &Cluster,
        id: &str,
        change: impl Fn(&mut Shared) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let revise = |old: Option<Shared>| {
            let mut shared = old.ok_or_else(|| Error::NoConference(id.to_owned()))?;
            shared.conference.revision += 1;
            change(&mut shared).map(|()| Some(shared))
        };
        cluster.amend(id, revise).await
    }

    /// With `born`, only if it is still that one.
    pub(super) async fn delete_shared(
        &self,
        cluster: &Cluster,
        id: &str,
        born: Option<&str>,
    ) -> Result<(), Error> {
        let is_meant = |old: &Shared| born.is_none_or(|born| born == old.conference.born);
        cluster
            .amend(id, |old| {
                old.filter(is_meant).map(|_| None).ok_or_else(|| Error::NoConference(id.to_owned()))
            })
            .await?;
        self.webhooks.send(|| Event::Ended.publish(id));
        Ok(())
    }

    pub(crate) async fn birth_of(&self, id: &str) -> Option<String> {
        Some(self.conference(id).ok()?.lock().await.ok()?.born.clone())
    }

    pub(crate) async fn shared_conferences(&self) -> BTreeMap<String, Shared> {
        let mut all = BTreeMap::new();
        for conference in self.all_conferences() {
            all.extend(
                conference
                    .lock()
                    .await
                    .ok()
                    .map(|state| (conference.id.clone(), conference.shared(&state))),
            );
        }
        all
    }

    /// Makes this node's copy of a conference what Redis has.
    pub(crate) async fn take_shared(&self, id: &str, shared: Option<Shared>) -> Result<(), Error> {
        if let Ok(conference) = self.conference(id)
            && let Ok(mut state) = conference.lock().await
        {
            match &shared {
                Some(shared) if shared.conference.born == state.born => {
                    return self.revise(&conference, &mut state, shared).await;
                }
                _ => {
                    self.store.commit_later(Change::no_conference(id));
                    self.end(&conference, &mut state, Exit::Deleted).await?;
                }
            }
        }
        let Some(shared) = shared else { return Ok(()) };
        let keys = Keys::stored(
            shared.conference.token_key.clone(),
            shared.revoked.iter().cloned().collect(),
        );
        let conference = Conference::of(id.to_owned(), keys, &shared.conference, self.defaults);
        let state = &mut *conference.state.lock().await;
        self.conferences.insert(id.to_owned(), conference.clone());
        self.keep_copy(id, &shared);
        self.open(&conference, state).await?;
        self.announce(&conference, state, &Event::Created);
        Ok(())
    }

    async fn revise(
        &self,
        conference: &Conference,
        state: &mut State,
        shared: &Shared,
    ) -> Result<(), Error> {
        let own = conference.shared(state);
        if (&own.conference, &own.revoked) == (&shared.conference, &shared.revoked) {
            return Ok(());
        }
        self.keep_copy(&conference.id, shared);
        state.revision = shared.conference.revision;
        self.put_in_force(state, shared.conference.settings(self.defaults)).await?;
        let keys = Keys::stored(
            shared.conference.token_key.clone(),
            shared.revoked.iter().cloned().collect(),
        );
        conference.change_keys(|own| *own = keys);
        self.turn_out(conference, state).await
    }

    /// So that the node can start while Redis is away, and give the conference back to one that has lost it.
    fn keep_copy(&self, id: &str, shared: &Shared) {
        let revocations = shared.revoked.iter().map(|token| Change::revocation(id, token));
        let changes = [Change::conference(id, &shared.conference), Change::no_revocations(id)];
        self.store.commit_later(Vec::from_iter(changes.into_iter().chain(revocations)));
    }
}
