//! Holds a run's figures against its limits, and against the tester's own.

use std::collections::BTreeMap;

use serde::Serialize;

use super::figures::{Figures, Second, Span, percent};
use crate::scenario::Scenario;
use crate::server::Usage;
use crate::tally::Attempts;

/// A thread that is busier than this has no room for a key frame's burst.
const MAX_BUSY_PERCENT: f64 = 90.0;
/// Later than this, and senders no longer keep their frames apart.
const MAX_LATENESS_MS: f64 = 20.0;

#[derive(Serialize)]
pub(crate) struct Check {
    pub(crate) name: &'static str,
    pub(crate) value: f64,
    pub(crate) limit: f64,
    pub(crate) met: bool,
}

#[derive(Serialize)]
pub(crate) struct Outcome {
    pub(crate) passed: bool,
    pub(crate) interrupted: bool,
    pub(crate) checks: Vec<Check>,
    /// The signs that the tester, and not the bridge, gave out.
    pub(crate) tester_bottleneck: Vec<String>,
    pub(crate) tester_socket_drops: u64,
    /// How much the bridge's resident memory grew, over the legs.
    pub(crate) bridge_bytes_per_leg: Option<f64>,
    /// What a rogue link tried, by misdeed.
    pub(crate) rogue: BTreeMap<String, Attempts>,
    pub(crate) summary: Figures,
    pub(crate) scenario: Scenario,
    pub(crate) timeline: Vec<Second>,
}

impl Outcome {
    pub(crate) fn new(
        scenario: &Scenario,
        measured: &Span,
        idle: Usage,
        timeline: Vec<Second>,
        socket_drops: u64,
    ) -> Self {
        let (summary, interrupted) = (Figures::new(measured), crate::interrupt::interrupted());
        let checks = checks(scenario, &summary);
        let growth = (summary.bridge_resident_bytes - idle.resident_bytes).max(0.0);
        Self {
            passed: !interrupted && checks.iter().all(|check| check.met),
            interrupted,
            checks,
            tester_bottleneck: bottleneck(&summary, socket_drops),
            tester_socket_drops: socket_drops,
            bridge_bytes_per_leg: (summary.legs > 0).then(|| growth / summary.legs as f64),
            rogue: BTreeMap::new(),
            summary,
            scenario: scenario.clone(),
            timeline,
        }
    }

    /// A sentence or two.
    pub(crate) fn verdict(&self) -> String {
        let describe = |Check { name, value, limit, .. }: &Check| {
            format!("{name} is {} (limit {limit})", (value * 1000.0).round() / 1000.0)
        };
        let missed: Vec<_> = self.checks.iter().filter(|check| !check.met).map(describe).collect();
        let mut verdict = match self.passed {
            true => "Passed.".to_owned(),
            false if self.interrupted => "Interrupted.".to_owned(),
            false => format!("Failed: {}.", missed.join("; ")),
        };
        if !self.tester_bottleneck.is_empty() {
            verdict += &format!(
                " The tester was a bottleneck ({}), with the bridge at {:.0}% of a core.",
                self.tester_bottleneck.join("; "),
                self.summary.bridge_cpu_percent
            );
        }
        verdict
    }
}

fn checks(Scenario { limits, .. }: &Scenario, figures: &Figures) -> Vec<Check> {
    let Figures { video, audio, joins_accepted, joins_refused, .. } = figures;
    let refused = percent(*joins_refused, joins_accepted + joins_refused);
    let faults: u64 = figures.faults.values().sum();
    let all = [
        ("video_loss_percent", video.loss_percent, limits.video_loss_percent),
        ("audio_loss_percent", audio.loss_percent, limits.audio_loss_percent),
        ("p99_delay_ms", figures.media.delay_ms.p99, limits.p99_delay_ms),
        ("withheld_percent", video.withheld_percent, limits.withheld_percent),
        ("silent_percent", figures.silent_percent, limits.silent_percent),
        ("refused_percent", refused, limits.refused_percent),
        ("connections_failed", Some(figures.connections_failed as f64), 0.0),
        ("faults", Some(faults as f64), 0.0),
        (
            "bridge_resident_bytes",
            limits.bridge_resident_bytes.map(|_| figures.bridge_resident_bytes),
            limits.bridge_resident_bytes.unwrap_or_default(),
        ),
    ];
    let check = |(name, value, limit): (_, Option<f64>, _)| {
        value.map(|value| Check { name, value, limit, met: value <= limit })
    };
    all.into_iter().filter_map(check).collect()
}

fn bottleneck(figures: &Figures, drops: u64) -> Vec<String> {
    let (busy, late) = (figures.tester_busy_percent, figures.tester_lateness_ms.p99.unwrap_or(0.0));
    let signs = [
        (busy > MAX_BUSY_PERCENT).then(|| format!("a thread was {busy:.0}% busy")),
        (late > MAX_LATENESS_MS).then(|| format!("1% of its packets left {late:.0} ms late")),
        (drops > 0).then(|| format!("its sockets dropped {drops} packets")),
    ];
    signs.into_iter().flatten().collect()
}

/// The runs of a search for the largest size that passes.
#[derive(Serialize)]
pub(crate) struct Ramp {
    /// `None` if not even the smallest passed.
    pub(crate) largest_passing: Option<usize>,
    pub(crate) conclusion: String,
    pub(crate) steps: Vec<Outcome>,
}
