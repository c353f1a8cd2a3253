//! Takes each event to those who are to hear of it: admins, participants, the webhook and other nodes.

use std::sync::Arc;

use crate::cluster::{Cluster, LegEvent};
use crate::events::{Admins, Event, Listeners, Published, Recipients};
use crate::roster::{Leg, Roster};
use crate::tokens::Role;
use crate::webhooks::Webhooks;

pub(crate) struct Publisher {
    admins: Admins,
    webhooks: Webhooks,
    cluster: Option<Arc<Cluster>>,
}

impl Publisher {
    pub(crate) fn new(backlog: usize, webhooks: Webhooks, cluster: Option<Arc<Cluster>>) -> Self {
        Self { admins: Admins::new(backlog), webhooks, cluster }
    }

    pub(crate) fn admins(&self) -> &Admins {
        &self.admins
    }

    /// Publishes that a conference has begun, ended or been locked. Every node of a cluster sees that, so there only
    /// the one that took the request posts it.
    pub(crate) fn publish(&self, conference: &str, event: &Event) {
        if self.cluster.is_none() {
            self.send_to_webhook(conference, event);
        }
        self.admins.send(conference, || event.publish(conference));
    }

    /// Publishes what has happened to a leg of this node. It is serialised only if somebody listens.
    pub(crate) fn publish_about(
        &self,
        leg: &Leg,
        conference: &str,
        participants: &mut Listeners,
        event: &Event,
    ) {
        let mut cached = None;
        let mut published = || cached.get_or_insert_with(|| event.publish(conference)).clone();
        let is_slot = matches!(event, Event::Slot(_) | Event::Encode { .. });
        if let Some(cluster) = self.cluster.as_ref().filter(|it| !is_slot || it.wants_slots()) {
            let changes_entry =
                matches!(event, Event::Joined(_) | Event::Changed(_) | Event::Speaker { .. });
            // A node of protocol 1 would pass the record of a call on to its participants.
            let shared =
                if cluster.is_mixed() { published().for_participants() } else { published() };
            let Published { kind, json, .. } = &*shared;
            cluster.publish(LegEvent {
                conference: conference.to_owned(),
                leg: leg.id().to_owned(),
                kind: kind.clone(),
                json: json.clone(),
                entry: changes_entry.then(|| leg.entry(conference).into()),
            });
        }
        self.webhooks.send(conference, &mut published);
        let recipients = match is_slot || matches!(event, Event::Reoffer { .. }) {
            true => Recipients::Only(leg.id()),
            false => Recipients::About(leg.id(), leg.presence()),
        };
        self.send_to_listeners(conference, participants, recipients, published);
    }

    /// Publishes what only admins, hosts and the webhook are to know.
    pub(crate) fn publish_to_hosts(
        &self,
        conference: &str,
        roster: &Roster,
        participants: &mut Listeners,
        event: &Event,
    ) {
        let published = event.publish(conference);
        self.send_to_nodes(conference, &published);
        self.webhooks.send(conference, || published.clone());
        self.send_to_hosts(conference, roster, participants, &published);
    }

    /// Tells the other nodes of something that is about no leg. One that does not know its kind ignores it.
    pub(crate) fn send_to_nodes(&self, conference: &str, event: &Published) {
        if let Some(cluster) = &self.cluster {
            let (conference, kind, json) =
                (conference.to_owned(), event.kind.clone(), event.json.clone());
            cluster.publish(LegEvent { conference, leg: String::new(), kind, json, entry: None });
        }
    }

    /// Tells only the admins and hosts that listen on this node.
    pub(crate) fn send_to_hosts(
        &self,
        conference: &str,
        roster: &Roster,
        participants: &mut Listeners,
        event: &Arc<Published>,
    ) {
        self.admins.send(conference, || event.clone());
        for host in roster.listed().filter(|leg| leg.member().role == Role::Host) {
            participants.send(Recipients::Only(host.id()), || event.clone());
        }
    }

    /// Tells only the admins and participants that listen on this node.
    pub(crate) fn send_to_listeners(
        &self,
        conference: &str,
        participants: &mut Listeners,
        recipients: Recipients<'_>,
        mut event: impl FnMut() -> Arc<Published>,
    ) {
        self.admins.send(conference, &mut event);
        participants.send(recipients, event);
    }

    pub(crate) fn send_to_webhook(&self, conference: &str, event: &Event) {
        self.webhooks.send(conference, || event.publish(conference));
    }

    /// Gives the webhook a moment for the events that still wait.
    pub(crate) async fn finish(&self) {
        self.webhooks.finish().await;
    }
}
