//! The benchmark: Trestle, Janus and the bare cost of sending, under the same load on the same core.

mod compare;
pub(crate) mod floor;
mod janus;
mod lab;
mod ratios;
mod rows;
mod targets;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path as FilePath, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::builder::ArgPredicate;
use serde::Serialize;
use trestle_wire::Ssrc;

use crate::interrupt::interrupted;
use crate::output::{Output, print};
use crate::peer::{Peer, Terms};
use crate::report::outcome::Outcome;
use crate::report::{fixed, text};
use crate::run::{self, Options};
use crate::scenario::Video;
use crate::server::admin::{RECORDED_BYTES, WORKER_BUSY};
use crate::server::negotiate::Network;
use crate::server::process::{start_bridge, trestle_program};
use crate::server::{Joined, Server};
use lab::Lab;
use rows::{Path, Row, Subject};
use targets::Target;

/// Bytes a second, well under what each sender sends. A recording that has stopped would flatter the bridge.
const LEAST_RECORDED_RATE: f64 = 30_000.0;

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// Run only these rows; an unknown name lists them
    #[arg(long, value_delimiter = ',')]
    rows: Vec<String>,
    /// How long to measure each row. The stream repeats every 10. With --against, each turn takes 3
    /// unless this is given
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=3600))]
    #[arg(default_value_if("against", ArgPredicate::IsPresent, "3"))]
    seconds: u32,
    /// The bridge to measure [default: the trestle beside this program]
    #[arg(long, value_name = "FILE")]
    trestle: Option<PathBuf>,
    #[command(flatten)]
    comparison: compare::Flags,
    /// Write all figures to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write the tables to this file too
    #[arg(long, value_name = "FILE")]
    markdown: Option<PathBuf>,
    /// Show every second of every row
    #[arg(long, short)]
    verbose: bool,
}

#[derive(Serialize)]
struct Measured {
    name: &'static str,
    about: &'static str,
    worker_busy_seconds: Vec<f64>,
    #[serde(flatten)]
    outcome: Outcome,
}

#[derive(Serialize)]
struct Report {
    hardware: String,
    server_core: usize,
    load_core: usize,
    janus: Option<String>,
    targets: Vec<Target>,
    rows: Vec<Measured>,
}

impl Flags {
    fn chosen_rows(&self) -> Result<Vec<Row>> {
        let mut chosen = rows::all(self.seconds);
        let names: Vec<_> = chosen.iter().map(|row| row.name).collect();
        for name in &self.rows {
            ensure!(
                names.contains(&name.as_str()),
                "no row is called {name}; they are {}",
                names.join(",")
            );
        }
        chosen.retain(|row| self.rows.is_empty() || self.rows.iter().any(|name| name == row.name));
        Ok(chosen)
    }

    fn options(&self) -> Options {
        Options { threads: 1, poll: true, quiet: !self.verbose }
    }
}

/// Returns whether it ran to its end or, with `--against`, whether the newer build is no dearer.
pub(crate) fn run(flags: &Flags) -> Result<bool> {
    if let Some(older) = &flags.comparison.against {
        return compare::run(flags, older);
    }
    let chosen = flags.chosen_rows()?;
    let trestle = trestle_program(flags.trestle.as_deref())?;
    let needs_janus = chosen.iter().any(|row| matches!(row.subject, Subject::Janus { .. }));
    let janus = || {
        janus::version().context("janus is not installed; install it, or leave it out of --rows")
    };
    let janus = needs_janus.then(janus).transpose()?;
    let lab = Lab::enter()?;
    let (json, markdown) = (Output::open(&flags.json)?, Output::open(&flags.markdown)?);

    let (options, mut rows) = (flags.options(), Vec::new());
    for (row, number) in chosen.iter().zip(1..) {
        let measured =
            measure(row, &lab, &trestle, options).with_context(|| format!("row {}", row.name))?;
        if interrupted() {
            break;
        }
        let cost = fixed(measured.outcome.summary.bridge_micros_per_packet, 2);
        eprintln!(
            "{number}/{} {}: {cost} µs. {}",
            chosen.len(),
            row.name,
            measured.outcome.verdict()
        );
        rows.push(measured);
    }
    let (hardware, targets) = (lab::hardware(), targets::check(&rows));
    let Lab { server_core, load_core, .. } = lab;
    let report = Report { hardware, server_core, load_core, janus, targets, rows };
    let tables = report.markdown();
    print(&format!("\n{tables}"));
    markdown.write(&tables)?;
    json.write(&serde_json::to_string_pretty(&report)?)?;
    Ok(!interrupted())
}

