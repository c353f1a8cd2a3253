//! Tells admins and participants what happens in a conference.

use std::sync::Arc;
use std::time::Instant;

use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::{broadcast, mpsc};
use trestle_conference::Exit;
use trestle_conference::events::{self, Seat, SourceState};
use utoipa::ToSchema;

use super::conferences::{Conference, State};
use super::legs::LegRecord;
use super::{Bridge, Error};
use crate::cluster::LegNews;
use crate::store::Change;
use crate::worker::Notice;

/// A leg, as the others may know it.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub(crate) struct Member {
    pub(super) leg: String,
    pub(super) name: Option<String>,
    pub(super) sources: Vec<SourceState>,
}

/// Who is in one slot of a leg.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub(crate) struct LegSeat {
    leg: String,
    #[serde(flatten)]
    seat: Seat,
}

/// Each also has `conference`, the id of the one that it is about.
#[derive(Debug, Serialize, ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(crate) enum Event {
    /// The conference was created.
    Created,
    /// The conference has ended.
    Ended,
    /// A participant's first event: its own leg, everyone's sources, and its own slots.
    State {
        leg: String,
        #[schema(value_type = Vec<Member>)]
        legs: Vec<Value>,
        slots: Vec<LegSeat>,
        /// The leg of the dominant speaker.
        speaker: Option<String>,
    },
    /// To a participant: its node is draining, and it would get another by joining again.
    Move,
    Joined(Member),
    /// A source came or went, began or fell silent, or was muted or unmuted.
    Changed(Member),
    Muted {
        leg: String,
        source: String,
    },
    Unmuted {
        leg: String,
        source: String,
    },
    Left {
        leg: String,
        reason: &'static str,
    },
    Slot(LegSeat),
    /// The leg has become the dominant speaker, by this source.
    Speaker {
        leg: String,
        source: String,
    },
}

/// An event as it is sent.
#[derive(Debug)]
pub(crate) struct Published {
    pub(crate) kind: String,
    pub(crate) json: String,
}

impl Published {
    pub(super) fn of(mut event: Value, conference: &str) -> Arc<Self> {
        event["conference"] = conference.into();
        Arc::new(Self {
            kind: event["type"].as_str().unwrap_or_default().to_owned(),
            json: event.to_string(),
        })
    }
}

/// Who is told of an event, besides the admins.
#[derive(Clone, Copy)]
pub(super) enum Audience<'a> {
    Admins,
    /// The leg that it is about.
    Only(&'a str),
    /// That leg, and all who may see it.
    All(&'a str),
}

impl Event {
    pub(super) fn publish(&self, conference: &str) -> Arc<Published> {
        Published::of(json!(self), conference)
    }

    fn audience(&self) -> Audience<'_> {
        match self {
            Self::Created | Self::Ended | Self::State { .. } | Self::Move => Audience::Admins,
            Self::Slot(LegSeat { leg, .. }) => Audience::Only(leg),
            Self::Joined(Member { leg, .. })
            | Self::Changed(Member { leg, .. })
            | Self::Muted { leg, .. }
            | Self::Unmuted { leg, .. }
            | Self::Speaker { leg, .. }
            | Self::Left { leg, .. } => Audience::All(leg),
        }
    }
}

/// A participant's event stream.
pub(super) struct Listener {
    sender: mpsc::Sender<Arc<Published>>,
    /// One that may not subscribe hears only of itself.
    sees_others: bool,
    asked: bool,
}

impl Listener {
    /// Returns whether it had not been sent this before.
    pub(super) fn ask_once(&mut self, request: Arc<Published>) -> bool {
        !std::mem::replace(&mut self.asked, true) && self.sender.try_send(request).is_ok()
    }
}

impl Bridge {
    pub(crate) fn listen_as_admin(&self) -> broadcast::Receiver<Arc<Published>> {
        self.admin_events.subscribe()
    }

    /// A leg has one stream; a new one ends the old.
    pub(crate) async fn listen(
        &self,
        conference: &str,
        leg: &str,
    ) -> Result<mpsc::Receiver<Arc<Published>>, Error> {
        let conference = self.conference(conference)?;
        let mut state = conference.lock().await?;
        let own = state.leg(leg)?;
        let sees_others = own.rights.subscribe;
        let slots = own
            .seats
            .values()
            .map(|seat| LegSeat { leg: leg.to_owned(), seat: seat.clone() })
            .collect();
        let here = state.legs.values().filter(|record| sees_others || record.member.leg == leg);
        let there = state
            .remote
            .values()
            .filter(|_| sees_others)
            .map(|remote| (remote.entry.order, remote.entry.member.clone()));
        let mut legs: Vec<_> =
            here.map(|record| (record.order, json!(record.member))).chain(there).collect();
        legs.sort_by_key(|(order, _)| *order);
        let legs = legs.into_iter().map(|(_, member)| member).collect();
        let speaker = state.speaker().filter(|speaker| sees_others || speaker == leg);
        let (sender, receiver) = mpsc::channel(self.limits.event_backlog);
        let _ = sender.try_send(
            Event::State { leg: leg.to_owned(), legs, slots, speaker }.publish(&conference.id),
        );
        state.listeners.insert(leg.to_owned(), Listener { sender, sees_others, asked: false });
        Ok(receiver)
    }

