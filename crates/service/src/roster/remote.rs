//! The legs of a conference that other nodes have.

use std::collections::{BTreeMap, HashMap};

use serde_json::Value;

use crate::cluster::LegEntry;

pub(super) struct RemoteLeg {
    pub(super) node: String,
    pub(super) entry: LegEntry,
}

/// How a node's list of legs differs from what was known.
pub(crate) struct RemoteChanges {
    /// The ids of the legs that are gone.
    pub(crate) lost: Vec<String>,
    /// The `joined` or `changed` event of each leg that is new or differs, by its id.
    pub(crate) events: BTreeMap<String, Value>,
}

#[derive(Default)]
pub(super) struct RemoteLegs(HashMap<String, RemoteLeg>);

impl RemoteLegs {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn get(&self, id: &str) -> Option<&RemoteLeg> {
        self.0.get(id)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&String, &RemoteLeg)> {
        self.0.iter()
    }

    /// Returns whether the leg was known.
    pub(super) fn insert(&mut self, id: &str, node: &str, entry: LegEntry) -> bool {
        self.0.insert(id.to_owned(), RemoteLeg { node: node.to_owned(), entry }).is_some()
    }

    pub(super) fn remove(&mut self, id: &str) -> Option<RemoteLeg> {
        self.0.remove(id)
    }

    pub(super) fn replace(
        &mut self,
        node: &str,
        legs: BTreeMap<String, LegEntry>,
    ) -> RemoteChanges {
        let lost = self.0.extract_if(|id, leg| leg.node == node && !legs.contains_key(id));
        let (lost, mut events) = (lost.map(|(id, _)| id).collect(), BTreeMap::new());
        for (id, entry) in legs {
            let kind = match self.get(&id) {
                Some(known) if known.entry == entry => continue,
                Some(_) => "changed",
                None => "joined",
            };
            let mut event = entry.member.clone();
            if let Some(fields) = event.as_object_mut() {
                fields.shift_insert(0, "type".into(), kind.into());
            }
            self.insert(&id, node, entry);
            events.insert(id, event);
        }
        RemoteChanges { lost, events }
    }
}
