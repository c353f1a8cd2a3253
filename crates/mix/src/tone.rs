//! Plain tones, for a caller who has to be guided without words.

use std::f32::consts::TAU;

use trestle_wire::payload::Codec;

use crate::FRAME;
use crate::codec::{Encoder, sampling_rate};

/// About -15 dBov, which is as loud as speech.
const AMPLITUDE: f32 = 0.25;

/// Pitches in hertz, each with the [`FRAME`]s that it lasts. 0 is silence.
pub type Notes = &'static [(u16, u16)];

/// A sine that fades in and out, since a tone that began or ended at once would click.
#[derive(Debug, Default)]
struct Oscillator {
    pitch: u16,
    phase: f32,
    gain: f32,
}

impl Oscillator {
    /// Adds a pitch to the samples of one frame.
    fn add(&mut self, pitch: u16, frame: &mut [f32]) {
        let (rate, step) = (frame.len() as f32 / FRAME.as_secs_f32(), 2.0 / frame.len() as f32);
        self.pitch = if pitch > 0 { pitch } else { self.pitch };
        for sample in frame {
            self.gain = (self.gain + if pitch > 0 { step } else { -step }).clamp(0.0, 1.0);
            self.phase = (self.phase + f32::from(self.pitch) / rate).fract();
            *sample += AMPLITUDE * self.gain * (TAU * self.phase).sin();
        }
    }
}

/// Some notes, as they are played over a mix.
#[derive(Debug)]
pub(crate) struct Player {
    notes: Notes,
    frames_played: usize,
    oscillator: Oscillator,
}

impl Player {
    pub(crate) fn new(notes: Notes) -> Self {
        Self { notes, frames_played: 0, oscillator: Oscillator::default() }
    }

    /// Adds the next frame's part. After the last note, that is silence.
    pub(crate) fn add_to(&mut self, frame: &mut [f32]) {
        let frames = |&(pitch, frames): &(u16, u16)| std::iter::repeat_n(pitch, frames.into());
        let pitch = self.notes.iter().flat_map(frames).nth(self.frames_played);
        self.frames_played += 1;
        self.oscillator.add(pitch.unwrap_or(0), frame);
    }
}

/// One payload for each [`FRAME`], with the pitch that is given for it in hertz. 0 is silence. `None`
/// unless `codec` is one for audio.
pub fn tones(codec: Codec, pitches: impl IntoIterator<Item = u16>) -> Option<Vec<Vec<u8>>> {
    let (mut encoder, mut oscillator) = (Encoder::new(codec)?, Oscillator::default());
    let frame = |pitch: u16| {
        let mut samples = vec![0.0; sampling_rate(codec) * FRAME.as_millis() as usize / 1000];
        oscillator.add(pitch, &mut samples);
        encoder.encode(&samples)
    };
    pitches.into_iter().map(frame).collect()
}
