//! A tone that a leg is to hear. Its first audio slot has a mix for that long, with the tone over it.

use std::time::{Duration, Instant};

use trestle_mix::{FRAME, Notes};

/// For the order to reach the mixer, and the last note to fade.
const MARGIN: Duration = Duration::from_millis(200);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Tone {
    notes: Notes,
    /// `None` while the leg cannot hear it, as on hold.
    end: Option<Instant>,
}

impl Tone {
    pub(super) fn new(notes: Notes) -> Self {
        Self { notes, end: None }
    }

    pub(super) fn notes(self) -> Notes {
        self.notes
    }

    pub(super) fn end(self) -> Option<Instant> {
        self.end
    }

    /// Notes whether the mixer is playing it. One that is cut short is played again.
    pub(super) fn set_playing(&mut self, playing: bool, now: Instant) {
        let frames: u32 = self.notes.iter().map(|(_, frames)| u32::from(*frames)).sum();
        self.end = playing.then(|| self.end.unwrap_or(now + FRAME * frames + MARGIN));
    }
}
