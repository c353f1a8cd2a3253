//! Plain tones, for a caller who has to be guided without words.

use std::f32::consts::TAU;

use trestle_wire::payload::Codec;

use crate::FRAME;
use crate::codec::{Encoder, sampling_rate};

/// About -15 dBov, which is as loud as speech.
const AMPLITUDE: f32 = 0.25;

/// One payload for each [`FRAME`], with the pitch that is given for it in hertz. 0 is silence. `None`
/// unless `codec` is one for audio.
pub fn tones(codec: Codec, pitches: impl IntoIterator<Item = u16>) -> Option<Vec<Vec<u8>>> {
    let (mut encoder, rate) = (Encoder::new(codec)?, sampling_rate(codec));
    let (length, mut phase, mut gain) = (rate * FRAME.as_millis() as usize / 1000, 0f32, 0f32);
    // A tone that began or ended at once would click.
    let (step, mut last) = (2.0 / length as f32, 0);
    let frame = |pitch: u16| {
        last = if pitch > 0 { pitch } else { last };
        let sample = || {
            gain = (gain + if pitch > 0 { step } else { -step }).clamp(0.0, 1.0);
            phase = (phase + f32::from(last) / rate as f32).fract();
            AMPLITUDE * gain * (TAU * phase).sin()
        };
        encoder.encode(&Vec::from_iter(std::iter::repeat_with(sample).take(length)))
    };
    pitches.into_iter().map(frame).collect()
}
