//! Progress and tables for a terminal.

use std::fmt::Display;

use super::figures::{FlowFigures, Percentiles, Phase, Second, percent};
use super::fixed;
use super::outcome::{Outcome, Ramp};

/// Lines of progress under one heading: about a screen.
const PAGE: usize = 20;

pub(crate) fn progress(Second { at_seconds, phase, figures }: &Second, line: usize) {
    if line.is_multiple_of(PAGE) {
        eprintln!(
            "   s phase       legs refused packets/s video loss% audio loss% withheld%  p99 ms \
             bridge% µs/packet tester%"
        );
    }
    let phase = match phase {
        Phase::Joining => "joining",
        Phase::WarmingUp => "warming up",
        Phase::Measuring => "measuring",
    };
    eprintln!(
        "{at_seconds:4.0} {phase:10} {:5} {:7} {:9.0} {:>11} {:>11} {:>9} {:>7} {:7.1} {:>9} {:7.0}",
        figures.legs,
        figures.joins_refused,
        figures.delivered_per_second,
        fixed(figures.video.loss_percent, 3),
        fixed(figures.audio.loss_percent, 3),
        fixed(figures.video.withheld_percent, 1),
        fixed(figures.media.delay_ms.p99, 2),
        figures.bridge_cpu_percent,
        fixed(figures.bridge_micros_per_packet, 2),
        figures.tester_busy_percent,
    );
}

fn spread(Percentiles { p50, p99, max }: Percentiles) -> String {
    format!("p50 {} ms, p99 {} ms, max {} ms", fixed(p50, 2), fixed(p99, 2), fixed(max, 2))
}

fn list(items: impl IntoIterator<Item = (impl Display, impl Display)>) -> String {
    let items: Vec<_> = items.into_iter().map(|(name, value)| format!("{name} {value}")).collect();
    if items.is_empty() { "none".into() } else { items.join(", ") }
}

fn flow(flow: &FlowFigures) -> String {
    let (loss, withheld) = (fixed(flow.loss_percent, 3), fixed(flow.withheld_percent, 1));
    format!("{} packets, {loss}% lost, {withheld}% of frames withheld", flow.packets)
}

/// The rows of the summary, each a label and its text.
pub(crate) fn summary(outcome: &Outcome) -> Vec<[String; 2]> {
    let all = &outcome.summary;
    let frames: u64 = all.frames_by_layer.iter().sum();
    let share = |count: &u64| format!("{}%", fixed(percent(*count, frames), 0));
    let layers = all.frames_by_layer.iter().enumerate().filter(|(_, count)| **count > 0);
    let layers = list(layers.map(|(layer, count)| (format!("T{layer}"), share(count))));
    let heights = list(all.frames_by_height.iter().map(|(h, n)| (format!("{h}p"), share(n))));
    let (accepted, refused, failed) =
        (all.joins_accepted, all.joins_refused, all.connections_failed);
    let (resent, unrepaired, frozen) =
        (all.resends_received, all.packets_unrepaired, all.frames_frozen);
    let (delivered, megabits) = (all.delivered_per_second, all.delivered_bitrate / 1e6);
    let (cpu, each) = (all.bridge_cpu_percent, fixed(all.bridge_micros_per_packet, 2));
    let megabytes = all.bridge_resident_bytes / 1e6;
    let growth = fixed(outcome.bridge_bytes_per_leg.map(|bytes| bytes / 1e3), 0);
    let (busy, late) = (all.tester_busy_percent, fixed(all.tester_lateness_ms.p99, 2));
    let drops = outcome.tester_socket_drops;
    let misdeeds =
        outcome.rogue.iter().map(|(name, it)| (name, format!("{} of {}", it.accepted, it.tried)));
    let (video, audio) = (all.video.packets > 0, all.audio.packets > 0);
    let rows = [
        (true, "Load", format!("{} legs, measured for {:.0} s", all.legs, all.seconds)),
        (true, "Sent", format!("{:.0} packets/s", all.sent_per_second)),
        (true, "Delivered", format!("{delivered:.0} packets/s, {megabits:.1} Mbit/s")),
        (video, "Video", flow(&all.video)),
        (video, "Video delay", spread(all.video.delay_ms)),
        (video, "Frames", format!("{layers}; {heights}; {} decoded", all.frames_decoded)),
        (
            video,
            "Repair",
            format!("{resent} resent, {unrepaired} given up, {frozen} frames frozen"),
        ),
        (audio, "Audio", flow(&all.audio)),
        (audio, "Audio delay", spread(all.audio.delay_ms)),
        (true, "Silent streams", format!("{}%", fixed(all.silent_percent, 1))),
        (true, "Faults", list(&all.faults)),
        (true, "Joins", format!("{accepted} accepted, {refused} refused, {failed} failed")),
        (
            all.event_bytes > 0,
            "Events",
            format!("{} bytes for each join", all.event_bytes / accepted.max(1)),
        ),
        (!outcome.rogue.is_empty(), "Rogue link", list(misdeeds)),
        (true, "Time to answer", spread(all.answer_ms)),
        (true, "Time to first frame", spread(all.first_frame_ms)),
        (true, "Feedback sent", list(&all.feedback_sent)),
        (true, "Feedback received", list(&all.feedback_received)),
        (true, "Bridge CPU", format!("{cpu:.1}% of a core, {each} µs for each delivered packet")),
        (true, "Bridge memory", format!("{megabytes:.0} MB, grown by {growth} kB for each leg")),
        (true, "Tester", format!("{busy:.0}% busy, p99 {late} ms late, {drops} socket drops")),
    ];
    rows.into_iter().filter(|row| row.0).map(|(_, label, text)| [label.into(), text]).collect()
}

/// A heading and a row for each step, by size.
pub(crate) fn steps(ramp: &Ramp) -> Vec<[String; 8]> {
    let mut steps: Vec<_> = ramp.steps.iter().collect();
    steps.sort_by_key(|step| step.scenario.size());
    let row = |Outcome { scenario, summary, passed, .. }: &Outcome| {
        [
            scenario.size().to_string(),
            fixed(summary.delivered_per_second, 0),
            fixed(summary.media.loss_percent, 3),
            fixed(summary.video.withheld_percent, 1),
            fixed(summary.media.delay_ms.p99, 2),
            fixed(summary.bridge_cpu_percent, 1),
            fixed(summary.tester_busy_percent, 0),
            if *passed { "passed" } else { "failed" }.into(),
        ]
    };
    let heading =
        ["Size", "Packets/s", "Loss %", "Withheld %", "p99 ms", "Bridge %", "Tester %", "Result"];
    std::iter::once(heading.map(String::from)).chain(steps.into_iter().map(row)).collect()
}

/// Pads each cell to the width of its column.
pub(crate) fn aligned<const N: usize>(rows: &[[String; N]]) -> Vec<[String; N]> {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [_; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let pad = |row: &[String; N]| std::array::from_fn(|at| format!("{:1$}", row[at], widths[at]));
    rows.iter().map(pad).collect()
}

pub(crate) fn table<const N: usize>(rows: &[[String; N]]) -> String {
    aligned(rows).iter().map(|row| format!("{}\n", row.join("  ").trim_end())).collect()
}
