//! Hides a lost packet of G.711 or G.722 by repeating the last pitch period, ever more softly.

/// The periods of a voice, in seconds.
pub(crate) const SHORTEST_PERIOD: f32 = 0.0025;
pub(crate) const LONGEST_PERIOD: f32 = 0.015;

/// A repeated period is left as it is at first. Later it would buzz, so it fades out over the longer time.
const STEADY: f32 = 0.01;
const FADE: f32 = 0.05;

/// Real audio is blended back in over this time.
const BLEND: f32 = 0.004;

pub(crate) struct Concealer {
    rate: f32,
    /// The last real samples: two of the longest periods.
    history: Vec<f32>,
    /// While concealing: the period, and the samples that have been made up.
    repeating: Option<(usize, usize)>,
}

impl Concealer {
    pub(crate) fn new(rate: usize) -> Self {
        let rate = rate as f32;
        Self { rate, history: vec![0.0; 2 * (LONGEST_PERIOD * rate) as usize], repeating: None }
    }

    /// The lag at which the end of the history is most like what came before.
    fn period(&self) -> usize {
        let half = self.history.len() / 2;
        let likeness = |lag: usize| {
            let (recent, earlier) = (&self.history[half..], &self.history[half - lag..][..half]);
            let product = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
            product(recent, earlier) / (product(earlier, earlier) + f32::EPSILON).sqrt()
        };
        let lags = ((SHORTEST_PERIOD * self.rate) as usize..=half).map(|lag| (likeness(lag), lag));
        lags.max_by(|a, b| a.0.total_cmp(&b.0)).map_or(half, |(_, lag)| lag)
    }

    fn sample(&self, period: usize, count: usize) -> f32 {
        let gain = (1.0 - (count as f32 / self.rate - STEADY) / FADE).clamp(0.0, 1.0);
        self.history[self.history.len() - period + count % period] * gain
    }

    pub(crate) fn invent(&mut self, out: &mut [f32]) {
        let (period, count) = self.repeating.unwrap_or_else(|| (self.period(), 0));
        out.iter_mut().zip(count..).for_each(|(out, count)| *out = self.sample(period, count));
        self.repeating = Some((period, count + out.len()));
    }

    /// Takes real audio, and smooths its start if it follows some that was made up.
    pub(crate) fn follow(&mut self, real: &mut [f32]) {
        if let Some((period, count)) = self.repeating.take() {
            let len = BLEND * self.rate;
            for (at, real) in real.iter_mut().take(len as usize).enumerate() {
                let share = at as f32 / len;
                *real = *real * share + self.sample(period, count + at) * (1.0 - share);
            }
        }
        let (kept, len) = (real.len().min(self.history.len()), self.history.len());
        self.history.rotate_left(kept);
        self.history[len - kept..].copy_from_slice(&real[real.len() - kept..]);
    }
}
