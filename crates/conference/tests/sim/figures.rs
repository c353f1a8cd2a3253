//! Runs the trials over many seeds, and writes the tables and plots of `docs/internals/congestion-results.md`.

use std::fmt::Write;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use plotters::prelude::*;

use crate::support::*;
use crate::trials::*;

const SEEDS: Range<u64> = 1..11;

/// Told apart with any colour vision (Okabe and Ito).
const COLOURS: [RGBColor; 4] =
    [RGBColor(120, 120, 120), RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115)];

type Line<'a> = (&'a str, fn(&Moment) -> Option<f64>);

/// One panel above another, each with a title, the top of its axis, its trace and its lines.
fn plot(file: &Path, panels: &[(&str, f64, &[Moment], &[Line<'_>])]) {
    let root = SVGBackend::new(file, (860, 200 * panels.len() as u32)).into_drawing_area();
    root.fill(&WHITE).unwrap();
    for (area, (title, top, trace, lines)) in
        root.split_evenly((panels.len(), 1)).iter().zip(panels)
    {
        let mut chart = ChartBuilder::on(area);
        chart
            .caption(title, ("sans-serif", 16))
            .margin(6)
            .x_label_area_size(22)
            .y_label_area_size(44)
            .margin_right(130);
        let end = trace[trace.len() - 1].at.as_secs_f64();
        let mut chart = chart.build_cartesian_2d(0.0..end, 0.0..*top).unwrap();
        let (seconds, plain) = (|at: &f64| format!("{at} s"), |value: &f64| value.to_string());
        chart
            .configure_mesh()
            .max_light_lines(0)
            .y_labels(5)
            .x_label_formatter(&seconds)
            .y_label_formatter(&plain)
            .draw()
            .unwrap();
        for (row, ((name, value), colour)) in lines.iter().zip(COLOURS).enumerate() {
            let points = trace
                .iter()
                .filter_map(|moment| Some((moment.at.as_secs_f64(), value(moment)?.min(*top))));
            chart.draw_series(LineSeries::new(points, colour.stroke_width(2))).unwrap();
            area.draw_text(
                name,
                &("sans-serif", 15).into_font().color(&colour),
                (740, 36 + 20 * row as i32),
            )
            .unwrap();
        }
    }
    root.present().unwrap();
}

/// The mean and the worst of some values, given which end is the bad one.
fn spread(
    values: impl Iterator<Item = f64>,
    worst: fn(f64, f64) -> f64,
    decimals: usize,
) -> String {
    let values: Vec<_> = values.collect();
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    format!("{mean:.decimals$} ({:.decimals$})", values.into_iter().reduce(worst).unwrap())
}

fn table(out: &mut String, title: &str, head: &str, rows: impl Iterator<Item = Vec<String>>) {
    writeln!(out, "\n## {title}\n\n| {head} |\n|{}", " --- |".repeat(head.split('|').count()))
        .unwrap();
    rows.for_each(|row| writeln!(out, "| {} |", row.join(" | ")).unwrap());
}

fn millis(span: Duration) -> f64 {
    span.as_secs_f64() * 1000.0
}

const CAPACITY: Line<'_> = ("capacity", |m| Some(m.capacity / 1e3));
const SENT: Line<'_> = ("sent", |m| Some(m.sent / 1e3));
const ESTIMATE: Line<'_> = ("estimate", |m| Some(m.estimate? / 1e3));

fn steps(out: &mut String, docs: &Path) {
    let head = "Buffer | Under capacity, ms | Back on top, s | p95 queueing, ms | p95 while narrow, ms | Longest freeze, ms";
    table(
        out,
        "Capacity steps",
        head,
        [100, 300, 1000].into_iter().map(|buffer| {
            let runs: Vec<_> = SEEDS.map(|seed| capacity_steps(seed, ms(buffer)).0).collect();
            let column = |value: fn(&Steps) -> f64, decimals| {
                spread(runs.iter().map(value), f64::max, decimals)
            };
            vec![
                format!("{buffer} ms"),
                column(|run| millis(run.under_capacity), 0),
                column(|run| run.back_on_top.as_secs_f64(), 1),
                column(|run| millis(run.p95_wait[1]), 0),
                column(|run| millis(run.p95_wait[0]), 0),
                column(|run| millis(run.longest_freeze), 0),
            ]
        }),
    );
    let trace = &capacity_steps(SEEDS.start, BUFFER).1;
    plot(
        &docs.join("plots/capacity-steps.svg"),
        &[
            ("Rate, kbit/s", 3000.0, trace, &[CAPACITY, SENT, ESTIMATE]),
            (
                "Longest wait in the queue, ms",
                400.0,
                trace,
                &[("wait", |m| Some(millis(m.longest_wait)))],
            ),
            ("Lines in the picture", 800.0, trace, &[("height", |m| Some(m.showing?.0.into()))]),
        ],
    );
    writeln!(out, "\n![Rate, queueing and picture size over the steps](plots/capacity-steps.svg)")
        .unwrap();
}

fn steady(out: &mut String) {
    let head = "Capacity, kbit/s | Best at full frame rate | Share of it, % | Changes | Best of any layer | Share of it, % | Changes";
    table(
        out,
        "Steady links",
        head,
        [150, 300, 450, 600, 900, 1300, 1800, 2000, 2500].into_iter().map(|capacity| {
            let columns = [false, true].into_iter().flat_map(|sharp| {
                let runs: Vec<_> =
                    SEEDS.map(|seed| steady_link(seed, capacity * 1000, sharp)).collect();
                let shares =
                    spread(runs.iter().map(|run| 100.0 * run.video / run.best), f64::min, 0);
                [
                    format!("{:.0}", runs[0].best / 1e3),
                    shares,
                    spread(runs.iter().map(|run| run.changes as f64), f64::max, 1),
                ]
            });
            [capacity.to_string()].into_iter().chain(columns).collect()
        }),
    );
}

fn fairness(out: &mut String, docs: &Path) {
    let runs = ESTIMATORS.map(|estimator| {
        (estimator.0, Vec::from_iter(SEEDS.map(|seed| beside_reno(seed, estimator))))
    });
    let row = |(name, runs): &(&str, Vec<(f64, _)>)| {
        vec![name.to_string(), spread(runs.iter().map(|run| run.0), f64::min, 2)]
    };
    table(out, "Beside a download", "Estimator | Times its fair share", runs.iter().map(row));
    let lines: &[Line<'_>] = &[("download", |m| Some(m.download / 1e3)), SENT, ESTIMATE];
    let titles = runs.each_ref().map(|(name, _)| format!("{name}, kbit/s"));
    let traces =
        runs.each_ref().map(|(_, runs)| Vec::from_iter(runs[0].1.iter().copied().step_by(2)));
    let panels: Vec<_> = titles
        .iter()
        .zip(&traces)
        .map(|(title, trace)| (&title[..], 4000.0, &trace[..], lines))
        .collect();
    plot(&docs.join("plots/beside-a-download.svg"), &panels);
    writeln!(out, "\n![Each estimator beside a download](plots/beside-a-download.svg)").unwrap();
}

fn repair(out: &mut String, playout_delay: u64) {
    let links = [50, 300]
        .into_iter()
        .flat_map(|rtt| [(rtt, "random", random_loss(0.05)), (rtt, "bursts", burst_loss(0.05))]);
    let head = format!(
        "Round trip | 5% loss | {} | Bytes added by both, %",
        REPAIRS.map(|(name, _)| name).join(" | ")
    );
    table(
        out,
        &format!("Frames decodable within {playout_delay} ms, %"),
        &head,
        links.map(|(rtt, kind, loss)| {
            let run =
                |features, seed| lossy_link(seed, features, (ms(rtt), loss), ms(playout_delay));
            let runs =
                REPAIRS.map(|(_, features)| Vec::from_iter(SEEDS.map(|seed| run(features, seed))));
            let shares = runs
                .iter()
                .map(|runs| spread(runs.iter().map(|run| 100.0 * run.in_time), f64::min, 1));
            let overhead = spread(runs[3].iter().map(|run| 100.0 * run.overhead), f64::max, 0);
            [format!("{rtt} ms"), kind.into()].into_iter().chain(shares).chain([overhead]).collect()
        }),
    );
}

fn others(out: &mut String) {
    table(
        out,
        "A leg with only receiver reports, under 5% loss",
        "Periodic keyframes | Frames decoded a second",
        [("on", true), ("off", false)].into_iter().map(|(name, on)| {
            vec![name.into(), spread(SEEDS.map(|seed| mute_receiver(seed, on)), f64::min, 1)]
        }),
    );
    let head = "The bad leg's link | Frames a second | Height | Keyframes in 30 s";
    table(
        out,
        "Nine good legs beside a bad one",
        head,
        [None, Some(1000), Some(300), Some(50)].into_iter().map(|capacity| {
            let runs: Vec<_> =
                SEEDS.map(|seed| one_among_ten(seed, capacity.map(|kbits| kbits * 1000))).collect();
            vec![
                capacity.map_or("good".into(), |kbits| format!("{kbits} kbit/s, 10% loss")),
                spread(runs.iter().map(|run| run.0), f64::min, 1),
                spread(runs.iter().map(|run| run.1), f64::min, 0),
                spread(runs.iter().map(|run| run.2 as f64), f64::max, 1),
            ]
        }),
    );
}

#[test]
#[ignore = "writes into the docs; run by `make congestion`"]
fn write_the_results_page() {
    let docs = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/internals"));
    let mut page = String::from(
        "# Congestion and repair: results\n\n`make congestion` writes this page. Each cell is the mean of ten seeds, \
         with the worst in brackets.\n[Congestion and repair](congestion.md#the-trials) describes the trials and the known limits.\n",
    );
    steps(&mut page, docs);
    steady(&mut page);
    fairness(&mut page, docs);
    repair(&mut page, 400);
    repair(&mut page, 200);
    others(&mut page);
    std::fs::write(docs.join("congestion-results.md"), page).unwrap();
}
