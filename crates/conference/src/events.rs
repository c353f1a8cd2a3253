//! What a conference tells its host unasked.

use std::time::Instant;

use serde::Serialize;
use utoipa::ToSchema;

use crate::labels;
pub use crate::view::EncoderTarget;
use crate::view::SlotState;

/// Something that happened to a leg. `link` is the handle that the host gave that leg when it joined.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Event {
    /// The leg is gone, and its transport can be closed.
    Left { link: usize, exit: Exit },
    /// A source came or went, began or fell silent, or was muted or unmuted. These are all of them.
    Sources { link: usize, sources: Vec<SourceState> },
    /// A slot has another source, or another state.
    Slot { link: usize, seat: Seat },
    /// The leg has become the dominant speaker, by this source. Of two shards' events, the later holds.
    Speaker { link: usize, source: String, at: Instant },
}

/// What a leg's participant is to be told, besides the [`Event`]s. `link` is as there.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Advice {
    /// One of its fallback encodings is to start, change or stop.
    Encode { link: usize, target: EncoderTarget },
    /// The live video that it cannot be shown has changed. This is all of it.
    CannotSee { link: usize, sources: Vec<MissedSource> },
    /// A signalled leg has pressed a key of its telephone.
    Key { link: usize, key: char },
    /// A signalled leg is to be asked for a key frame, and takes no such request by RTCP.
    KeyFrame { link: usize },
}

impl Advice {
    /// The handle of its leg.
    pub fn link(&self) -> usize {
        let (Self::Encode { link, .. }
        | Self::CannotSee { link, .. }
        | Self::Key { link, .. }
        | Self::KeyFrame { link }) = self;
        *link
    }
}

/// Live video that a leg cannot be shown.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct MissedSource {
    /// The id of the source.
    pub source: String,
    /// As in a leg's `cannot_see`, or `no_fallback`.
    pub reason: &'static str,
}

/// A source, as other participants may know it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct SourceState {
    /// Names it in slots and pins.
    pub id: String,
    /// `audio` or `video`.
    pub kind: &'static str,
    /// It is a screen or slides rather than a camera.
    pub slides: bool,
    /// Media is coming in, and it is not muted.
    pub live: bool,
    /// It is not forwarded.
    pub muted: bool,
    /// Its participant cannot unmute it.
    pub mute_locked: bool,
}

/// Who is in a slot.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct Seat {
    /// The index of the slot's m-line.
    pub index: usize,
    /// Its `a=mid`.
    pub mid: Option<String>,
    /// `audio` or `video`.
    pub kind: &'static str,
    /// The source that is seated in it.
    pub source: Option<String>,
    /// The source whose frames flow. During a switch that is still the old one.
    pub showing: Option<String>,
    /// What it is doing.
    pub state: SlotState,
}

labels! {
    /// Why a leg ended.
    Exit {
        Deleted = "deleted",
        Bye = "bye",
        Timeout = "timeout",
        NeverConnected = "never_connected",
        /// The peer closed DTLS.
        Closed = "closed",
        /// The handshake failed, or showed a certificate other than the one in the offer.
        Failed = "failed",
        /// The bridge is stopping.
        Shutdown = "shutdown",
        /// The token that it joined with was revoked.
        Revoked = "revoked",
        /// A fault of the bridge's ended its conference.
        Error = "error",
        /// The node of a cluster that it was on has gone.
        NodeLost = "node_lost",
    }
}
