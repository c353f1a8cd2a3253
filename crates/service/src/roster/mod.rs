//! Who is in a conference: its legs on this node, those on other nodes, and the dominant speaker.

mod admission;
mod leg;
mod remote;
mod views;

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use serde_json::json;
use trestle_conference::events::Event as LegChange;

pub(crate) use admission::Admission;
pub use leg::Applicant;
pub(crate) use leg::Leg;
pub(crate) use remote::RemoteChanges;
pub(crate) use views::views;

use crate::clock::since_epoch;
use crate::cluster::{LegEntry, LegEvent};
use crate::error::Error;
use crate::events::Event;
use remote::RemoteLegs;

/// A leg in a list. Legs sort in the order of joining.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct ListedLeg {
    /// Its place in that order.
    pub order: u64,
    /// Its id.
    pub id: String,
    /// Its node, unless that is this one.
    pub node: Option<String>,
}

/// Which node has a leg.
#[derive(Debug)]
#[non_exhaustive]
pub enum LegLocation {
    /// This one.
    Here,
    /// The one with this id.
    On(String),
    /// None that this one knows of.
    Unknown,
}

struct Speaker {
    leg: String,
    since: Instant,
}

pub(crate) struct Roster {
    local: HashMap<String, Leg>,
    remote: RemoteLegs,
    last_order: u64,
    speaker: Option<Speaker>,
    /// When a leg last left, or else when the conference was opened.
    last_left: Instant,
}

impl Roster {
    pub(crate) fn new() -> Self {
        let (local, remote) = <_>::default();
        Self { local, remote, last_order: 0, speaker: None, last_left: Instant::now() }
    }

    pub(crate) fn leg(&self, id: &str) -> Result<&Leg, Error> {
        self.local.get(id).ok_or_else(|| Error::no_leg(id))
    }

    pub(crate) fn leg_mut(&mut self, id: &str) -> Result<&mut Leg, Error> {
        self.local.get_mut(id).ok_or_else(|| Error::no_leg(id))
    }

    /// Those on this node.
    pub(crate) fn legs(&self) -> impl Iterator<Item = &Leg> {
        self.local.values()
    }

    pub(crate) fn legs_mut(&mut self) -> impl Iterator<Item = &mut Leg> {
        self.local.values_mut()
    }

    /// The ids of the legs on this node that `which` picks.
    pub(crate) fn ids(&self, which: impl Fn(&Leg) -> bool) -> Vec<String> {
        self.legs().filter(|leg| which(leg)).map(|leg| leg.id().to_owned()).collect()
    }

    pub(crate) fn local_count(&self) -> usize {
        self.local.len()
    }

    /// How many legs each other node has.
    pub(crate) fn counts_by_node(&self) -> HashMap<&str, usize> {
        let mut counts = HashMap::new();
        self.remote.iter().for_each(|(_, leg)| *counts.entry(leg.node.as_str()).or_default() += 1);
        counts
    }

    /// On all nodes.
    pub(crate) fn count(&self) -> usize {
        self.local.len() + self.remote.len()
    }

    /// How long the conference has had no legs on any node.
    pub(crate) fn empty_for(&self) -> Option<Duration> {
        (self.count() == 0).then(|| self.last_left.elapsed())
    }

    /// The next place in the order of joining. Places are times, so that those of all nodes compare.
    pub(crate) fn next_order(&self) -> u64 {
        (self.last_order + 1).max(since_epoch().as_micros() as u64)
    }

    pub(crate) fn insert(&mut self, leg: Leg) {
        self.last_order = leg.order();
        self.local.insert(leg.id().to_owned(), leg);
    }

    pub(crate) fn remove(&mut self, id: &str) -> Option<Leg> {
        self.local.remove(id).inspect(|_| self.last_left = Instant::now())
    }

    pub(crate) fn locate(&self, id: &str) -> LegLocation {
        match self.remote.get(id) {
            _ if self.local.contains_key(id) => LegLocation::Here,
            Some(leg) => LegLocation::On(leg.node.clone()),
            None => LegLocation::Unknown,
        }
    }

