//! The tones that guide a caller.

use std::iter::repeat_n;
use std::sync::{Arc, OnceLock};

use trestle_wire::payload::Codec;

pub(super) type Payloads = Arc<[Vec<u8>]>;

#[derive(Debug, Clone, Copy)]
pub(super) enum Tone {
    /// Two short beeps.
    Prompt,
    /// Three low ones.
    Wrong,
    /// Two notes that rise.
    Welcome,
    /// One low note, while a host has yet to decide.
    Waiting,
}

impl Tone {
    /// Hertz, and for how many frames. Silence at the start lets a jitter buffer fill.
    fn notes(self) -> &'static [(u16, usize)] {
        match self {
            Self::Prompt => &[(0, 3), (620, 8), (0, 5), (620, 8), (0, 3)],
            Self::Wrong => &[(0, 3), (350, 10), (0, 4), (350, 10), (0, 4), (350, 10), (0, 3)],
            Self::Welcome => &[(0, 2), (620, 6), (930, 8), (0, 2)],
            Self::Waiting => &[(0, 3), (425, 20), (0, 3)],
        }
    }

    /// It is encoded once for all callers.
    pub(super) fn payloads(self, codec: Codec) -> Payloads {
        static ALL: [[OnceLock<Payloads>; 4]; Codec::ALL.len()] =
            [const { [const { OnceLock::new() }; _] }; _];
        let pitches = self.notes().iter().flat_map(|(pitch, frames)| repeat_n(*pitch, *frames));
        let encode = || trestle_mix::tones(codec, pitches).unwrap_or_default().into();
        ALL[codec as usize][self as usize].get_or_init(encode).clone()
    }
}
