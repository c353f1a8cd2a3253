//! Turns the RTP of one participant into WebM and Matroska files, without transcoding.
//!
//! A [`Recorder`] takes what a receiver of the bridge would get, and writes it through a [`Storage`]. It
//! opens no socket, reads no clock and starts no thread.
//!
//! ```text
//! audio: reorder ──────────────────────────────────── queue (clock) ──┐
//! video: reorder ── assembler (depacketizer, chain) ── queue (clock) ──┴─ writer (sound) ── muxer
//! ```
#![forbid(unsafe_code)]

mod assembler;
mod block;
mod chain;
mod clock;
mod depacketizer;
mod key_frames;
mod muxer;
mod part;
mod queue;
mod recorder;
mod reorder;
mod sound;
mod writer;

pub use part::{Part, Storage, Tracks};
pub use recorder::Recorder;
