//! The command line.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, Parser};

use crate::interrupt::{catch_signals, interrupted};
use crate::output::{Output, print};
use crate::report::{html, text};
use crate::run::{self, Options, ramp};
use crate::scenario::{BUILT_IN, LegKind, Scenario};
use crate::server::admin::Bridge;
use crate::server::process::{start_bridge, trestle_program};
use crate::server::webhook::WebhookReceiver;

/// Without `--max`, a ramp doubles at most six times.
const RAMP_REACH: usize = 64;

/// Loads a Trestle bridge with synthetic participants. Exits with 1 if a limit is missed, and with
/// 2 on an error
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Run a scenario
    Run(Load),
    /// Find the largest size of a scenario that stays within its limits
    Ramp {
        #[command(flatten)]
        load: Load,
        /// The largest size to try [default: 64 times the first]
        #[arg(long)]
        max: Option<usize>,
    },
    /// List the built-in scenarios, or print one to start your own from
    Scenarios { name: Option<String> },
    /// Compare Trestle with Janus and with the bare cost of sending, one core each
    Bench(crate::bench::Flags),
    #[command(hide = true)]
    Floor { mode: crate::bench::floor::Mode },
}

#[derive(Args)]
struct Load {
    /// The name of a built-in scenario, or a TOML file
    scenario: String,
    /// The bridge's admin address, or those of a cluster's nodes, at which legs take turns. The token is read from TRESTLE_ADMIN_TOKEN
    #[arg(long, env = "TRESTLE_ADMIN", default_value = "127.0.0.1:8081", value_delimiter = ',')]
    admin: Vec<SocketAddr>,
    /// Allow an admin or media address that is not loopback
    #[arg(long)]
    allow_remote: bool,
    /// Start a bridge on loopback for this run, instead of using --admin
    #[arg(long)]
    own_bridge: bool,
    /// The program for --own-bridge [default: the trestle beside this one]
    #[arg(long, value_name = "FILE", requires = "own_bridge")]
    trestle: Option<PathBuf>,
    /// The number of conferences or participants, whichever the scenario's `grows` names
    #[arg(long)]
    size: Option<usize>,
    /// How long to measure
    #[arg(long)]
    seconds: Option<u32>,
    /// Make every leg of this kind
    #[arg(long)]
    leg: Option<LegKind>,
    /// Write all figures to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write a report with plots to this file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
}

/// Returns whether every limit was met.
pub(crate) fn run() -> Result<bool> {
    let command = Command::parse();
    trestle_engine::socket::raise_descriptor_limit();
    catch_signals()?;
    match command {
        Command::Run(load) => load.run(),
        Command::Ramp { load, max } => load.ramp(max),
        Command::Scenarios { name } => show_scenarios(name).map(|()| true),
        Command::Bench(flags) => crate::bench::run(&flags),
        Command::Floor { mode } => crate::bench::floor::serve(mode).map(|()| true),
    }
}

fn show_scenarios(name: Option<String>) -> Result<()> {
    if let Some(name) = name {
        let found = BUILT_IN.iter().find(|(known, _)| *known == name);
        print(found.with_context(|| format!("no built-in scenario is called {name}"))?.1);
    } else {
        let row = |(name, _): &(&str, _)| Scenario::load(name).map(|s| [s.name, s.description]);
        print(&text::table(&BUILT_IN.iter().map(row).collect::<Result<Vec<_>>>()?));
    }
    Ok(())
}

impl Load {
    fn scenario(&self) -> Result<Scenario> {
        let mut scenario = Scenario::load(&self.scenario)?;
        scenario.seconds = self.seconds.unwrap_or(scenario.seconds);
        scenario.groups.iter_mut().for_each(|group| group.leg = self.leg.unwrap_or(group.leg));
        let size = self.size.unwrap_or(scenario.size());
        let scenario = scenario.resized(size);
        scenario.check().map(|()| scenario)
    }

    fn own_bridge(&self, scenario: &Scenario) -> Result<Bridge> {
        let mut program = std::process::Command::new(trestle_program(self.trestle.as_deref())?);
        let webhook = (!scenario.rogue.is_empty()).then(WebhookReceiver::start).transpose()?;
        program.envs(
            webhook.iter().map(|_| ("TRESTLE_WEBHOOK_SECRET", "for the tester's own receiver")),
        );
        // As it would choose in a cgroup of that size.
        let memory =
            scenario.limits.bridge_resident_bytes.map(|bytes| (bytes as u64 / 2).to_string());
        let mut flags = Vec::new();
        flags.extend(webhook.iter().flat_map(|webhook| ["--webhook-url", &webhook.url]));
        flags.extend(memory.iter().flat_map(|bytes| ["--max-memory", bytes]));
        let mut bridge = start_bridge(program, Ipv4Addr::LOCALHOST.into(), &flags)?;
        bridge.webhook = webhook;
        Ok(bridge)
    }

    fn bridge(&self, scenario: &Scenario) -> Result<Bridge> {
        if self.own_bridge {
            return self.own_bridge(scenario);
        }
        let token = std::env::var("TRESTLE_ADMIN_TOKEN").ok();
        let token =
            token.context("set TRESTLE_ADMIN_TOKEN to the bridge's, or pass --own-bridge")?;
        Bridge::new(self.admin.clone(), token.trim().to_owned(), self.allow_remote)
    }

    fn run(&self) -> Result<bool> {
        let scenario = self.scenario()?;
        let bridge = self.bridge(&scenario)?;
        let (json, page) = (Output::open(&self.json)?, Output::open(&self.html)?);
        let outcome = run::run(&scenario, &bridge, self.options)?;
        print(&format!("\n{}\n{}\n", text::table(&text::summary(&outcome)), outcome.verdict()));
        json.write(&serde_json::to_string_pretty(&outcome)?)?;
        page.write(&html::of_run(&outcome))?;
        Ok(outcome.passed)
    }

    fn ramp(&self, max: Option<usize>) -> Result<bool> {
        let scenario = self.scenario()?;
        let bridge = self.bridge(&scenario)?;
        let (json, page) = (Output::open(&self.json)?, Output::open(&self.html)?);
        let fits = |size: &usize| scenario.clone().resized(*size).check().is_ok();
        let reach = (1..=RAMP_REACH).rev().map(|factor| factor * scenario.size()).find(fits);
        let max = max.or(reach).unwrap_or(scenario.size());
        let ramp = ramp::ramp(&scenario, &bridge, self.options, max)?;
        print(&format!("\n{}\n{}\n", text::table(&text::steps(&ramp)), ramp.conclusion));
        json.write(&serde_json::to_string_pretty(&ramp)?)?;
        page.write(&html::of_ramp(&scenario, &ramp))?;
        Ok(ramp.largest_passing.is_some() && !interrupted())
    }
}
