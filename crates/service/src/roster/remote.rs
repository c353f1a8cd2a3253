//! The legs of a conference that other nodes have. They are known only while this node follows it.

use std::collections::{BTreeMap, HashMap};

use serde_json::Value;

use super::counts::Counts;
use crate::cluster::{LegEntry, RemoteLeg};
use crate::events::Presence;

/// How a node's list of legs differs from what was known.
pub(crate) struct RemoteChanges {
    /// The legs that are gone, by id.
    pub(crate) lost: Vec<(String, Presence)>,
    /// The `joined` or `changed` event of each leg that is new or differs, by its id.
    pub(crate) events: BTreeMap<String, (Value, Presence)>,
}

#[derive(Default)]
pub(super) struct RemoteLegs {
    listed: HashMap<String, RemoteLeg>,
    /// Apart, so that listing the others takes no longer for it.
    audience: HashMap<String, RemoteLeg>,
    by_node: Counts,
    by_token: Counts,
}

impl RemoteLegs {
    pub(super) fn len(&self) -> usize {
        self.listed.len() + self.audience.len()
    }

    pub(super) fn audience_len(&self) -> usize {
        self.audience.len()
    }

    pub(super) fn on_node(&self, node: &str) -> usize {
        self.by_node.get(node)
    }

    pub(super) fn of_token(&self, token: &str) -> usize {
        self.by_token.get(token)
    }

    pub(super) fn get(&self, id: &str) -> Option<&RemoteLeg> {
        self.listed.get(id).or_else(|| self.audience.get(id))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&String, &RemoteLeg)> {
        self.listed.iter().chain(&self.audience)
    }

    pub(super) fn listed(&self) -> impl Iterator<Item = &LegEntry> {
        self.listed.values().map(|leg| &leg.entry)
    }

    /// Returns whether the leg was known.
    pub(super) fn insert(&mut self, id: &str, leg: RemoteLeg) -> bool {
        let was_known = self.remove(id).is_some();
        self.by_node.add(Some(&leg.node));
        self.by_token.add(leg.entry.token.as_deref());
        let is_audience = leg.entry.presence == Presence::Audience;
        if is_audience { &mut self.audience } else { &mut self.listed }.insert(id.to_owned(), leg);
        was_known
    }

    pub(super) fn remove(&mut self, id: &str) -> Option<RemoteLeg> {
        let leg = self.listed.remove(id).or_else(|| self.audience.remove(id))?;
        self.by_node.remove(Some(&leg.node));
        self.by_token.remove(leg.entry.token.as_deref());
        Some(leg)
    }

    pub(super) fn replace(
        &mut self,
        node: &str,
        legs: BTreeMap<String, LegEntry>,
    ) -> RemoteChanges {
        let lost = self.iter().filter(|(id, leg)| leg.node == node && !legs.contains_key(*id));
        let lost = Vec::from_iter(lost.map(|(id, leg)| (id.clone(), leg.entry.presence)));
        lost.iter().for_each(|(id, _)| _ = self.remove(id));
        let mut events = BTreeMap::new();
        for (id, entry) in legs {
            let kind = match self.get(&id) {
                Some(known) if known.entry.member == entry.member => continue,
                Some(_) => "changed",
                None => "joined",
            };
            let (mut event, presence) = (entry.member.clone(), entry.presence);
            if let Some(fields) = event.as_object_mut() {
                fields.shift_insert(0, "type".into(), kind.into());
            }
            self.insert(&id, RemoteLeg { node: node.to_owned(), entry });
            events.insert(id, (event, presence));
        }
        RemoteChanges { lost, events }
    }
}
