//! Finds the largest size of a scenario that stays within its limits.

use anyhow::Result;

use super::{Options, run};
use crate::interrupt::interrupted;
use crate::report::outcome::Ramp;
use crate::scenario::Scenario;
use crate::server::Server;

/// The search ends within a tenth of the answer; runs differ by about that much.
const RESOLUTION: usize = 10;

/// Doubles until a size fails, and then halves the gap.
fn next_size(passed: usize, failed: Option<usize>, max: usize) -> Option<usize> {
    match failed {
        None => (passed < max).then(|| passed.saturating_mul(2).min(max)),
        Some(failed) => {
            (failed - passed > (passed / RESOLUTION).max(1)).then_some((passed + failed) / 2)
        }
    }
}

pub(crate) fn ramp(
    scenario: &Scenario,
    server: &dyn Server,
    options: Options,
    max: usize,
) -> Result<Ramp> {
    scenario.clone().resized(max).check()?;
    let (mut passed, mut failed, mut steps) = (0, None, Vec::new());
    let mut next = Some(scenario.size().min(max));
    while let Some(size) = next {
        let outcome =
            run(&scenario.clone().resized(size), server, Options { quiet: true, ..options })?;
        if interrupted() {
            break;
        }
        if !options.quiet {
            eprintln!("{size} {}: {}", scenario.grows, outcome.verdict());
        }
        if outcome.passed {
            passed = size;
        } else {
            failed = Some(size);
        }
        steps.push(outcome);
        next = next_size(passed, failed, max);
    }
    let failure = steps.iter().find(|step| Some(step.scenario.size()) == failed);
    let reason = match failure {
        _ if interrupted() => "The ramp was interrupted.".to_owned(),
        Some(step) => format!("At {}: {}", step.scenario.size(), step.verdict()),
        None => "That is as far as --max allows.".to_owned(),
    };
    let conclusion = match passed {
        0 => format!("No size passed. {reason}"),
        _ => format!("The largest load that passed is {passed} {}. {reason}", scenario.grows),
    };
    Ok(Ramp { largest_passing: (passed > 0).then_some(passed), conclusion, steps })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_ends_just_under_the_capacity() {
        for capacity in [0, 1, 7, 100, 1234, 5000, 9000] {
            let (mut passed, mut failed, mut next) = (0, None, Some(100));
            while let Some(size) = next {
                (passed, failed) =
                    if size <= capacity { (size, failed) } else { (passed, Some(size)) };
                next = next_size(passed, failed, 5000);
            }
            let best = capacity.min(5000);
            assert!((best * 9 / 10..=best).contains(&passed), "{passed} of {capacity}");
        }
    }
}
