//! Figures that are derived from the rows. The JSON report holds each against a target; the printed
//! one gives only the figures. A target without its rows is left out.

use serde::Serialize;

use super::Measured;
use super::rows::RECORDED;
use crate::report::figures::{Figures, Phase};
use crate::report::fixed;
use crate::report::outcome::Check;

/// How far apart two costs may be and still count as the same.
const SAME_WITHIN: f64 = 1.25;
const AUDIENCE_WITHIN: f64 = 1.5;
/// Seconds at the end of a phase that show its steady state.
const SETTLED_SECONDS: usize = 4;

#[derive(Serialize)]
pub(super) struct Target {
    target: &'static str,
    measured: String,
    met: bool,
    /// False for an aim.
    required: bool,
    /// What the printed report calls the figures. `None` where it shows them already.
    #[serde(skip)]
    caption: Option<&'static str>,
}

/// Whether a target is met, and the figures that say so.
type Finding = Option<(bool, String)>;

struct Rows<'a>(&'a [Measured]);

pub(super) fn check(rows: &[Measured]) -> Vec<Target> {
    let rows = Rows(rows);
    // Janus at its best: a row in which it fell behind would flatter Trestle.
    let janus = ["janus", "janus-one-loop"].into_iter().filter(|name| rows.kept_up(name));
    let janus = janus.filter_map(|name| rows.cost(name));
    let (janus, sendto) = (janus.reduce(f64::min), rows.cost("floor-sendto"));
    let required = |target, finding| Target::new(target, true, finding);
    let aim = |target, finding| Target::new(target, false, finding);
    let printed = |caption, target, finding| {
        required(target, finding).map(|target| Target { caption: Some(caption), ..target })
    };
    let all = [
        printed(
            "CPU for each packet at 200 viewers, beside Janus",
            "At most 1/6 of Janus's CPU at 200 viewers",
            rows.against(janus, 1.0 / 6.0),
        ),
        printed(
            "CPU for each packet at 200 viewers, beside one plain sendto",
            "At most 1.1 times one plain sendto",
            rows.against(sendto, 1.1),
        ),
        aim("Aim: 1/12 of Janus's CPU", rows.against(janus, 1.0 / 12.0)),
        aim("Aim: 0.55 times one plain sendto", rows.against(sendto, 0.55)),
        required("1,500 viewers, loss under 0.1%, p99 under 10 ms", rows.capacity()),
        required(
            "CPU for each packet within 25%, 100 to 1,000 viewers",
            rows.level("viewers-100", "viewers-1000"),
        ),
        required(
            "CPU for each packet within 25%, 10 to 100 conferences",
            rows.level("conferences-10", "conferences-100"),
        ),
        printed(
            "CPU at 100 legs and at 1,000",
            "A join costs the same at 1,000 legs as at 100, within 25%",
            rows.joins(),
        ),
        printed(
            "An audience of 100 and of 5,000",
            "A join costs the same in an audience of 5,000 as of 100, within 1.5 times",
            rows.readers("audience-100", "audience-5000"),
        ),
        aim(
            "Aim: a member's join costs the same among 1,000 as among 100, within 1.5 times",
            rows.readers("members-100", "members-1000"),
        )
        .map(|target| Target { caption: Some("100 members and 1,000"), ..target }),
        printed(
            "CPU for recording a participant, beside two viewers of it",
            "Recording a participant costs no more than two viewers, the mix aside",
            rows.recording(),
        ),
        required("Under 150 kB for each receiving leg", rows.memory()),
        printed(
            "One conference on two workers",
            "One conference spreads over all workers",
            rows.spread(),
        ),
        printed(
            "Past capacity",
            "Past capacity: sheds, keeps audio, refuses, recovers",
            rows.overload(),
        ),
    ];
    all.into_iter().flatten().collect()
}

impl Target {
    fn new(target: &'static str, required: bool, finding: Finding) -> Option<Self> {
        finding.map(|(met, measured)| Self { target, measured, met, required, caption: None })
    }

    /// Its figures as a line of the printed report, with no verdict.
    pub(super) fn line(&self) -> Option<String> {
        Some(format!("- {}: {}\n", self.caption?, self.measured))
    }
}

impl Measured {
    fn seconds(&self, phase: Phase) -> impl DoubleEndedIterator<Item = &Figures> {
        let seconds = self.outcome.timeline.iter().filter(move |second| second.phase == phase);
        seconds.map(|second| &second.figures)
    }

    /// The bridge's CPU for a join and a leave: what churn adds to the load before it began.
    fn join_millis(&self) -> Option<f64> {
        let calm = self.seconds(Phase::WarmingUp).rev().take(SETTLED_SECONDS);
        let before =
            calm.map(|second| second.bridge_cpu_percent).sum::<f64>() / SETTLED_SECONDS as f64;
        let joins: u64 = self.seconds(Phase::Measuring).map(|second| second.joins_accepted).sum();
        let Figures { bridge_cpu_percent, seconds, .. } = self.outcome.summary;
        (joins > 0).then(|| (bridge_cpu_percent - before) / 100.0 * seconds * 1e3 / joins as f64)
    }

    /// The bytes of events that all participants together were sent, for each join during the churn.
    fn event_bytes_per_join(&self) -> Option<f64> {
        let sum =
            |figure: fn(&Figures) -> u64| self.seconds(Phase::Measuring).map(figure).sum::<u64>();
        let joins = sum(|second| second.joins_accepted);
        (joins > 0).then(|| sum(|second| second.event_bytes) as f64 / joins as f64)
    }
}

