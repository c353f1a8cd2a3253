//! Runs the rows on an older build and a newer one in turns, and compares what a packet costs.
//!
//! Every turn has a fresh process. One that was kept would carry the luck of its memory layout into
//! every ratio, and one that was paused would spend its turn on catching up.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::lab::{self, Lab};
use super::ratios::{Build, Spread, Verdict};
use super::rows::{Row, Subject};
use super::{markdown_table, measure};
use crate::interrupt::interrupted;
use crate::output::{Output, print};
use crate::report::figures::Figures;
use crate::report::fixed;
use crate::run::Options;
use crate::server::process::trestle_program;

/// Builds whose deliveries are further apart than this did not do the same work.
const SAME_WORK_WITHIN: f64 = 0.05;

#[derive(clap::Args)]
#[group(id = "comparison")]
pub(super) struct Flags {
    /// Run Trestle's rows on this older trestle too, in turns, and give the ratios of their costs
    #[arg(long, value_name = "FILE")]
    pub(super) against: Option<PathBuf>,
    /// How many ratios to take of each row
    #[arg(long, default_value_t = 5, requires = "against")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=100))]
    rounds: u16,
    /// By how much a row's median ratio may be over 1
    #[arg(long, value_name = "PERCENT", default_value_t = 5, requires = "against")]
    tolerance: u32,
}

/// One build's run of one row.
#[derive(Serialize)]
struct Turn {
    micros_per_packet: f64,
    summary: Figures,
}

/// Two turns, one straight after the other.
#[derive(Serialize)]
struct Pair {
    /// The newer build's cost over the older one's.
    ratio: f64,
    older: Turn,
    newer: Turn,
}

#[derive(Serialize)]
struct Compared {
    name: &'static str,
    ratio: Spread,
    verdict: Verdict,
    /// The newer build's packets a second over the older one's.
    delivered_ratio: Spread,
    pairs: Vec<Pair>,
}

#[derive(Serialize)]
struct Report {
    hardware: String,
    older: PathBuf,
    newer: PathBuf,
    seconds: u32,
    tolerance_percent: u32,
    rows: Vec<Compared>,
}

struct Contest<'a> {
    lab: Lab,
    older: &'a Path,
    newer: &'a Path,
    options: Options,
}

/// Returns whether no row is dearer than the tolerance allows.
pub(super) fn run(flags: &super::Flags, older: &Path) -> Result<bool> {
    let Flags { rounds, tolerance, .. } = flags.comparison;
    let mut rows = flags.chosen_rows()?;
    rows.retain(|row| matches!(row.subject, Subject::Trestle { .. }) && !row.has_no_media());
    ensure!(
        !rows.is_empty(),
        "none of those rows runs Trestle with media; name one that does in --rows"
    );
    let rows: Vec<Row> = rows.into_iter().map(|row| row.brief(flags.seconds)).collect();
    let older = older
        .canonicalize()
        .with_context(|| format!("--against: there is no bridge at {}", older.display()))?;
    let newer = trestle_program(flags.trestle.as_deref())?;
    // Both run as copies. How a file came into the page cache seems to move its cost by up to a tenth.
    let folder = tempfile::TempDir::new()?;
    let copies = ["older", "newer"].map(|name| folder.path().join(name));
    for (build, copy) in [&older, &newer].into_iter().zip(&copies) {
        std::fs::copy(build, copy).with_context(|| format!("cannot copy {}", build.display()))?;
    }
    let contest = Contest {
        lab: Lab::enter()?,
        older: &copies[0],
        newer: &copies[1],
        options: flags.options(),
    };
    let (json, markdown) = (Output::open(&flags.json)?, Output::open(&flags.markdown)?);

    let mut pairs: Vec<Vec<Pair>> = rows.iter().map(|_| Vec::new()).collect();
    // What was measured before an error is reported all the same.
    let ended = contest.hold(&rows, rounds.into(), &mut pairs);
    let compared = |(row, pairs): (&Row, _)| Compared::new(row.name, pairs, tolerance);
    let report = Report {
        hardware: lab::hardware(),
        seconds: flags.seconds,
        tolerance_percent: tolerance,
        rows: rows.iter().zip(pairs).filter_map(compared).collect(),
        older,
        newer,
    };
    let table = report.markdown();
    print(&format!("\n{table}"));
    markdown.write(&table)?;
    json.write(&serde_json::to_string_pretty(&report)?)?;
    ended?;
    Ok(!interrupted() && report.rows.iter().all(|row| row.verdict == Verdict::Within))
}