    /// The leg of the dominant speaker, unless it has left.
    pub(crate) fn speaker(&self) -> Option<String> {
        let leg = &self.speaker.as_ref()?.leg;
        (!matches!(self.locate(leg), LegLocation::Unknown)).then(|| leg.clone())
    }

    /// In the order of joining. Those of other nodes are left out unless `everywhere`.
    pub(crate) fn list(&self, everywhere: bool) -> Vec<ListedLeg> {
        let listed = |order, id: &str, node| ListedLeg { order, id: id.to_owned(), node };
        let local = self.legs().map(|leg| listed(leg.order(), leg.id(), None));
        let remote = self.remote.iter().filter(|_| everywhere);
        let remote = remote.map(|(id, leg)| listed(leg.entry.order, id, Some(leg.node.clone())));
        let mut all: Vec<_> = local.chain(remote).collect();
        all.sort_unstable();
        all
    }

    /// The event with which the stream of `own` starts.
    pub(crate) fn snapshot_for(&self, own: &Leg) -> Event {
        let is_visible = |id: &str| own.sees_others() || id == own.id();
        let local = self.legs().filter(|leg| is_visible(leg.id()));
        let local = local.map(|leg| (leg.order(), json!(leg.member())));
        let remote = self.remote.iter().filter(|_| own.sees_others());
        let remote = remote.map(|(_, leg)| (leg.entry.order, leg.entry.member.clone()));
        let mut legs: Vec<_> = local.chain(remote).collect();
        legs.sort_by_key(|(order, _)| *order);
        Event::State {
            leg: own.id().to_owned(),
            legs: legs.into_iter().map(|(_, member)| member).collect(),
            slots: own.seats(),
            speaker: self.speaker().filter(|speaker| is_visible(speaker)),
        }
    }

    /// Records a change that a worker reports, other than leaving. Returns the events to publish.
    pub(crate) fn apply(&mut self, id: &str, change: LegChange) -> Vec<Event> {
        let Some(leg) = self.local.get_mut(id) else { return Vec::new() };
        match change {
            LegChange::Sources { sources, .. } => leg.set_sources(sources),
            LegChange::Slot { seat, .. } => vec![leg.set_seat(seat)],
            // Each shard reports its own speakers, so these can come out of order.
            LegChange::Speaker { source, at, .. }
                if self.speaker.as_ref().is_none_or(|speaker| speaker.since <= at) =>
            {
                self.speaker = Some(Speaker { leg: id.to_owned(), since: at });
                vec![Event::Speaker { leg: id.to_owned(), source }]
            }
            LegChange::Speaker { .. } | LegChange::Left { .. } => Vec::new(),
        }
    }

    /// Records an event of another node's leg. Returns whether listeners have yet to hear of it.
    pub(crate) fn apply_remote(&mut self, node: &str, event: &LegEvent) -> bool {
        let was_known = match &event.entry {
            Some(entry) => self.remote.insert(&event.leg, node, entry.clone()),
            None if event.is_left() => self
                .remote
                .remove(&event.leg)
                .inspect(|_| self.last_left = Instant::now())
                .is_some(),
            None => self.remote.get(&event.leg).is_some(),
        };
        // The list of that node's legs may have been read since the event was published.
        let is_new = match &*event.kind {
            "joined" => !was_known,
            "changed" => true,
            _ => was_known,
        };
        if is_new && event.kind == "speaker" {
            self.speaker = Some(Speaker { leg: event.leg.clone(), since: Instant::now() });
        }
        is_new
    }

    /// Takes the whole list of another node's legs.
    pub(crate) fn replace_remote(
        &mut self,
        node: &str,
        legs: BTreeMap<String, LegEntry>,
    ) -> RemoteChanges {
        let changes = self.remote.replace(node, legs);
        if !changes.lost.is_empty() {
            self.last_left = Instant::now();
        }
        changes
    }
}
