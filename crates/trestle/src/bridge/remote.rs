//! The legs that other nodes have.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use serde_json::json;
use trestle_conference::Exit;

use super::Bridge;
use super::conferences::{Conference, State};
use super::events::{Audience, Event, Published};
use super::legs::LegRecord;
use crate::cluster::{LegEntry, LegNews};

pub(super) struct RemoteLeg {
    pub(super) node: String,
    pub(super) entry: LegEntry,
}

/// Where a leg is.
pub(crate) enum Whereabouts {
    Here,
    On(String),
    Unknown,
}

impl LegRecord {
    pub(super) fn entry(&self, conference: &str) -> LegEntry {
        LegEntry {
            conference: conference.to_owned(),
            order: self.order,
            member: json!(self.member),
        }
    }
}

impl Bridge {
    pub(crate) async fn whereabouts(&self, conference: &str, leg: &str) -> Whereabouts {
        let Ok(conference) = self.conference(conference) else { return Whereabouts::Unknown };
        let state = conference.state.lock().await;
        match state.remote.get(leg) {
            _ if state.legs.contains_key(leg) => Whereabouts::Here,
            Some(remote) => Whereabouts::On(remote.node.clone()),
            None => Whereabouts::Unknown,
        }
    }

    /// This node's own, as the others are to know them.
    pub(crate) async fn leg_entries(&self) -> BTreeMap<String, LegEntry> {
        let mut all = BTreeMap::new();
        for conference in self.all_conferences() {
            let state = conference.state.lock().await;
            all.extend(
                state.legs.iter().map(|(id, record)| (id.clone(), record.entry(&conference.id))),
            );
        }
        all
    }

    pub(crate) async fn take_remote_news(&self, node: &str, news: LegNews) {
        let Ok(conference) = self.conference(&news.conference) else { return };
        let (state, LegNews { leg, kind, json, entry, .. }) =
            (&mut *conference.state.lock().await, news);
        let known = match entry {
            Some(entry) => state
                .remote
                .insert(leg.clone(), RemoteLeg { node: node.to_owned(), entry })
                .is_some(),
            None if kind == "left" => {
                state.remote.remove(&leg).inspect(|_| state.last_left = Instant::now()).is_some()
            }
            None => state.remote.contains_key(&leg),
        };
        // The list of that node's legs may have been read since it was published.
        if known == (kind == "joined") && kind != "changed" {
            return;
        }
        if kind == "speaker" {
            state.floor = Some((Instant::now(), leg.clone()));
        }
        let audience = if kind == "slot" { Audience::Admins } else { Audience::All(&leg) };
        let published = Arc::new(Published { kind, json });
        self.spread(state, audience, || published.clone());
    }

    /// Takes all the legs that a node has, and tells of how that differs from what was known.
    pub(crate) async fn take_remote_legs(&self, node: &str, legs: BTreeMap<String, LegEntry>) {
        let mut by_conference: BTreeMap<String, BTreeMap<_, _>> = BTreeMap::new();
        for (id, entry) in legs {
            by_conference.entry(entry.conference.clone()).or_default().insert(id, entry);
        }
        for conference in self.all_conferences() {
            let legs = by_conference.remove(&conference.id).unwrap_or_default();
            self.replace_remote(&conference, &mut *conference.state.lock().await, node, legs);
        }
    }

    fn replace_remote(
        &self,
        conference: &Conference,
        state: &mut State,
        node: &str,
        legs: BTreeMap<String, LegEntry>,
    ) {
        let lost: Vec<_> = state
            .remote
            .extract_if(|id, remote| remote.node == node && !legs.contains_key(id))
            .collect();
        for (leg, _) in lost {
            state.last_left = Instant::now();
            let left =
                Event::Left { leg: leg.clone(), reason: Exit::LABELS[Exit::NodeLost as usize] }
                    .publish(&conference.id);
            self.spread(state, Audience::All(&leg), || left.clone());
            // Every node sees this, and one posts it.
            let is_first = self.cluster.iter().all(|cluster| {
                cluster.others().iter().all(|other| other.id > cluster.id || other.id == node)
            });
            if is_first {
                self.webhooks.send(|| left.clone());
            }
        }
        for (leg, entry) in legs {
            let kind = match state.remote.get(&leg) {
                Some(known) if known.entry == entry => continue,
                Some(_) => "changed",
                None => "joined",
            };
            let mut event = entry.member.clone();
            event.as_object_mut().map(|event| event.shift_insert(0, "type".into(), kind.into()));
            self.spread(state, Audience::All(&leg), || {
                Published::of(event.clone(), &conference.id)
            });
            state.remote.insert(leg, RemoteLeg { node: node.to_owned(), entry });
        }
    }
}
