//! Keeps a sum of voices within full scale without clipping it.

use crate::Frame;

/// Leaves room for the overshoot of resampling and coding.
const CEILING: f32 = 0.89;

/// The gain comes back by this factor in each frame: 6 dB in a third of a second.
const RELEASE: f32 = 1.04;

pub(crate) struct Limiter {
    gain: f32,
}

impl Limiter {
    pub(crate) fn new() -> Self {
        Self { gain: 1.0 }
    }

    /// The whole frame is at hand, so the gain is down by the time of the first sample that needs it.
    pub(crate) fn apply(&mut self, frame: &mut Frame) {
        let peak = frame.iter().fold(0.0, |peak: f32, sample| peak.max(sample.abs()));
        let (from, to) = (self.gain, (CEILING / peak).min(self.gain * RELEASE).min(1.0));
        if from == 1.0 && to == 1.0 {
            return;
        }
        let ramp =
            frame.iter().position(|sample| sample.abs() * from > CEILING).unwrap_or(frame.len());
        for (at, sample) in frame.iter_mut().enumerate() {
            *sample *= if at < ramp { from + (to - from) * at as f32 / ramp as f32 } else { to };
        }
        self.gain = to;
    }
}
