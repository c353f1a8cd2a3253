//! Voice activity detection: tells speech from silence, noise and a cough, by the level of each packet of one source.

use std::time::{Duration, Instant};

use trestle_mix::{Level, SILENCE};

const STEP: Duration = Duration::from_millis(20);

/// In dB below full scale. A sound is one if it is this far over the source's noise, but a louder one
/// than the first bound always is, and a softer one than the second never.
const OVER_NOISE: f32 = 10.0;
const BOUNDS: (f32, f32) = (35.0, 55.0);

/// The noise follows the level down at once, and up by this many dB in a packet.
const NOISE_RISE: f32 = 0.1;

/// The weight of one sounding packet in the loudness.
const LOUDNESS_WEIGHT: f32 = 0.05;

/// In steps: a pause between words is shorter than this.
const PAUSE: u32 = 20;

/// In steps. Talk has gone on for longer than a cough does, and sounded in half of that time.
const SPEECH: u32 = 22;

/// Syllables swell, which neither a hum nor the tail of a cough does. Speech has had this many steps
/// in that time that were this many dB over the one before.
const SWELLS: (u32, f32) = (2, 3.0);

/// A slot that turns to a voice starts this much before it was first heard: a word often begins too
/// softly to tell, and a level that the bridge measures comes later still.
const SOFT_START: Duration = Duration::from_millis(90);

/// An onset that is older than this is not gone back to.
const FRESH: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Activity {
    /// One bit for each step, the newest lowest: whether there was sound.
    history: u64,
    /// The same for whether the sound swelled, and the level of the newest.
    swells: u64,
    level: f32,
    /// The start of the newest step.
    at: Option<Instant>,
    noise: f32,
    /// Of its sounds, in dB below full scale.
    loudness: f32,
    /// When it last began to talk, and how much earlier that sound reached the bridge.
    onset: Option<(Instant, Duration)>,
}

impl Default for Activity {
    fn default() -> Self {
        let level = SILENCE.into();
        Self { history: 0, swells: 0, level, at: None, noise: level, loudness: level, onset: None }
    }
}

impl Activity {
    fn steps_to(&self, now: Instant) -> u32 {
        self.at.map_or(0, |at| {
            (now.saturating_duration_since(at) + STEP / 2).div_duration_f32(STEP) as u32
        })
    }

    fn history(&self, now: Instant) -> u64 {
        self.history.unbounded_shl(self.steps_to(now))
    }

    /// Takes the level of audio that reached the bridge `lag` ago. Returns whether talk begins with it.
    pub(crate) fn observe(&mut self, level: Level, lag: Duration, now: Instant) -> bool {
        let (level, steps, talked) = (f32::from(level), self.steps_to(now), self.is_talking(now));
        let sounds = level <= (self.noise - OVER_NOISE).clamp(BOUNDS.0, BOUNDS.1);
        self.noise = level.max(self.noise - NOISE_RISE).min(BOUNDS.1 + OVER_NOISE);
        // A packet may be up to 60 ms long.
        let covered = if self.history & 1 == 1 && steps <= 3 { steps.max(1) } else { 1 };
        let swells = sounds && talked && level + SWELLS.1 <= self.level;
        (self.swells, self.level) = (self.swells.unbounded_shl(steps) | u64::from(swells), level);
        self.history = self.history(now) | if sounds { (1 << covered) - 1 } else { 0 };
        self.at = Some(self.at.filter(|_| steps < u64::BITS).map_or(now, |at| at + STEP * steps));
        if sounds {
            self.loudness += (level - self.loudness) * if talked { LOUDNESS_WEIGHT } else { 1.0 };
        }
        if sounds && !talked {
            self.onset = Some((now, lag));
        }
        sounds && !talked
    }

    /// Whether its sounds are at least so many dB louder than those of `other`.
    pub(crate) fn is_louder_than(&self, other: &Self, margin: f32) -> bool {
        self.loudness + margin <= other.loudness
    }

    pub(crate) fn is_talking(&self, now: Instant) -> bool {
        self.history(now).trailing_zeros() < PAUSE
    }

    /// Whether it is in the middle of saying something.
    pub(crate) fn is_speech(&self, now: Instant) -> bool {
        let history = self.history(now);
        let began_early = history >> SPEECH & ((1 << (PAUSE / 2)) - 1) != 0;
        let recent = |bits: u64| (bits & ((1 << SPEECH) - 1)).count_ones();
        history & 1 == 1
            && began_early
            && 2 * recent(history) > SPEECH
            && recent(self.swells) >= SWELLS.0
    }

    /// If it has only just begun to talk, when the first packet that may hold some of that came.
    pub(crate) fn began(&self, now: Instant) -> Option<Instant> {
        let (at, lag) = self.onset.filter(|(at, _)| now < *at + FRESH)?;
        at.checked_sub(lag + SOFT_START)
    }
}
