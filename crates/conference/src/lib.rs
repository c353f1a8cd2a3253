//! The decisions of a conference: what each leg receives, and what each sender is asked.
//!
//! A [`Conference`] opens no socket, reads no clock and starts no task. Packets and the time go in;
//! packets come out through a [`Host`], and [`Conference::next_deadline`] says when to call again.
//!
//! Media flows from `ingress` (parsed once, kept once) to `forward` (decided once a frame for each
//! slot). Needs flow back through `feedback`, and `rate` fits the one to the other. `congestion` finds
//! what a leg's link carries, and `repair` makes up for what it loses. `audio` finds who speaks, and
//! `layout` seats them. `shard` spreads a conference over threads and nodes.
#![forbid(unsafe_code)]

mod allowance;
mod audio;
mod bitrate;
mod bookmark;
mod codecs;
mod conference;
mod congestion;
pub mod events;
mod feedback;
mod forward;
mod host;
mod ingress;
mod layers;
mod layout;
mod leg;
mod line_memory;
pub mod negotiate;
mod no_picture;
pub mod rate;
mod renegotiation;
mod repair;
mod settings;
mod shard;
mod terms;
pub mod timers;
pub mod view;

pub use bookmark::Bookmark;
pub use codecs::VideoCodecs;
pub use conference::{Conference, Exit, LegKey, NotFound, WallClock};
pub use host::{DropReason, Fact, FeedbackKind, Host, Io, OutPacket, Path, Repair, Switch};
pub use no_picture::NoPicture;
pub use rate::Pressure;
pub use settings::{Caps, RatePolicy, ReportEstimator, Settings, SlotWishes};
pub use shard::{Address, Note, TRUNK_VERSION};
pub use terms::{EncodingTerms, FecTerms, FormatTerms, LegTerms, LineTerms};
