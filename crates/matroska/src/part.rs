//! Where a recording's files go, and what is known of each.

use std::io::{self, Seek, Write};
use std::time::Duration;

use trestle_wire::NtpTime;
use trestle_wire::payload::{Codec, Resolution};

/// The tracks that a recording expects, so that one which starts late can join the same file.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tracks {
    /// Opus may come. Until it does, the file has silence.
    pub audio: bool,
    /// Video may come, probably in this codec.
    pub video: Option<Codec>,
}

impl Tracks {
    /// Sound that was not expected begins a new part, and so does video that a `.webm` file cannot hold.
    pub fn new(audio: bool, video: Option<Codec>) -> Self {
        Self { audio, video }
    }
}

/// Opens the files of one [`Recorder`](crate::Recorder), one after another.
pub trait Storage {
    /// An open file. It needs no buffer: it gets about one `write` a second, each followed by a
    /// `flush`. It is dropped when its part is complete.
    type File: Write + Seek;

    /// Creates the next file, empty. `extension` is `webm` or `mkv`, and `start` is when what the file
    /// shows at time zero was captured.
    fn create(&mut self, extension: &'static str, start: NtpTime) -> io::Result<Self::File>;
}

/// One file of a recording, as far as it has been written.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Part {
    /// `webm` or `mkv`.
    pub extension: &'static str,
    /// When what it shows at time zero was captured.
    pub start: NtpTime,
    /// How long it plays.
    pub duration: Duration,
    /// Its size in bytes.
    pub bytes: u64,
    /// The codec of its sound, if it has such a track.
    pub audio: Option<Codec>,
    /// The codec of its pictures, if it has any.
    pub video: Option<Codec>,
    /// The size of its largest picture.
    pub resolution: Option<Resolution>,
    /// It is closed, with a duration and cues.
    pub complete: bool,
}
