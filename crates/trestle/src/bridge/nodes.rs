//! The nodes of a cluster, and which of them a participant goes to.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use super::events::Event;
use super::{Bridge, Error};
use crate::cluster::{self, Node};

/// Participants who are asked to move in one second, so that their handshakes do not all come at once.
const MOVES_AT_ONCE: usize = 200;

impl Bridge {
    /// This node as it now is.
    pub(crate) fn node(&self) -> Node {
        let (id, fingerprint) = cluster::names(self.identity.to_der().0);
        Node {
            id,
            fingerprint,
            version: env!("CARGO_PKG_VERSION").into(),
            url: self.url.clone(),
            trunk: self.cluster.as_ref().map(|cluster| cluster.address),
            legs: self.metrics.legs.get() as u32,
            max_legs: self.limits.max_legs,
            load: (self.metrics.load(self.workers.len()) * 1000.0).round() / 1000.0,
            overloaded: self.workers.iter().all(|worker| worker.is_overloaded()),
            draining: self.draining().is_some(),
        }
    }

    /// Where participants reach the nodes of its cluster.
    pub(crate) fn urls(&self) -> Vec<String> {
        let all = self.cluster.iter().flat_map(|cluster| {
            cluster.others().into_iter().map(|node| node.url).chain([self.url.clone()])
        });
        BTreeSet::from_iter(all).into_iter().collect()
    }

    /// The other nodes that can be reached, and are not full.
    fn open_nodes(&self) -> Vec<Node> {
        let Some(cluster) = &self.cluster else { return Vec::new() };
        cluster
            .others()
            .into_iter()
            .filter(|node| !node.is_full() && cluster.trunks.reaches(&node.id))
            .collect()
    }

    /// The nodes to try for a new participant, best first: those that have most of the conference, and then the least
    /// loaded. `None` is this one, which is always among them, so that a cluster that is full says why.
    pub(crate) async fn nodes_for(&self, conference: &str) -> Result<Vec<Option<String>>, Error> {
        let (conference, own, mut nodes) =
            (self.conference(conference)?, self.node(), self.open_nodes());
        let state = conference.lock().await?;
        let mut legs = HashMap::from([(&own.id, state.legs.len())]);
        state.remote.values().for_each(|remote| *legs.entry(&remote.node).or_default() += 1);
        nodes.insert(0, own.clone());
        nodes.sort_by_key(|node| {
            (
                node.is_full(),
                Reverse(legs.get(&node.id).copied().unwrap_or(0)),
                (node.load * 10.0) as u32,
                node.legs,
            )
        });
        Ok(nodes.into_iter().map(|node| (node.id != own.id).then_some(node.id)).collect())
    }

    /// While this node drains, asks its participants to join again, if they can and another node has room.
    pub(super) async fn move_participants(&self) {
        let online = self.cluster.as_ref().is_some_and(|cluster| cluster.check_online().is_ok());
        if self.draining().is_none() || !online {
            return;
        }
        let room: usize =
            self.open_nodes().iter().map(|node| (node.max_legs - node.legs) as usize).sum();
        let mut left = room.min(MOVES_AT_ONCE);
        for conference in self.all_conferences() {
            let state = &mut *conference.state.lock().await;
            for (leg, listener) in &mut state.listeners {
                let may_rejoin = state
                    .legs
                    .get(leg)
                    .and_then(|record| record.proof.as_ref())
                    .is_some_and(|proof| proof.can_join_again());
                if left > 0 && may_rejoin && listener.ask_once(Event::Move.publish(&conference.id))
                {
                    left -= 1;
                }
            }
        }
    }
}
