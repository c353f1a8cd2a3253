//! Takes each event to those who are to hear of it: admins, participants, the webhook and other nodes.

use std::sync::Arc;

use tokio::sync::broadcast;

use crate::cluster::{Cluster, LegEvent};
use crate::directory::ConferenceState;
use crate::events::{Audience, Event, Listeners, Published};
use crate::webhooks::Webhooks;

pub(crate) struct Publisher {
    admins: broadcast::Sender<Arc<Published>>,
    webhooks: Webhooks,
    cluster: Option<Arc<Cluster>>,
}

impl Publisher {
    pub(crate) fn new(backlog: usize, webhooks: Webhooks, cluster: Option<Arc<Cluster>>) -> Self {
        Self { admins: broadcast::Sender::new(backlog), webhooks, cluster }
    }

    pub(crate) fn subscribe(&self) -> broadcast::Receiver<Arc<Published>> {
        self.admins.subscribe()
    }

    /// Publishes what has happened on this node. It is serialised only if somebody listens.
    pub(crate) fn publish(&self, state: &mut ConferenceState, event: &Event) {
        let (conference, audience) = (state.definition.id(), event.audience());
        let mut cached = None;
        let mut published = || cached.get_or_insert_with(|| event.publish(conference)).clone();
        match (&self.cluster, audience) {
            // Every node sees a conference come and go. Only the one that took the request posts it.
            (Some(_), Audience::Admins) => {}
            (Some(cluster), Audience::Only(leg) | Audience::All(leg)) => {
                let changes_entry = matches!(event, Event::Joined(_) | Event::Changed(_));
                let changed = state.roster.leg(leg).ok().filter(|_| changes_entry);
                let Published { kind, json } = &*published();
                cluster.publish(LegEvent {
                    conference: conference.to_owned(),
                    leg: leg.to_owned(),
                    kind: kind.clone(),
                    json: json.clone(),
                    entry: changed.map(|leg| leg.entry(conference)),
                });
                self.webhooks.send(conference, &mut published);
            }
            (None, _) => self.webhooks.send(conference, &mut published),
        }
        self.send_to_listeners(&mut state.listeners, audience, published);
    }

    /// Tells only the admins and participants that listen on this node.
    pub(crate) fn send_to_listeners(
        &self,
        participants: &mut Listeners,
        audience: Audience<'_>,
        mut event: impl FnMut() -> Arc<Published>,
    ) {
        if self.admins.receiver_count() > 0 {
            _ = self.admins.send(event());
        }
        participants.send(audience, event);
    }

    pub(crate) fn send_to_webhook(&self, conference: &str, event: &Event) {
        self.webhooks.send(conference, || event.publish(conference));
    }

    /// Gives the webhook a moment for the events that still wait.
    pub(crate) async fn finish(&self) {
        self.webhooks.finish().await;
    }
}
