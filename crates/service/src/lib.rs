//! Trestle's control plane: which conferences and legs exist, who may join, and on which worker and
//! node they run. It runs on tokio, and drives the media workers of `trestle-engine`.
//!
//! [`Bridge`] is the front that an API server calls. Behind it, the `directory` holds each conference
//! with its `roster` of legs, its shards (`placement`) and its token keys (`tokens`). `negotiation`
//! answers SDP offers. `persistence` decides what goes into the `store`, and [`cluster`] shares
//! conferences between nodes. The `publisher` takes `events` to listeners, `webhooks` and other nodes.
#![forbid(unsafe_code)]

mod bridge;
mod capacity;
mod cascade;
mod clock;
pub mod cluster;
mod config;
mod directory;
mod drain;
mod error;
mod events;
mod handshakes;
mod ice_tcp;
mod log;
mod machine;
mod metrics;
mod negotiation;
mod persistence;
mod placement;
mod publisher;
pub mod random;
mod recording;
mod roster;
pub mod shares;
mod signalling;
mod store;
mod tokens;
mod waiting_room;
mod webhooks;

#[doc(hidden)]
pub use bridge::fuzzing;
pub use bridge::{Attendance, AudioPort, Bridge, Call, Entry, Invitation, Recorded, RestoredCall};
pub use clock::unix_time;

pub use config::{Config, Limits};
pub use directory::{Conference, Summary};
pub use error::{Error, WriteError};
pub use events::{
    CallProgress, CallState, Event, LegSeat, Member, Newcomer, Published, RecordingState,
    WaitingState,
};
pub use negotiation::{Offer, OfferOptions, ice_candidates};
pub use persistence::{StoreSummary, inspect_store, unimported_warning};
pub use recording::{Sender, SentSource, StopReason};
pub use roster::{Applicant, LegLocation, ListedLeg, Mute};
pub use signalling::Signal;

pub use tokens::{Claims, ListedToken, Proof, Role, Ticket};
pub use waiting_room::Verdict;
pub use webhooks::WebhookEndpoint;
