//! Who is in a conference: its legs on this node, those on other nodes, and the dominant speaker.

mod admission;
mod applicant;
mod change_limit;
mod counts;
mod leg;
pub(crate) mod mute;
mod remote;
mod views;

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use serde_json::value::to_raw_value;
use serde_json::{Value, json};
use trestle_conference::Settings;
use trestle_conference::events::Event as LegChange;
use trestle_conference::negotiate::Receivers;

pub(crate) use admission::Admission;
pub use applicant::Applicant;
pub(crate) use leg::Leg;
pub use mute::Mute;
pub(crate) use remote::RemoteChanges;
pub(crate) use views::read_all;

use crate::clock::since_epoch;
use crate::cluster::{LegEntry, LegEvent, RemoteLeg};
use crate::error::Error;
use crate::events::{Event, Newcomer, Presence};
use crate::tokens::Claims;
use change_limit::ChangeLimits;
use counts::Counts;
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
    /// The ids of those that are not in the audience.
    listed: HashSet<String>,
    by_token: Counts,
    changes: ChangeLimits,
    chat: ChangeLimits,
    all_chat: ChangeLimits,
    remote: RemoteLegs,
    last_order: u64,
    speaker: Option<Speaker>,
    /// When a leg was last known to be there, or else when the conference was opened.
    last_left: Instant,
}

impl Roster {
    pub(crate) fn new() -> Self {
        let (local, listed, by_token, remote) = <_>::default();
        let (changes, chat) = (ChangeLimits::of_changes(), ChangeLimits::of_chat());
        let last_left = Instant::now();
        Self {
            local,
            listed,
            by_token,
            changes,
            chat,
            all_chat: ChangeLimits::of_all_chat(),
            remote,
            last_order: 0,
            speaker: None,
            last_left,
        }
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

    /// The same without the audience.
    pub(crate) fn listed(&self) -> impl Iterator<Item = &Leg> {
        self.listed.iter().map(|id| &self.local[id])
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

    /// How many legs another node has.
    pub(crate) fn count_on(&self, node: &str) -> usize {
        self.remote.on_node(node)
    }

    /// On all nodes.
    pub(crate) fn audience_count(&self) -> usize {
        self.local.len() - self.listed.len() + self.remote.audience_len()
    }

    /// On all nodes.
    pub(crate) fn count_of_token(&self, token: &str) -> usize {
        self.by_token.get(token) + self.remote.of_token(token)
    }

    /// Fails unless a token has room for a leg of `person`, whose other legs that one replaces.
    pub(crate) fn check_max_legs(
        &self,
        claims: &Claims,
        person: Option<&str>,
    ) -> Result<(), Error> {
        let Some(most) = claims.max_legs.map(|most| most.get() as usize) else { return Ok(()) };
        let own = || {
            let remote = self.remote.iter().map(|(_, leg)| leg.entry.person.as_deref());
            let people = self.legs().map(Leg::person).chain(remote);
            people.filter(|other| other.is_some() && *other == person).count()
        };
        let count = self.count_of_token(&claims.id);
        if count >= most && count.saturating_sub(own()) >= most {
            let why =
                format!("the join token has its max_legs of {most}; try again when one has left");
            return Err(Error::Conflict(why));
        }
        Ok(())
    }

    /// The legs on this node whose people have since joined another, with a token that has `max_legs`.
    pub(crate) fn replaced_elsewhere(&self) -> Vec<String> {
        let mut latest = HashMap::<_, u64>::new();
        for entry in self.remote.iter().map(|(_, leg)| &leg.entry).filter(|entry| entry.replaces) {
            let order = latest.entry(entry.person.as_deref()).or_default();
            *order = entry.order.max(*order);
        }
        self.ids(|leg| leg.person().is_some() && latest.get(&leg.person()) > Some(&leg.order()))
    }

    /// Counts a change that everyone is told of, by a token and perhaps one of its legs.
    pub(crate) fn limit_changes(&mut self, leg: Option<&str>, token: &str) -> Result<(), Error> {
        self.changes.count(leg, token, Instant::now())
    }

    /// Counts a message of a leg. One address cannot use up the messages of a link that many share.
    pub(crate) fn limit_chat(&mut self, leg: &str) -> Result<(), Error> {
        let (author, now) = (self.leg(leg)?, Instant::now());
        let sharer = format!("{:?} {:?}", author.token_id(), author.network());
        let counted = self
            .chat
            .count(Some(leg), &sharer, now)
            .and_then(|()| self.all_chat.count(None, "", now));
        counted.map_err(|_| {
            Error::Limited("messages are coming too fast; try again in a moment".into())
        })
    }

    pub(crate) fn forget_idle_limits(&mut self) {
        self.chat.forget_idle(Instant::now());
        self.changes.forget_idle(Instant::now());
    }

    /// Notes that another node has legs, or has had until now.
    pub(crate) fn note_occupied(&mut self) {
        self.last_left = Instant::now();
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
        self.by_token.add(leg.token_id());
        if leg.presence() != Presence::Audience {
            self.listed.insert(leg.id().to_owned());
        }
        self.local.insert(leg.id().to_owned(), leg);
    }

    pub(crate) fn remove(&mut self, id: &str) -> Option<Leg> {
        let leg = self.local.remove(id)?;
        self.listed.remove(id);
        self.by_token.remove(leg.token_id());
        self.note_occupied();
        Some(leg)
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

    /// What the legs on all nodes can be sent, but for one. An audience has no say.
    pub(crate) fn receivers(&self, except: Option<&str>) -> Receivers {
        let local = self.listed.iter().filter(|id| Some(id.as_str()) != except);
        let local = local.filter_map(|id| self.local[id].capabilities());
        local.chain(self.remote.listed().filter_map(|entry| entry.capabilities.as_ref())).collect()
    }

    /// Finds the legs whose answers have ceased to suit the others. Returns the event for each.
    pub(crate) fn review_answers(&mut self, settings: &Settings) -> Vec<(String, Event)> {
        let steered = self.listed.iter().filter(|id| self.local[*id].is_steered());
        let steered = Vec::from_iter(steered.cloned());
        let mut all = if steered.is_empty() { return Vec::new() } else { self.receivers(None) };
        let review = |id: String| {
            let event = self.local.get_mut(&id)?.review_answer(&mut all, settings)?;
            Some((id, event))
        };
        steered.into_iter().filter_map(review).collect()
    }

    /// The event with which the stream of `own` starts.
    pub(crate) fn snapshot_for(
        &self,
        own: &Leg,
        locked: bool,
        waiting: Option<Vec<Newcomer>>,
    ) -> Event {
        let sight = own.sight();
        let others = self.listed.iter().filter(|id| *id != own.id()).map(|id| &self.local[id]);
        let local = others.filter(|leg| sight.sees(leg.presence())).chain([own]);
        let local = local.map(|leg| (leg.order(), to_raw_value(leg.member())));
        let remote = self.remote.listed().filter(|entry| sight.sees(entry.presence));
        let remote = remote.map(|entry| (entry.order, to_raw_value(&entry.member)));
        let mut legs: Vec<_> = local.chain(remote).collect();
        legs.sort_by_key(|(order, _)| *order);
        let sees_senders = sight.sees(Presence::Sender);
        Event::State {
            leg: own.id().to_owned(),
            legs: legs.into_iter().filter_map(|(_, member)| member.ok()).collect(),
            slots: own.seats(),
            encode: own.targets(),
            speaker: self.speaker().filter(|speaker| sees_senders || speaker == own.id()),
            audience: if sees_senders { self.audience_count() } else { 0 },
            locked,
            waiting,
            recording: None,
        }
    }

    /// What participants are told of each leg that may send, on any node, in the order of joining.
    pub(crate) fn sending_members(&self) -> Vec<Cow<'_, Value>> {
        let local = self.listed.iter().map(|id| &self.local[id]);
        let local = local.filter(|leg| leg.presence() == Presence::Sender);
        let remote = self.remote.listed().filter(|entry| entry.presence == Presence::Sender);
        let mut all = Vec::from_iter(remote.map(|it| (it.order, Cow::Borrowed(&it.member))));
        all.extend(local.map(|leg| (leg.order(), Cow::Owned(json!(leg.member())))));
        all.sort_by_key(|(order, _)| *order);
        all.into_iter().map(|(_, member)| member).collect()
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
                leg.take_floor();
                self.speaker = Some(Speaker { leg: id.to_owned(), since: at });
                vec![Event::Speaker { leg: id.to_owned(), source }]
            }
            LegChange::Speaker { .. } | LegChange::Left { .. } => Vec::new(),
        }
    }

