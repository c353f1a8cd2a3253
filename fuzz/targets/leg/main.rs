//! A whole conference in virtual time. Two wild legs send to each other whatever the fuzzer likes,
//! beside a steady sender and receiver that must never notice.
#![no_main]

mod bridge;
mod feedback;
mod media;
mod offer;
mod steady;
mod wild;
mod wire;

use std::time::Duration;

use arbitrary::Arbitrary;
use trestle_conference::{RatePolicy, ReportEstimator, Settings};
use trestle_fuzz::input::Script;
use trestle_fuzz::seeds;

use bridge::Bridge;
use offer::Offer;
use steady::Steady;
use wild::{Act, Wild};

/// Short, so that a script can outlast it.
const TIMEOUT: Duration = Duration::from_secs(10);

/// These keep a run to some milliseconds.
const MAX_TIME: Duration = Duration::from_secs(20);
const MAX_STEPS: usize = 600;
const STEPS_AN_OFFER: usize = 50;

#[derive(Debug, Arbitrary)]
struct Setup {
    two_shards: bool,
    slowest: bool,
    tfrc: bool,
    offers: [Offer; 2],
}

#[derive(Debug, Arbitrary)]
enum Step {
    First(Act),
    Second(Act),
    Wait(u8),
    /// Takes some of the steps before it again and again, which makes streams and lasting feedback.
    Repeat {
        steps: u8,
        times: u8,
        gap: u8,
    },
}

struct Call {
    bridge: Bridge,
    steady: Steady,
    wild: [Wild; 2],
    steps: usize,
}

libfuzzer_sys::fuzz_target!(init: seeds::plant(seeds::noise(800)), |script: Script<Setup, Step>| {
    let Script(setup, steps) = script;
    let mut call = Call::new(&setup);
    _ = (0..steps.len()).try_for_each(|at| call.take(&steps[at], &steps[..at]));
    call.wait(Duration::from_millis(500));
    call.steady.check(&call.bridge);
    call.wild.iter().for_each(|wild| wild.look(&mut call.bridge));
});

impl Call {
    fn new(setup: &Setup) -> Self {
        let settings = Settings {
            rate_policy: if setup.slowest { RatePolicy::Slowest } else { RatePolicy::Layered },
            report_estimator: if setup.tfrc {
                ReportEstimator::Tfrc
            } else {
                ReportEstimator::Aimd
            },
            leg_timeout: TIMEOUT,
            connect_timeout: TIMEOUT,
            ..Settings::default()
        };
        let mut bridge = Bridge::new(settings, 1 + usize::from(setup.two_shards));
        let steady = Steady::join(&mut bridge);
        let wild = setup.offers.each_ref().map(|offer| Wild::join(offer, &mut bridge));
        Self { bridge, steady, wild, steps: 0 }
    }

    /// Returns `None` once the run has gone on for long enough.
    fn take(&mut self, step: &Step, earlier: &[Step]) -> Option<()> {
        let offers = matches!(step, Step::First(act) | Step::Second(act) if act.is_offer());
        self.steps += if offers { STEPS_AN_OFFER } else { 1 };
        (self.steps < MAX_STEPS && self.bridge.elapsed() < MAX_TIME).then_some(())?;
        match step {
            Step::First(act) => self.wild[0].act(act, &mut self.bridge),
            Step::Second(act) => self.wild[1].act(act, &mut self.bridge),
            Step::Wait(time) => self.wait(Duration::from_micros(u64::from(*time).pow(3) / 8)),
            Step::Repeat { .. } if earlier.is_empty() => {}
            Step::Repeat { steps, times, gap } => {
                let again = &earlier[earlier.len().saturating_sub(1 + usize::from(steps % 8))..];
                for _ in 0..times % 64 {
                    again.iter().try_for_each(|step| self.take(step, &[]))?;
                    self.wait(Duration::from_millis((gap % 100).into()));
                }
            }
        }
        Some(())
    }

    fn wait(&mut self, span: Duration) {
        let end = self.bridge.now + span;
        while self.steady.next_frame <= end {
            self.bridge.run_until(self.steady.next_frame);
            self.steady.send_frame(&mut self.bridge);
        }
        self.bridge.run_until(end);
    }
}
