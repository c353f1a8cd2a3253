//! The decisions of a conference: what each leg receives, and what each sender is asked.
//!
//! A [`Conference`] opens no socket, reads no clock and starts no task. Packets and the time go in;
//! packets come out through a [`Host`], and [`Conference::next_deadline`] says when to call again.
//!
//! It is a front over parts that own their state. A `source` is what a `leg` sends on one m-line, and a
//! `slot` is what it receives on one. `ranking` finds who speaks, `seating` chooses each slot's source, and
//! `allocation` its encoding and layer. `viewers` merges what the slots need of a source. `mixing` talks to
//! the audio mixer, and `shards` to the other threads and nodes that have the conference.
#![forbid(unsafe_code)]

mod allocation;
mod bookmark;
mod call_record;
mod ceiling;
mod clock;
mod codecs;
mod conference;
mod demand;
mod diagnosis;
mod dial_in;
mod event_queue;
pub mod events;
mod host;
mod house_rules;
mod keys;
mod labels;
mod leg;
mod metrics;
mod mixing;
pub mod negotiate;
mod note;
mod prefetch;
mod ranking;
pub mod rate;
mod reseating;
mod seating;
mod settings;
mod shards;
mod slot;
mod source;
mod tap;
mod terms;
pub mod timers;
mod token_bucket;
pub mod view;
mod viewers;

pub use bookmark::Bookmark;
pub use call_record::{CallRecord, Totals};
pub use clock::WallClock;
pub use codecs::VideoCodecs;
pub use conference::{Conference, NotFound};
pub use dial_in::{DialIn, Passcode};
pub use events::Exit;
pub use host::{Host, Io, OutPacket, Path};
pub use house_rules::HouseRules;
pub use keys::{Address, LegKey};
pub use metrics::{DropReason, FeedbackKind, Metric, NoPicture, Repair, Switch};
pub use note::Note;
pub use prefetch::PrefetchBudget;
pub use rate::Pressure;
pub use settings::{Caps, RatePolicy, SenderLimits, Settings, SlotPreferences};
pub use shards::{TRUNK_VERSION, translate_note};
pub use tap::Tap;
pub use terms::{EncodingTerms, LegTerms, LineTerms};
pub use trestle_congestion::ReportEstimator;
pub use trestle_mix::Notes;
pub use trestle_wire::payload::{FecTerms, FormatTerms};

// Earlier names. They are re-exports, since the variants of an enum cannot be imported through an alias.
#[doc(hidden)]
pub use {metrics::Metric as Fact, settings::SlotPreferences as SlotWishes};