/// Each row gets a fresh server.
fn measure(row: &Row, lab: &Lab, trestle: &FilePath, options: Options) -> Result<Measured> {
    let load = |server: &dyn Server| run::run(&row.scenario, server, options);
    let (outcome, [worker_busy_seconds]) = match row.subject {
        Subject::Floor(mode) => (load(&floor::Floor::start(lab, mode)?)?, [Vec::new()]),
        Subject::Janus { one_loop } => (load(&janus::Janus::start(lab, one_loop)?)?, [Vec::new()]),
        Subject::Recorder => {
            let folder = tempfile::tempdir()?;
            let flags = ["--workers", "1", "--recording-dir", &folder.path().to_string_lossy()];
            let mut bridge =
                start_bridge(lab.server(trestle, false), Ipv4Addr::LOCALHOST.into(), &flags)?;
            bridge.records = true;
            let (outcome, [written]) = (load(&bridge)?, bridge.metrics([RECORDED_BYTES])?);
            let least =
                rows::RECORDED as f64 * f64::from(row.scenario.seconds) * LEAST_RECORDED_RATE;
            ensure!(
                interrupted() || written.iter().sum::<f64>() > least,
                "too little was recorded; is the disk full?"
            );
            (outcome, bridge.metrics([WORKER_BUSY])?)
        }
        Subject::Trestle { gso, workers, path } => {
            let far = path != Path::Loopback;
            lab.set_offload(path != Path::Veth { offload: false })?;
            let ip = if far { lab::FAR } else { Ipv4Addr::LOCALHOST };
            let flags = ["--gso", &gso.to_string(), "--workers", &workers.to_string()];
            let bridge = start_bridge(lab.server(trestle, far), ip.into(), &flags)?;
            (load(&bridge)?, bridge.metrics([WORKER_BUSY])?)
        }
    };
    Ok(Measured { name: row.name, about: row.about, worker_busy_seconds, outcome })
}

/// A sender for a server that takes bare RTP with no signalling.
fn plain_sender(network: &Network, to: SocketAddr, video: Video) -> Result<Joined> {
    let socket = network.bind()?;
    network.connect(&socket, to)?;
    let terms = Terms {
        ssrc: Ssrc(fastrand::u32(..)),
        video: Some((String::new(), video)),
        ..Terms::default()
    };
    Ok(Joined { id: String::new(), peers: vec![Peer::new(socket, terms)], events: None })
}

fn markdown_table<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let top = [heading.map(String::from), heading.map(|_| "---".to_owned())];
    let rows: Vec<_> = top.into_iter().chain(rows).collect();
    text::aligned(&rows).iter().map(|row| format!("| {} |\n", row.join(" | "))).collect()
}

impl Report {
    fn markdown(&self) -> String {
        let heading = [
            "Row",
            "What",
            "Legs",
            "Packets/s",
            "CPU %",
            "µs/packet",
            "p50 ms",
            "p99 ms",
            "Loss %",
            "Withheld %",
            "kB/leg",
            "Tester %",
        ];
        let figures = self.rows.iter().map(|Measured { name, about, outcome, .. }| {
            let all = &outcome.summary;
            [
                (*name).to_owned(),
                (*about).to_owned(),
                all.legs.to_string(),
                fixed(all.delivered_per_second, 0),
                fixed(all.bridge_cpu_percent, 1),
                fixed(all.bridge_micros_per_packet, 2),
                fixed(all.media.delay_ms.p50, 2),
                fixed(all.media.delay_ms.p99, 2),
                fixed(all.media.loss_percent, 3),
                fixed(all.video.withheld_percent, 1),
                fixed(outcome.bridge_bytes_per_leg.map(|bytes| bytes / 1e3), 0),
                fixed(all.tester_busy_percent, 0),
            ]
        });
        let Self { hardware, server_core, load_core, janus, .. } = self;
        let janus = janus.as_ref().map_or(String::new(), |version| format!(" {version}."));
        let mut page = format!(
            "{hardware}. Servers on core {server_core}, load on core {load_core}.{janus}\n\n{}\n",
            markdown_table(heading, figures)
        );
        page.extend(self.targets.iter().filter_map(Target::line));
        for Measured { name, outcome, .. } in &self.rows {
            if !outcome.passed || !outcome.tester_bottleneck.is_empty() {
                page += &format!("- `{name}`: {}\n", outcome.verdict());
            }
        }
        page
    }
}