impl Rows<'_> {
    fn get(&self, name: &str) -> Option<&Measured> {
        self.0.iter().find(|row| row.name == name)
    }

    fn cost(&self, name: &str) -> Option<f64> {
        self.get(name)?.outcome.summary.bridge_micros_per_packet
    }

    fn kept_up(&self, name: &str) -> bool {
        let lossless = |check: &Check| check.met || check.name != "video_loss_percent";
        self.get(name).is_some_and(|row| row.outcome.checks.iter().all(lossless))
    }

    fn against(&self, other: Option<f64>, share: f64) -> Finding {
        let (own, other) = (self.cost("viewers-200")?, other?);
        let ratio = own / other;
        Some((ratio <= share, format!("{own:.2} µs against {other:.2}: {ratio:.3} times")))
    }

    fn capacity(&self) -> Finding {
        let outcome = &self.get("viewers-1500")?.outcome;
        let Figures { media, bridge_cpu_percent: cpu, .. } = &outcome.summary;
        let (loss, p99) = (fixed(media.loss_percent, 3), fixed(media.delay_ms.p99, 2));
        let text =
            format!("{loss}% lost, p99 {p99} ms, {cpu:.0}% of the core. {}", outcome.verdict());
        Some((outcome.passed, text))
    }

    fn level(&self, small: &str, large: &str) -> Finding {
        let (small, large) = (self.cost(small)?, self.cost(large)?);
        let change = 100.0 * (large / small - 1.0);
        let met = change.abs() <= 100.0 * (SAME_WITHIN - 1.0);
        Some((met, format!("{small:.2} µs, then {large:.2}: {change:+.0}%")))
    }

    fn joins(&self) -> Finding {
        let (small, large) =
            (self.get("joins-100")?.join_millis()?, self.get("joins-1000")?.join_millis()?);
        let text = format!("{small:.2} ms, then {large:.2}, for a join and a leave");
        Some((large > 0.0 && large <= small * SAME_WITHIN, text))
    }

    fn readers(&self, small: &str, large: &str) -> Finding {
        let costs =
            |name| self.get(name)?.join_millis().zip(self.get(name)?.event_bytes_per_join());
        let ((small_cpu, small_bytes), (cpu, bytes)) = (costs(small)?, costs(large)?);
        let met = cpu <= small_cpu * AUDIENCE_WITHIN && bytes <= small_bytes * AUDIENCE_WITHIN;
        let text = format!(
            "{small_cpu:.2} ms and {small_bytes:.0} bytes of events, then {cpu:.2} and {bytes:.0}, for a join and a leave"
        );
        Some((met, text))
    }

    /// The meeting's file is counted too, as a share of each participant's.
    fn recording(&self) -> Finding {
        let cpu = |name| Some(self.get(name)?.outcome.summary.bridge_cpu_percent);
        let added = |name| Some((cpu(name)? - cpu("watched-once")?) / RECORDED as f64);
        let (recording, viewers) = (added("recorded")?, added("watched-thrice")?);
        Some((recording <= viewers, format!("{recording:.3}% of a core against {viewers:.3}%")))
    }

    fn memory(&self) -> Finding {
        let kilobytes = self.get("viewers-1000")?.outcome.bridge_bytes_per_leg? / 1e3;
        Some((kilobytes < 150.0, format!("{kilobytes:.0} kB at 1,000 viewers")))
    }

    /// Each worker must have done at least half of an even share.
    fn spread(&self) -> Finding {
        let busy = &self.get("two-workers")?.worker_busy_seconds;
        let shares: Vec<_> =
            busy.iter().map(|own| 100.0 * own / busy.iter().sum::<f64>()).collect();
        let met = shares.iter().all(|share| *share >= 50.0 / shares.len() as f64);
        let shares: Vec<_> = shares.iter().map(|share| format!("{share:.0}%")).collect();
        Some((met, format!("{} of the busy time", shares.join(" and "))))
    }

    fn overload(&self) -> Finding {
        let row = self.get("overload")?;
        let (all, limits) = (&row.outcome.summary, row.outcome.scenario.limits);
        let withheld = |second: &Figures| second.video.withheld_percent.unwrap_or(100.0);
        let peak = row.seconds(Phase::Measuring).map(withheld).fold(0.0, f64::max);
        let last = row
            .seconds(Phase::Measuring)
            .rev()
            .take(SETTLED_SECONDS)
            .map(withheld)
            .fold(0.0, f64::max);
        let audio_loss = all.audio.loss_percent? + all.audio.withheld_percent?;
        let refused = all.joins_refused;
        let met = peak > limits.withheld_percent
            && last <= limits.withheld_percent
            && audio_loss <= limits.audio_loss_percent
            && refused > 0;
        let text = format!(
            "up to {peak:.0}% of frames withheld and {last:.0}% at the end, {audio_loss:.3}% of \
             audio lost, {refused} legs refused"
        );
        Some((met, text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_verdict_is_in_the_json_and_not_in_the_printed_line() {
        let target = Target::new("At most 1 µs", true, Some((false, "2 µs".into()))).unwrap();
        assert_eq!(target.line(), None);
        let target = Target { caption: Some("CPU"), ..target };
        assert_eq!(target.line().unwrap(), "- CPU: 2 µs\n");
        assert_eq!(
            serde_json::json!(target),
            serde_json::json!({"target": "At most 1 µs", "measured": "2 µs", "met": false, "required": true})
        );
    }
}
