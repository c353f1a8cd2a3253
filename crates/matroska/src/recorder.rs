//! The front of the crate: packets in, files out.

use std::io;

use trestle_wire::NtpTime;
use trestle_wire::payload::{Codec, Kind};
use trestle_wire::rtcp::SenderInfo;
use trestle_wire::rtp::Packet;

use crate::part::{Part, Storage};

/// The tracks that a recording expects, so that one which starts late can join the same file.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tracks {
    /// Opus may come.
    pub audio: bool,
    /// Video may come, probably in this codec.
    pub video: Option<Codec>,
}

impl Tracks {
    /// A track that comes although it was not expected begins a new part.
    pub fn new(audio: bool, video: Option<Codec>) -> Self {
        Self { audio, video }
    }
}

/// Records one Opus stream and one video stream, either of which may start late, pause or never come.
///
/// All times are on one clock, the one in the sender reports, which must not step. Only
/// [`tick`](Self::tick) and [`finish`](Self::finish) touch the storage. After either has failed, the
/// recorder takes nothing more, and what it wrote before still plays.
pub struct Recorder<S: Storage> {
    _storage: S,
}

impl<S: Storage> Recorder<S> {
    /// No file is created until there is something to put in it.
    pub fn new(storage: S, _expected: Tracks) -> Self {
        Self { _storage: storage }
    }

    /// Takes a packet of plain Opus, not RED.
    pub fn audio(&mut self, _packet: &Packet<'_>, _arrived: NtpTime) {}

    /// Takes a video packet, or its retransmission under the original SSRC and sequence number.
    /// Padding that uses up a sequence number must be passed too.
    pub fn video(&mut self, _packet: &Packet<'_>, _codec: Codec, _arrived: NtpTime) {}

    /// Takes a sender report for the audio or the video stream. Without any, arrival stands in for capture.
    pub fn sender_report(&mut self, _kind: Kind, _info: SenderInfo) {}

    /// Writes what is due. Call it every 100 ms or so, after passing the packets that arrived before `now`.
    pub fn tick(&mut self, _now: NtpTime) -> io::Result<()> {
        Ok(())
    }

    /// Whether to send a PLI now: to start, after a loss, or so that the file can be sought in. Ask after
    /// each tick. It is true at most once a second.
    pub fn take_key_frame_request(&mut self) -> bool {
        false
    }

    /// Writes all that is held, and completes the last part.
    pub fn finish(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// One for each file that was created, in order. Only the last can still change.
    pub fn parts(&self) -> &[Part] {
        &[]
    }

    /// The last video codec that came and cannot be recorded. The sound is recorded without it.
    pub fn unsupported(&self) -> Option<Codec> {
        None
    }
}
