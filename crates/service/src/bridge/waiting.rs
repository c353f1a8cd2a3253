//! A locked conference: who has to wait, and what hosts decide about them.

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::mpsc;

use super::Bridge;
use crate::directory::ConferenceState;
use crate::error::Error;
use crate::events::{Event, Newcomer, Published, Recipients, WaitingState};
use crate::roster::Applicant;
use crate::waiting_room::{News, Verdict};

impl Bridge {
    /// Has the bearer of a token wait for a host. Its events end with a ticket, if it is admitted. They end
    /// without a verdict if it is to try its join again.
    pub async fn wait(
        &self,
        conference: &str,
        applicant: Applicant,
    ) -> Result<mpsc::Receiver<Arc<Published>>, Error> {
        let (found, (sender, events)) = (self.conference(conference)?, mpsc::channel(2));
        let state = &mut *found.lock().await?;
        let is_locked = state.definition.settings().house_rules.locked;
        let Some(claims) = applicant.claims().filter(|_| is_locked) else { return Ok(events) };
        let ticket = found.keys().ticket(claims, None).to_string();
        let ((newcomer, verdict), conference) =
            (self.enter_waiting_room(state, &applicant)?, conference.to_owned());
        _ = sender.try_send(
            Event::Waiting { newcomer, state: WaitingState::Waiting }.publish(&conference),
        );
        tokio::spawn(async move {
            let event = tokio::select! {
                () = sender.closed() => return,
                verdict = verdict => match verdict {
                    Ok(true) => Event::Admitted { ticket },
                    Ok(false) => Event::Declined,
                    Err(_) => return,
                },
            };
            _ = sender.try_send(event.publish(&conference));
        });
        Ok(events)
    }

    pub(super) fn enter_waiting_room(
        &self,
        state: &mut ConferenceState,
        applicant: &Applicant,
    ) -> Result<(Newcomer, Verdict), Error> {
        let [_, token, address] = applicant.holder(state.id());
        // Apart from the limits of those who are in, who may have the same token.
        let (by_address, by_token) =
            (format!("waiting {token} {address}"), format!("waiting {token}"));
        let too_often = |_| Error::Limited("too many are arriving at once; try again".into());
        state.roster.limit_changes(Some(&by_address), &by_token).map_err(too_often)?;
        let (name, proof) = (applicant.name.clone(), applicant.proof().cloned());
        let (newcomer, verdict) = state.waiting.enter(name, proof, vec![token, address])?;
        self.publish_waiting(state, [(newcomer.clone(), WaitingState::Waiting)]);
        Ok((newcomer, verdict))
    }

    /// Those who wait on this node.
    pub async fn waiting(&self, conference: &str) -> Result<Vec<Newcomer>, Error> {
        Ok(self.conference(conference)?.lock().await?.waiting.local())
    }

    /// Admits or declines a newcomer. Returns whether it waited on this node.
    pub async fn decide_on(
        &self,
        conference: &str,
        newcomer: &str,
        admit: bool,
    ) -> Result<bool, Error> {
        let found = self.conference(conference)?;
        let state = &mut *found.lock().await?;
        // Without Redis it could not join, and a SIP caller would be hung up on.
        self.cluster().filter(|_| admit).map_or(Ok(()), |cluster| cluster.check_online())?;
        let Some(news) = state.waiting.decide(newcomer, admit) else { return Ok(false) };
        self.publish_waiting(state, [news]);
        Ok(true)
    }

    fn publish_waiting(&self, state: &mut ConferenceState, news: impl IntoIterator<Item = News>) {
        let ConferenceState { definition, roster, listeners, .. } = state;
        for (newcomer, state) in news {
            let event = Event::Waiting { newcomer, state };
            self.publisher.publish_to_hosts(definition.id(), roster, listeners, &event);
        }
    }

    /// Every node does this for itself.
    pub(super) fn on_lock_change(&self, state: &mut ConferenceState) {
        let (conference, locked) =
            (state.definition.id(), state.definition.settings().house_rules.locked);
        let event = Event::Lock { locked };
        self.publisher.publish(conference, &event);
        state.listeners.send(Recipients::subscribers(false), || event.publish(conference));
        if !locked {
            let admitted = state.waiting.unlock();
            self.publish_waiting(state, admitted);
        }
    }

    /// Takes the `waiting` event of another node.
    pub(super) fn on_remote_waiting(&self, state: &mut ConferenceState, event: &Arc<Published>) {
        #[derive(serde::Deserialize)]
        struct Said {
            #[serde(flatten)]
            newcomer: Newcomer,
            state: WaitingState,
        }
        let ConferenceState { definition, roster, listeners, waiting, .. } = state;
        let said = serde_json::from_str::<Said>(&event.json);
        if said.is_ok_and(|said| waiting.hear((said.newcomer, said.state), Instant::now())) {
            self.publisher.send_to_hosts(definition.id(), roster, listeners, event);
        }
    }

    pub(super) fn review_waiting_room(&self, state: &mut ConferenceState) {
        let (keys, conference) = (state.definition.keys(), state.definition.id());
        let is_valid =
            |token: &str| keys.verify(token).and_then(|claims| claims.check(conference)).is_ok();
        let (gone, now) = (state.waiting.take_gone(is_valid), Instant::now());
        if !state.waiting.is_empty() {
            state.roster.note_occupied();
        }
        self.publish_waiting(state, gone);
        let ConferenceState { definition, roster, listeners, waiting, .. } = state;
        let encode =
            |(newcomer, state)| Event::Waiting { newcomer, state }.publish(definition.id());
        for lost in waiting.take_lost(now) {
            self.publisher.send_to_hosts(definition.id(), roster, listeners, &encode(lost));
        }
        for newcomer in waiting.take_repeats(now) {
            self.publisher
                .send_to_nodes(definition.id(), &encode((newcomer, WaitingState::Waiting)));
        }
    }
}
