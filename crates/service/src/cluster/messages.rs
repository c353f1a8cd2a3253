//! The JSON that nodes exchange. Nodes of different releases must understand each other, so these
//! types and their field names are a protocol.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use trestle_conference::negotiate::Capabilities;

use crate::events::Presence;

/// A leg, as the other nodes know it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct LegEntry {
    pub(crate) conference: String,
    /// Its place in the order of joining.
    pub(crate) order: u64,
    /// What participants are told of it.
    pub(crate) member: Value,
    #[serde(default)]
    pub(crate) presence: Presence,
    /// The id of its token, and the name in its ticket.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) token: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) person: Option<String>,
    /// It ends that person's earlier legs.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) replaces: bool,
    /// When it last became the dominant speaker, in microseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) spoke_at: Option<u64>,
    /// The video that it can be sent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) capabilities: Option<Capabilities>,
}

/// The same with its node, as a conference's roster has it.
#[derive(Serialize, Deserialize)]
pub(crate) struct RemoteLeg {
    pub(crate) node: String,
    pub(crate) entry: LegEntry,
}

/// An event of a leg.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LegEvent {
    pub(crate) conference: String,
    pub(crate) leg: String,
    /// The event's type, and the event.
    pub(crate) kind: String,
    pub(crate) json: String,
    /// The leg as it now is, if the event has changed that.
    pub(crate) entry: Option<Box<LegEntry>>,
}

impl LegEvent {
    pub(crate) fn is_left(&self) -> bool {
        self.kind == "left"
    }

    /// Whether only admins hear of it on other nodes.
    pub(crate) fn is_for_admins(&self) -> bool {
        matches!(&*self.kind, "slot" | "encode" | "reoffer")
    }
}

/// What is published in Redis.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Message {
    /// This one was made, changed or deleted.
    Conference(String),
    /// This node has written all its legs afresh, or has gone.
    Node(String),
    Leg(String, LegEvent),
    /// Some node has an admin who listens, and so wants the events of slots too.
    Listening,
    /// From a node to itself: it has renewed its lease.
    Renewed,
    /// From a node to itself: this many barriers have come round.
    Barriers(usize),
}

/// Sent on a trunk: the shards that a node has of a conference. None once it has no legs in it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ShardList {
    pub(crate) conference: String,
    pub(crate) born: String,
    /// Each as its worker and its key there.
    pub(crate) shards: Vec<(usize, u64)>,
    #[serde(default)]
    pub(crate) recording: RecordingNotice,
}

/// What a node says of its own recording of a conference.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RecordingNotice {
    /// The id of the one that runs.
    pub(crate) running: Option<String>,
    /// Or else why the last has stopped.
    pub(crate) stop_reason: Option<String>,
}
