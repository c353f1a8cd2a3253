//! Recordings, as one more receiver of a conference.
//!
//! [`Recordings`] is the front. Each recording has a `session`, a task that keeps a tap open for each track
//! of its `plan`, and a `writer`, a thread that turns what the taps receive into files in its `folder`. Only
//! a bounded queue lies between a media worker and that thread, so no disk can hold up a call. The `archive`
//! is all the folders, each with its `manifest`, and `space` is what they may take.
#![forbid(unsafe_code)]

mod archive;
mod config;
mod error;
mod folder;
mod manifest;
mod metrics;
mod plan;
mod recordings;
mod session;
mod space;
mod track;
mod writer;

pub use archive::OpenFile;
pub use config::Config;
pub use error::Error;
pub use manifest::{RecordedFile, Recording, State, Subject};
pub use recordings::Recordings;

/// The log target, which operators name in `log_level`.
const LOG: &str = "trestle::record";