    pub(super) fn announce(&self, conference: &Conference, state: &mut State, event: &Event) {
        let mut published = None;
        let mut published =
            || published.get_or_insert_with(|| event.publish(&conference.id)).clone();
        let audience = event.audience();
        match (&self.cluster, audience) {
            // Every node tells of a conference that has come or gone, and the one that was asked for it posts it.
            (Some(_), Audience::Admins) => {}
            (Some(cluster), Audience::Only(leg) | Audience::All(leg)) => {
                let (own, changes) =
                    (published(), matches!(event, Event::Joined(_) | Event::Changed(_)));
                let entry = state
                    .legs
                    .get(leg)
                    .filter(|_| changes)
                    .map(|record| record.entry(&conference.id));
                cluster.publish(LegNews {
                    conference: conference.id.clone(),
                    leg: leg.to_owned(),
                    kind: own.kind.clone(),
                    json: own.json.clone(),
                    entry,
                });
                self.webhooks.send(&mut published);
            }
            (None, _) => self.webhooks.send(&mut published),
        }
        self.spread(state, audience, published);
    }

    /// Tells those who listen on this node.
    pub(super) fn spread(
        &self,
        state: &mut State,
        audience: Audience<'_>,
        mut published: impl FnMut() -> Arc<Published>,
    ) {
        if self.admin_events.receiver_count() > 0 {
            let _ = self.admin_events.send(published());
        }
        match audience {
            Audience::All(subject) => state.listeners.retain(|leg, listener| {
                (leg != subject && !listener.sees_others)
                    || listener.sender.try_send(published()).is_ok()
            }),
            Audience::Only(subject) => {
                let own = state.listeners.remove_entry(subject);
                state
                    .listeners
                    .extend(own.filter(|(_, own)| own.sender.try_send(published()).is_ok()));
            }
            Audience::Admins => {}
        }
    }

    /// Brings the records up to date with what a worker says, and passes it on.
    pub(super) async fn heed(&self, notice: Notice) {
        let (conference, leg, event) = match notice {
            Notice::Leg { conference, leg, event } => (conference, leg, event),
            Notice::Failed { conference, room } => {
                return drop(self.end_failed(&conference, room).await);
            }
        };
        let Ok(conference) = self.conference(&conference) else { return };
        let state = &mut *conference.state.lock().await;
        let Some(record) = state.legs.get_mut(&leg) else { return };
        let news = match event {
            events::Event::Left { exit, .. } => {
                self.forget(&conference, state, &leg, exit);
                // If a worker has stopped, so does the bridge.
                let _ = self.shrink(&conference, state).await;
                return;
            }
            events::Event::Sources { sources, .. } => {
                let before = std::mem::replace(&mut record.member.sources, sources);
                let was_muted = |source: &SourceState| {
                    before.iter().any(|old| old.id == source.id && old.muted)
                };
                let toggled =
                    record.member.sources.iter().filter(|source| source.muted != was_muted(source));
                let mutes =
                    toggled.map(|source| match (leg.clone(), source.id.clone(), source.muted) {
                        (leg, source, true) => Event::Muted { leg, source },
                        (leg, source, false) => Event::Unmuted { leg, source },
                    });
                mutes.chain([Event::Changed(record.member.clone())]).collect()
            }
            events::Event::Speaker { at, .. }
                if state.floor.as_ref().is_some_and(|(since, _)| *since > at) =>
            {
                return;
            }
            events::Event::Speaker { source, at, .. } => {
                state.floor = Some((at, leg.clone()));
                vec![Event::Speaker { leg, source }]
            }
            events::Event::Slot { seat, .. } => {
                record.seats.insert(seat.index, seat.clone());
                vec![Event::Slot(LegSeat { leg, seat })]
            }
        };
        news.iter().for_each(|event| self.announce(&conference, state, event));
    }

    /// Drops the record of a leg that its worker has ended, if that is not done yet.
    pub(super) fn forget(&self, conference: &Conference, state: &mut State, leg: &str, exit: Exit) {
        if let Some(LegRecord { worker, saved, .. }) = state.legs.remove(leg) {
            if saved.is_some() {
                self.store.commit_later(Change::no_leg(&conference.id, leg));
            }
            state.last_left = Instant::now();
            self.workers[worker].remove_weight();
            state.count_legs(worker, -1);
            self.metrics.legs.dec();
            self.metrics.legs_left[exit as usize].inc();
            let reason = Exit::LABELS[exit as usize];
            tracing::info!(conference = conference.id, leg, reason, "leg left");
            self.announce(conference, state, &Event::Left { leg: leg.to_owned(), reason });
            state.listeners.remove(leg);
        }
    }
}
