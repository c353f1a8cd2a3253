//! The events that admins, participants and webhooks are sent.
//!
//! The doc comments of the types that derive `ToSchema` are part of the OpenAPI document.

mod admins;
mod listeners;
mod published;
mod reason;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use trestle_conference::CallRecord;
use trestle_conference::events::{EncoderTarget, MissedSource, Seat, SourceState};
use utoipa::ToSchema;

pub(crate) use admins::Admins;
pub(crate) use listeners::{Listeners, Sight};
pub use published::Published;
pub(crate) use reason::Reason;

use crate::tokens::Role;

/// Which participants are told of a leg.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Presence {
    /// All, since it may send.
    #[default]
    Sender,
    /// All but the audience.
    Receiver,
    /// None.
    Audience,
}

/// A leg, as the others may know it.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Member {
    pub(crate) leg: String,
    pub(crate) name: Option<String>,
    pub(crate) sources: Vec<SourceState>,
    /// Left out for a `member`.
    #[serde(skip_serializing_if = "Role::is_member")]
    #[schema(required = false)]
    pub(crate) role: Role,
    /// The live video of others that it cannot be shown, if there is any.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub(crate) cannot_see: Vec<MissedSource>,
    /// Left out unless it is a SIP call.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub(crate) sip: bool,
    /// When its hand was raised, in milliseconds since 1970. Left out while that is down.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) hand: Option<u64>,
}

/// Somebody who waits to be admitted to a locked conference.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Newcomer {
    /// Names it in routes. Ids sort in the order of arrival.
    pub id: String,
    /// The name that it will join under.
    pub name: Option<String>,
    /// Whether it is a SIP caller.
    pub sip: bool,
}

/// Where a newcomer stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum WaitingState {
    Waiting,
    Admitted,
    Declined,
    Gone,
}

/// Who is in one slot of a leg.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[non_exhaustive]
pub struct LegSeat {
    pub(crate) leg: String,
    #[serde(flatten)]
    pub(crate) seat: Seat,
}

/// Where a call stands that the bridge has dialled.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum CallState {
    Calling,
    Ringing,
    Answered,
    Failed,
    Cancelled,
}

/// A call that the bridge has dialled.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[schema(as = Call)]
#[non_exhaustive]
pub struct CallProgress {
    /// Names the call in routes. Once it is answered, its leg has this id too.
    pub id: String,
    /// What was dialled, without a password or parameters.
    pub uri: String,
    /// Where it stands.
    pub state: CallState,
    /// The SIP status that failed it, if one did.
    pub status: Option<u16>,
    /// Why it failed, in words.
    pub reason: Option<String>,
}

impl CallProgress {
    /// Of a call that has just been dialled.
    pub fn new(id: String, uri: String) -> Self {
        Self { id, uri, state: CallState::Calling, status: None, reason: None }
    }
}

/// What has become of a recording.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum RecordingState {
    Started,
    Stopped,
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
        legs: Vec<Box<RawValue>>,
        slots: Vec<LegSeat>,
        /// The fallbacks that it is to send.
        encode: Vec<EncoderTarget>,
        /// The leg of the dominant speaker.
        speaker: Option<String>,
        /// How many legs have the role `audience`.
        audience: usize,
        /// The id of the recording that runs.
        recording: Option<String>,
        locked: bool,
        /// For a host: who waits to be admitted.
        #[serde(skip_serializing_if = "Option::is_none")]
        waiting: Option<Vec<Newcomer>>,
    },
    /// The conference was locked or unlocked. The audience is not told.
    Lock {
        locked: bool,
    },
    /// To admins and hosts, and first on a newcomer's own stream.
    Waiting {
        #[serde(flatten)]
        newcomer: Newcomer,
        state: WaitingState,
    },
    /// To a newcomer: it can join with this ticket.
    Admitted {
        ticket: String,
    },
    /// To a newcomer: a host has turned it away.
    Declined,
    /// To participants, and to a webhook that names this type.
    Chat {
        /// Its author.
        leg: String,
        name: Option<String>,
        text: String,
        /// In milliseconds since 1970.
        at: u64,
    },
    /// To participants who are not in the audience: its size has changed. It comes at most once a second.
    Audience {
        count: usize,
    },
    /// To a participant: its node is draining, and it would get another by joining again.
    Move,
    Joined(Member),
    /// A source came or went, began or fell silent, or was muted or unmuted, or `cannot_see` or `hand` has changed.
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
        /// What its call came to. Participants are not sent it, and a leg that was lost has none.
        #[serde(skip_serializing_if = "Option::is_none")]
        record: Option<CallRecord>,
    },
    Slot(LegSeat),
    /// To the leg's own participant: one of its fallbacks is to start, change or stop.
    Encode {
        leg: String,
        #[serde(flatten)]
        target: EncoderTarget,
    },
    /// The answer to a plain leg no longer suits the others, and it should be offered anew.
    Reoffer {
        leg: String,
        /// `codec`, `too_much` or `too_little`.
        reason: &'static str,
    },
    /// To admins and hosts: a call that was dialled has a new state.
    Call(CallProgress),
    /// To everyone, the audience too: a recording has started or stopped.
    Recording {
        id: String,
        state: RecordingState,
        /// Why it stopped, as in a recording's `reason`, or `node_lost`.
        reason: Option<String>,
    },
    /// The leg has become the dominant speaker, by this source.
    Speaker {
        leg: String,
        source: String,
    },
}

/// Which participants are sent an event. Admins are sent all.
#[derive(Clone, Copy)]
pub(crate) enum Recipients<'a> {
    None,
    /// The leg that it is about.
    Only(&'a str),
    /// That leg, and those who may know of it.
    About(&'a str, Presence),
}

impl Recipients<'_> {
    /// All who may receive, with or without the audience.
    pub(crate) fn subscribers(with_audience: bool) -> Self {
        Self::About("", if with_audience { Presence::Sender } else { Presence::Receiver })
    }
}

impl Event {
    pub(crate) fn left(leg: &str, reason: impl Into<Reason>, record: Option<CallRecord>) -> Self {
        Self::Left { leg: leg.to_owned(), reason: reason.into().label(), record }
    }

    pub(crate) fn recording_started(id: &str) -> Self {
        Self::Recording { id: id.to_owned(), state: RecordingState::Started, reason: None }
    }

    pub(crate) fn recording_stopped(id: &str, reason: &str) -> Self {
        let reason = Some(reason.to_owned());
        Self::Recording { id: id.to_owned(), state: RecordingState::Stopped, reason }
    }

    /// Completes a [`Self::State`].
    pub(crate) fn with_recording(mut self, id: Option<&str>) -> Self {
        if let Self::State { recording, .. } = &mut self {
            *recording = id.map(str::to_owned);
        }
        self
    }

    pub(crate) fn publish(&self, conference: &str) -> Arc<Published> {
        Published::of(self, conference)
    }
}
