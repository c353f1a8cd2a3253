//! One source in a mixer, from its packets to a frame at the mix's rate.

use std::time::Instant;

use crate::codec::sampling_rate;
use crate::playout::Playout;
use crate::resample::Resampler;
use crate::{FRAME, FRAME_SAMPLES, Frame, Id, Level, Packet, RATE, SILENCE, level_of};

/// A frame this quiet or more is no part of anything said.
pub(crate) const QUIET: Level = 55;

/// A voice's claim to be mixed follows its level up at once, and down by this many dB in a frame. So
/// it keeps its place through the pauses of a sentence.
const DECAY: f32 = 0.4;

pub(crate) struct Voice {
    pub(crate) owner: Option<Id>,
    pub(crate) epoch: u32,
    pub(crate) heard: Instant,
    /// Its packets do not say how loud they are.
    pub(crate) unlabelled: bool,
    pub(crate) playout: Playout,
    /// Made when the voice is first heard in a mix, and kept.
    resampler: Option<Resampler>,
    /// The part of a sample by which a voice that is not resampled has run ahead.
    fraction: f64,
    samples: Vec<f32>,
    pub(crate) level: Level,
    /// In dB below full scale.
    pub(crate) claim: f32,
    /// Whether the last frame was rendered, and that frame.
    pub(crate) rendered: bool,
    pub(crate) frame: Box<Frame>,
}

impl Voice {
    pub(crate) fn new(first: &Packet) -> Option<Self> {
        Some(Self {
            owner: first.owner,
            epoch: first.epoch,
            heard: first.arrived,
            unlabelled: first.level.is_none(),
            playout: Playout::new(first)?,
            resampler: None,
            fraction: 0.0,
            samples: Vec::new(),
            level: SILENCE,
            claim: SILENCE.into(),
            rendered: false,
            frame: Box::new([0.0; FRAME_SAMPLES]),
        })
    }

    /// Takes the next frame's samples, and measures them. Returns whether a lost packet was concealed.
    pub(crate) fn advance(&mut self, now: Instant) -> bool {
        let speed = self.playout.speed(self.level >= QUIET, now);
        let count = match self.resampler.as_mut().filter(|_| self.rendered) {
            Some(resampler) => {
                resampler.set_speed(speed);
                resampler.wants()
            }
            None => {
                let exact = self.fraction
                    + sampling_rate(self.playout.codec) as f64 * FRAME.as_secs_f64() * speed;
                self.fraction = exact.fract();
                exact as usize
            }
        };
        let concealed = self.playout.pull(count, self.rendered, &mut self.samples);
        self.level = level_of(&self.samples);
        self.claim = f32::from(self.level).min(self.claim + DECAY);
        concealed
    }

    /// Makes [`Self::frame`] of those samples, or notes that nobody is to hear them.
    pub(crate) fn render(&mut self, wanted: bool) {
        let was_rendered = std::mem::replace(&mut self.rendered, wanted);
        if wanted && self.resampler.is_none() {
            self.resampler = Resampler::new(sampling_rate(self.playout.codec), RATE);
        }
        let Some(resampler) = self.resampler.as_mut().filter(|_| wanted) else { return };
        if !was_rendered {
            // It takes a few more samples to fill up. They go in front, so that no gap follows.
            resampler.reset();
            let (wants, has) = (resampler.wants(), self.samples.len());
            self.samples.splice(
                ..has.saturating_sub(wants),
                std::iter::repeat_n(0.0, wants.saturating_sub(has)),
            );
        }
        if resampler.process(&self.samples, &mut self.frame[..]).is_none() {
            self.frame.fill(0.0);
        }
    }
}
