//! Takes delay out of a sound that has no pauses, by leaving out one pitch period of it.

use crate::conceal::{LONGEST_PERIOD, SHORTEST_PERIOD};

/// Periods are compared at this rate, which holds the pitch of any voice and bounds the work.
const SEARCH_RATE: usize = 8000;

/// How many samples [`shorten`] needs: the longest period, and as much again to blend over.
pub(crate) fn samples_needed(rate: usize) -> usize {
    2 * (LONGEST_PERIOD * rate as f32) as usize
}

/// Blends the start of `samples` into what is most like it a period later, and drops what lay between.
pub(crate) fn shorten(samples: &mut Vec<f32>, rate: usize) {
    let half = samples_needed(rate) / 2;
    let Some(window) = samples.get(..2 * half) else { return };
    let difference = |lag: usize| {
        let pairs = window[..half].iter().zip(&window[lag..]).step_by(rate / SEARCH_RATE);
        pairs.map(|(now, later)| (now - later) * (now - later)).sum::<f32>()
    };
    // Of equally good periods, as in silence, the longest is first.
    let lags = ((SHORTEST_PERIOD * rate as f32) as usize..=half).rev();
    let best = lags.map(|lag| (difference(lag), lag)).min_by(|a, b| a.0.total_cmp(&b.0));
    let period = best.map_or(half, |(_, lag)| lag);
    for at in 0..half {
        let share = at as f32 / half as f32;
        samples[at] = samples[at] * (1.0 - share) + samples[at + period] * share;
    }
    samples.drain(half..half + period);
}
