//! What a few noisy pairs of measurements say about two builds.

use serde::Serialize;

/// One of the two builds that are compared.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Build {
    Older,
    Newer,
}

impl Build {
    /// Each goes first in every other round, so that a machine that drifts favours neither.
    pub(super) fn order(round: usize) -> [Self; 2] {
        match round % 2 {
            0 => [Self::Older, Self::Newer],
            _ => [Self::Newer, Self::Older],
        }
    }
}

/// The middle and the ends of some figures.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(super) struct Spread {
    pub(super) median: f64,
    pub(super) lowest: f64,
    pub(super) highest: f64,
}

/// How the ratios of a row stand to the most that is allowed.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Verdict {
    /// The median is within it.
    Within,
    /// The median is over it, but not every ratio. More rounds may tell.
    ProbablyDearer,
    /// Every ratio is over it.
    Dearer,
}

impl Spread {
    /// `None` if there are no figures.
    pub(super) fn of(figures: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut sorted: Vec<f64> = figures.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        let (lowest, highest) = (*sorted.first()?, *sorted.last()?);
        let (below, above) = (sorted[(sorted.len() - 1) / 2], sorted[sorted.len() / 2]);
        // The geometric mean, so that swapping the builds gives just the inverse.
        let median = if below == above { below } else { (below * above).sqrt() };
        Some(Self { median, lowest, highest })
    }

    pub(super) fn verdict(self, tolerance_percent: u32) -> Verdict {
        let most = 1.0 + f64::from(tolerance_percent) / 100.0;
        if self.median <= most {
            Verdict::Within
        } else if self.lowest <= most {
            Verdict::ProbablyDearer
        } else {
            Verdict::Dearer
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_wild_rounds_of_five_widen_the_spread_and_leave_the_median() {
        let spread = Spread::of([1.02, 3.0, 0.99, 1.9, 1.01]);
        assert_eq!(spread, Some(Spread { median: 1.02, lowest: 0.99, highest: 3.0 }));
    }

    #[test]
    fn swapping_the_builds_inverts_the_median_of_an_even_number_of_rounds() {
        let ratios = [4.0, 0.5, 1.0, 8.0];
        assert_eq!(Spread::of(ratios).unwrap().median, 2.0);
        assert_eq!(Spread::of(ratios.map(f64::recip)).unwrap().median, 0.5);
    }

    #[test]
    fn one_round_is_its_own_median_and_none_has_none() {
        assert_eq!(Spread::of([1.1]), Some(Spread { median: 1.1, lowest: 1.1, highest: 1.1 }));
        assert_eq!(Spread::of([]), None);
    }

    #[test]
    fn the_median_decides_and_the_lowest_ratio_says_how_surely() {
        let verdict = |ratios: [f64; 3]| Spread::of(ratios).unwrap().verdict(5);
        assert_eq!(verdict([0.9, 1.05, 1.4]), Verdict::Within);
        assert_eq!(verdict([1.05, 1.06, 1.07]), Verdict::ProbablyDearer);
        assert_eq!(verdict([1.06, 1.06, 1.07]), Verdict::Dearer);
    }

    #[test]
    fn a_machine_that_slows_steadily_favours_neither_build() {
        let ratio = |round: usize| {
            let cost = |build| {
                let place = Build::order(round).iter().position(|turn| *turn == build).unwrap();
                1.1_f64.powi((2 * round + place) as i32)
            };
            cost(Build::Newer) / cost(Build::Older)
        };
        let Spread { median, lowest, highest } = Spread::of((0..6).map(ratio)).unwrap();
        assert!((median - 1.0).abs() < 1e-9, "{median}");
        assert!(lowest < 0.91 && highest > 1.09);
    }
}
