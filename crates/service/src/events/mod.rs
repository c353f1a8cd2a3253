//! The events that admins, participants and webhooks are sent.
//!
//! The doc comments of the types that derive `ToSchema` are part of the OpenAPI document.

mod listeners;

use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};
use trestle_conference::Exit;
use trestle_conference::events::{Seat, SourceState};
use utoipa::ToSchema;

pub(crate) use listeners::Listeners;

/// A leg, as the others may know it.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Member {
    pub(crate) leg: String,
    pub(crate) name: Option<String>,
    pub(crate) sources: Vec<SourceState>,
}

/// Who is in one slot of a leg.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[non_exhaustive]
pub struct LegSeat {
    pub(crate) leg: String,
    #[serde(flatten)]
    pub(crate) seat: Seat,
}

/// Each also has `conference`, the id of the one that it is about.
#[derive(Debug, Serialize, ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Event {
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
#[non_exhaustive]
pub struct Published {
    /// Its `type`.
    pub kind: String,
    /// The whole event.
    pub json: String,
}

impl Published {
    pub(crate) fn of(mut event: Value, conference: &str) -> Arc<Self> {
        event["conference"] = conference.into();
        Arc::new(Self {
            kind: event["type"].as_str().unwrap_or_default().to_owned(),
            json: event.to_string(),
        })
    }
}

/// Which participants are sent an event. Admins are sent all.
#[derive(Clone, Copy)]
pub(crate) enum Audience<'a> {
    Admins,
    /// The leg that it is about.
    Only(&'a str),
    /// That leg, and all that may subscribe to others.
    All(&'a str),
}

impl Event {
    pub(crate) fn left(leg: &str, exit: Exit) -> Self {
        Self::Left { leg: leg.to_owned(), reason: Exit::LABELS[exit as usize] }
    }

    pub(crate) fn publish(&self, conference: &str) -> Arc<Published> {
        Published::of(json!(self), conference)
    }

    pub(crate) fn audience(&self) -> Audience<'_> {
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
