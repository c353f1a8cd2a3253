//! What a participant sends. Nothing is encoded: captures of Chromium are played in a loop.

pub(crate) mod camera;
pub(crate) mod clip;
pub(crate) mod microphone;
pub(crate) mod stamp;
#[cfg(test)]
mod tests;
mod track;

use trestle_wire::payload::vp8::Descriptor;
use trestle_wire::rtp::Header;

/// The payload types that Chromium offers.
pub(crate) const VP8: u8 = 96;
pub(crate) const RTX: u8 = 97;
pub(crate) const OPUS: u8 = 111;

/// A packet that is due, before its extensions and its protection.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Outgoing {
    pub(crate) header: Header,
    /// The sequence number with its wraps.
    pub(crate) index: u64,
    /// For a resend, the sequence number that it repairs.
    pub(crate) repairs: Option<u16>,
    pub(crate) descriptor: Option<Descriptor>,
    pub(crate) data: &'static [u8],
    /// The number of the frame that this packet ends. `data` then ends with room for a stamp.
    pub(crate) ends_frame: Option<u16>,
    pub(crate) rid: Option<&'static str>,
    pub(crate) audio_level: Option<u8>,
}