impl Contest<'_> {
    /// A round goes through all rows, so that a bad minute of the machine spoils one ratio of each
    /// of a few rows, and not all of one.
    fn hold(&self, rows: &[Row], rounds: usize, pairs: &mut [Vec<Pair>]) -> Result<()> {
        for round in 0..rounds {
            for (row, pairs) in rows.iter().zip(&mut *pairs) {
                let Some(pair) = self.pair(row, round)? else { return Ok(()) };
                eprintln!(
                    "{}/{rounds} {}: {:.2} µs against {:.2}: {:.3}",
                    round + 1,
                    row.name,
                    pair.newer.micros_per_packet,
                    pair.older.micros_per_packet,
                    pair.ratio
                );
                pairs.push(pair);
            }
        }
        Ok(())
    }

    /// `None` if it was interrupted.
    fn pair(&self, row: &Row, round: usize) -> Result<Option<Pair>> {
        let (mut older, mut newer) = (None, None);
        for build in Build::order(round) {
            let (program, turn) = match build {
                Build::Older => (self.older, &mut older),
                Build::Newer => (self.newer, &mut newer),
            };
            *turn = self
                .turn(row, program)
                .with_context(|| format!("row {} on {}", row.name, program.display()))?;
        }
        Ok(older.zip(newer).map(|(older, newer)| Pair {
            ratio: newer.micros_per_packet / older.micros_per_packet,
            older,
            newer,
        }))
    }

    fn turn(&self, row: &Row, program: &Path) -> Result<Option<Turn>> {
        let summary = measure(row, &self.lab, program, self.options)?.outcome.summary;
        if interrupted() {
            return Ok(None);
        }
        let cost = summary.bridge_micros_per_packet.context("no packet was delivered")?;
        Ok(Some(Turn { micros_per_packet: cost, summary }))
    }
}

impl Compared {
    /// `None` for a row that was never reached.
    fn new(name: &'static str, pairs: Vec<Pair>, tolerance_percent: u32) -> Option<Self> {
        let ratio = Spread::of(pairs.iter().map(|pair| pair.ratio))?;
        let delivered_ratio = Spread::of(pairs.iter().map(|Pair { older, newer, .. }| {
            newer.summary.delivered_per_second / older.summary.delivered_per_second
        }))?;
        let verdict = ratio.verdict(tolerance_percent);
        Some(Self { name, ratio, verdict, delivered_ratio, pairs })
    }

    fn cells(&self) -> [String; 8] {
        let median_cost = |turn: fn(&Pair) -> &Turn| {
            let costs = self.pairs.iter().map(|pair| turn(pair).micros_per_packet);
            fixed(Spread::of(costs).map(|costs| costs.median), 2)
        };
        let verdict = match self.verdict {
            Verdict::Within => "within",
            Verdict::ProbablyDearer => "probably dearer",
            Verdict::Dearer => "dearer",
        };
        [
            self.name.to_owned(),
            median_cost(|pair| &pair.older),
            median_cost(|pair| &pair.newer),
            self.pairs.len().to_string(),
            fixed(self.ratio.median, 3),
            fixed(self.ratio.lowest, 3),
            fixed(self.ratio.highest, 3),
            verdict.to_owned(),
        ]
    }
}

impl Report {
    fn markdown(&self) -> String {
        let Self { hardware, older, newer, seconds, tolerance_percent, rows } = self;
        let heading =
            ["Row", "Older µs", "Newer µs", "Ratios", "Median", "Lowest", "Highest", "Result"];
        let mut page = format!(
            "{hardware}. CPU for each packet of {} over that of {}, in turns of {seconds} s. A row \
             may be {tolerance_percent}% dearer.\n\n{}\n",
            newer.display(),
            older.display(),
            markdown_table(heading, rows.iter().map(Compared::cells))
        );
        for Compared { name, delivered_ratio: Spread { median, .. }, .. } in rows {
            if (median - 1.0).abs() > SAME_WORK_WITHIN {
                page += &format!(
                    "- `{name}`: the newer build delivered {median:.2} times as many packets, so \
                     the two did not do the same work.\n"
                );
            }
        }
        page
    }
}
