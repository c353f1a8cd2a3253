//! Turns the RTP of one participant into WebM and Matroska files, without transcoding.
//!
//! A [`Recorder`] takes what a receiver of the bridge would get, and writes it through a [`Storage`]. It
//! opens no socket, reads no clock and starts no thread.
#![forbid(unsafe_code)]

mod part;
mod recorder;

pub use part::{Part, Storage};
pub use recorder::{Recorder, Tracks};
