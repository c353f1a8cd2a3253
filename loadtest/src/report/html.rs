//! A report as one HTML file, with no script and nothing to fetch.

use super::figures::{Figures, Phase};
use super::outcome::{Outcome, Ramp};
use super::plot::{Series, plot};
use super::{fixed, text};
use crate::scenario::Scenario;

type Measure = (&'static str, fn(&Figures) -> Option<f64>);

fn layer_rate(figures: &Figures, layer: usize) -> Option<f64> {
    (figures.video.packets > 0).then(|| figures.frames_by_layer[layer] as f64 / figures.seconds)
}

const PLOTS: [(&str, &[Measure]); 8] = [
    (
        "Packets a second",
        &[("delivered", |f| Some(f.delivered_per_second)), ("sent", |f| Some(f.sent_per_second))],
    ),
    ("Delay, ms", &[("p50", |f| f.media.delay_ms.p50), ("p99", |f| f.media.delay_ms.p99)]),
    ("Loss, %", &[("video", |f| f.video.loss_percent), ("audio", |f| f.audio.loss_percent)]),
    (
        "CPU, % of a core",
        &[("bridge", |f| Some(f.bridge_cpu_percent)), ("tester", |f| Some(f.tester_busy_percent))],
    ),
    (
        "Frames a second",
        &[("T0", |f| layer_rate(f, 0)), ("T1", |f| layer_rate(f, 1)), ("T2", |f| layer_rate(f, 2))],
    ),
    (
        "Not forwarded, %",
        &[
            ("frames withheld", |f| f.video.withheld_percent),
            ("streams silent", |f| f.silent_percent),
        ],
    ),
    (
        "Legs",
        &[("present", |f| Some(f.legs as f64)), ("refused", |f| Some(f.joins_refused as f64))],
    ),
    ("Bridge memory, MB", &[("resident", |f| Some(f.bridge_resident_bytes / 1e6))]),
];

pub(super) fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.iter().fold(text.to_owned(), |text, (sign, entity)| text.replace(*sign, entity))
}

/// The headings are the first row, or else the first column.
fn table<const N: usize>(rows: &[[String; N]], headed: bool) -> String {
    let mut html = String::from("<table>");
    for (number, row) in rows.iter().enumerate() {
        html += "<tr>";
        for (column, cell) in row.iter().enumerate() {
            let tag = if (if headed { number } else { column }) == 0 { "th" } else { "td" };
            html += &format!("<{tag}>{}</{tag}>", escape(cell));
        }
        html += "</tr>";
    }
    html + "</table>"
}

fn plots(axis: &str, shaded: f64, samples: &[(f64, &Figures)]) -> String {
    let series = |&(name, measure): &Measure| {
        let points = samples.iter().filter_map(|(at, figures)| Some((*at, measure(figures)?)));
        Series { name, points: points.collect() }
    };
    let plots = PLOTS.map(|(title, measures)| {
        plot(title, axis, shaded, &measures.iter().map(series).collect::<Vec<_>>())
    });
    format!("<div class='plots'>{}</div>", plots.concat())
}

fn page(scenario: &Scenario, passed: bool, verdict: &str, body: &str) -> String {
    let settings = toml::to_string(scenario).unwrap_or_default();
    let [name, description, verdict, settings] =
        [&scenario.name, &scenario.description, verdict, &settings].map(escape);
    let (style, class) = (include_str!("page.css"), if passed { "passed" } else { "failed" });
    format!(
        "<!doctype html><html lang='en'><meta charset='utf-8'>\
         <meta name='viewport' content='width=device-width, initial-scale=1'>\
         <title>{name} - trestle-load</title><style>{style}</style>\
         <h1>{name}</h1><p>{description}</p><p class='verdict {class}'>{verdict}</p>{body}\
         <h2>Scenario</h2><details><summary>As it was run</summary><pre>{settings}</pre></details>\
         </html>\n"
    )
}

pub(crate) fn of_run(outcome: &Outcome) -> String {
    let timeline = &outcome.timeline;
    let samples: Vec<_> = timeline.iter().map(|s| (s.at_seconds.round(), &s.figures)).collect();
    let unmeasured = timeline.iter().rfind(|second| second.phase != Phase::Measuring);
    let mut checks = vec![["Check", "Measured", "Limit", "Result"].map(String::from)];
    checks.extend(outcome.checks.iter().map(|check| {
        let result = if check.met { "met" } else { "missed" };
        [check.name.into(), fixed(check.value, 3), check.limit.to_string(), result.into()]
    }));
    let body = format!(
        "<h2>Summary</h2>{}<h2>Second by second</h2><p>Joining and warming up are grey.</p>{}\
         <h2>Limits</h2>{}",
        table(&text::summary(outcome), false),
        plots("seconds", unmeasured.map_or(0.0, |second| second.at_seconds), &samples),
        table(&checks, true),
    );
    page(&outcome.scenario, outcome.passed, &outcome.verdict(), &body)
}

pub(crate) fn of_ramp(scenario: &Scenario, ramp: &Ramp) -> String {
    let mut samples: Vec<_> =
        ramp.steps.iter().map(|step| (step.scenario.size() as f64, &step.summary)).collect();
    samples.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (steps, plots) = (table(&text::steps(ramp), true), plots(&scenario.grows, 0.0, &samples));
    let body = format!("<h2>Steps</h2>{steps}<h2>By size</h2>{plots}");
    page(scenario, ramp.largest_passing.is_some(), &ramp.conclusion, &body)
}
