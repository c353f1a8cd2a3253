//! Changes the sampling rate of one frame at a time.

use rubato::audioadapter_buffers::direct::InterleavedSlice;
use rubato::{
    Adjustable, Async, FixedAsync, Resampler as _, SincInterpolationParameters,
    SincInterpolationType, WindowFunction,
};

/// The filter's length at the lower rate. It delays telephone audio by 3 ms.
const TAPS: usize = 48;

/// The most that [`Resampler::set_speed`] is ever given.
const MAX_SPEED: f64 = 1.05;

pub(crate) struct Resampler(Async<f32>);

impl Resampler {
    /// One that gives 20 ms at each call.
    pub(crate) fn new(from: usize, to: usize) -> Option<Self> {
        let filter =
            SincInterpolationParameters::new(TAPS * from.div_ceil(to), WindowFunction::Blackman2)
                .oversampling_factor(if from > to { 8 } else { 128 })
                .interpolation(SincInterpolationType::Linear);
        Async::new_sinc(to as f64 / from as f64, MAX_SPEED, &filter, to / 50, 1, FixedAsync::Output)
            .ok()
            .map(Self)
    }

    /// Plays this much faster than the rates say.
    pub(crate) fn set_speed(&mut self, speed: f64) {
        _ = self.0.set_resample_ratio_relative(1.0 / speed, false);
    }

    /// The samples that the next call takes.
    pub(crate) fn wants(&self) -> usize {
        self.0.input_frames_next()
    }

    pub(crate) fn process(&mut self, input: &[f32], output: &mut [f32]) -> Option<()> {
        let (frames, room) = (input.len(), output.len());
        let (input, mut output) = (
            InterleavedSlice::new(input, 1, frames).ok()?,
            InterleavedSlice::new_mut(output, 1, room).ok()?,
        );
        self.0.process_into_buffer(&input, &mut output, None).ok().map(drop)
    }

    pub(crate) fn reset(&mut self) {
        self.0.reset();
    }
}