    /// Records an event of another node's leg. Returns who may know of it, if listeners have yet to hear.
    pub(crate) fn apply_remote(&mut self, node: &str, event: &LegEvent) -> Option<Presence> {
        let before = self.remote.get(&event.leg).map(|leg| leg.entry.presence);
        if let Some(entry) = event.entry.as_deref().cloned() {
            self.remote.insert(&event.leg, RemoteLeg { node: node.to_owned(), entry });
        } else if event.is_left() && self.remote.remove(&event.leg).is_some() {
            self.note_occupied();
        }
        let now = event.entry.as_ref().map(|entry| entry.presence);
        // The list of that node's legs may have been read since the event was published.
        let presence = match &*event.kind {
            "joined" => now.filter(|_| before.is_none()),
            "changed" => now,
            _ => before,
        }?;
        if event.kind == "speaker" {
            self.speaker = Some(Speaker { leg: event.leg.clone(), since: Instant::now() });
        }
        Some(presence)
    }

    /// Takes all the legs of other nodes, as this one begins to follow the conference or stops.
    pub(crate) fn load_remote(&mut self, legs: BTreeMap<String, RemoteLeg>) {
        self.remote = RemoteLegs::default();
        let spoke = legs.iter().filter_map(|(id, leg)| Some((leg.entry.spoke_at?, id.as_str())));
        let own =
            self.listed.iter().filter_map(|id| Some((self.local[id].spoke_at()?, id.as_str())));
        if let Some((_, leg)) = spoke.chain(own).max() {
            self.speaker = Some(Speaker { leg: leg.to_owned(), since: Instant::now() });
        }
        legs.into_iter().for_each(|(id, leg)| _ = self.remote.insert(&id, leg));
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
