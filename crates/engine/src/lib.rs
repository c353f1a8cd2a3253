//! Trestle's media workers and their sockets.
//!
//! An [`Engine`] runs one [`Worker`] thread for each core. A worker owns its legs, their sockets
//! and one *shard* of each conference that has legs on it. Other threads reach it only by commands
//! ([`Engine::call`]), and hear from it by [`Notice`]s. The futures here need no particular runtime.
//!
//! A packet is read from a `socket`, assigned to a leg (`webrtc_port`), decrypted (`legs`) and handed
//! to its conference (`shards`). What the conference sends is encrypted (`host`) straight into the
//! send batch, or queued for another worker (`mailbox`), another node ([`trunk`]), a `tap` or the `mixer`;
//! `egress` flushes all of these together. None of that takes a lock or allocates.

mod egress;
mod engine;
mod host;
mod keys;
mod legs;
mod load;
mod log;
mod mailbox;
mod metrics;
mod mixer;
mod port_pool;
mod port_range;
mod refusals;
mod shards;
pub mod socket;
mod tap;
mod tcp;
pub mod trunk;
mod wakeup;
mod webrtc_port;
mod worker;

pub use engine::{Engine, EngineConfig, Notices, Stopped};
pub use keys::LegRef;
pub use legs::{Handshake, Latched, LegMedia, NewLeg, PlainLine};
pub use metrics::Registry;
pub use port_pool::{PortError, PortLease, PortPair, PortPool};
pub use port_range::PortRange;
pub use tap::{TapBatch, TapEvent, TapQueue};
pub use webrtc_port::{WebRtcPort, ice_credentials_for, worker_of_check};
pub use worker::{Notice, PacketMemory, Worker};
