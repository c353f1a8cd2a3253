//! The command line: `serve`, and commands that mirror the API.

mod call;
mod check;
mod client;
mod cluster;
mod conference;
mod console;
mod import;
mod leg;
mod paths;
mod plain_peer;
mod recording;
mod rehearsal;
mod table;
mod token;
mod waiting;

use std::process::ExitCode;
use std::str::FromStr;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use serde_json::{Map, Value};
use ureq::http::Method;

use crate::config::{Admin, Config, Location, Options, values, without_empty_variables};
use crate::output::{print, print_json};
use client::Client;

/// A conference bridge: a selective-forwarding MCU and RTP mixer
#[derive(Parser)]
#[command(name = "trestle", version, after_help = TOKEN_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten, next_help_heading = "Where the bridge is")]
    location: Location,
}

const TOKEN_HELP: &str = "The admin token is TRESTLE_ADMIN_TOKEN, or else the one that the bridge made in its state directory.";

#[derive(Subcommand)]
enum Command {
    /// Runs the bridge
    Serve(Box<Options>),
    /// Creates, shows, changes and deletes conferences
    #[command(subcommand)]
    Conference(Box<conference::Command>),
    /// Adds, shows, changes and deletes the legs of a conference
    #[command(subcommand)]
    Leg(Box<leg::Command>),
    /// Dials out by SIP
    #[command(subcommand)]
    Call(call::Command),
    /// Starts, stops, lists, fetches and deletes recordings
    #[command(subcommand)]
    Recording(recording::Command),
    /// Makes and revokes join tokens and links
    #[command(subcommand)]
    Token(token::Command),
    /// Admits or declines the newcomers to a locked conference
    #[command(subcommand)]
    Waiting(waiting::Command),
    /// Signs in to the operator console without the admin token
    #[command(subcommand)]
    Console(console::Command),
    /// Prints the events of all conferences as they happen, one JSON object a line
    Events,
    /// Fails unless the bridge and its workers answer, for a container's health check
    Health,
    /// Has the bridge refuse new legs, and end those that are left at a deadline
    Drain {
        /// How long calls may run on [default: the bridge's drain_timeout]
        #[arg(long, value_name = "SECONDS", value_parser = values::seconds)]
        deadline_seconds: Option<u32>,
        /// Put it back in service instead
        #[arg(long, conflicts_with = "deadline_seconds")]
        cancel: bool,
    },
    /// Validates the options of `serve` and the store, and names likely mistakes
    Check {
        /// Fail on warnings too
        #[arg(long)]
        strict: bool,
        #[command(flatten)]
        options: Box<Options>,
    },
    /// Lists the nodes of a cluster, and brings a bridge into one
    #[command(subcommand)]
    Cluster(ClusterCommand),
    /// Prints the script with which a shell completes commands and flags
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
enum ClusterCommand {
    /// Lists the nodes
    Nodes(table::Format),
    /// Moves the conferences of a stopped bridge's store into Redis. It takes the options of `serve`
    Import(Box<Options>),
}

/// Runs the program with the arguments of the process.
pub fn run() -> ExitCode {
    let matches = without_empty_variables(Cli::command()).get_matches();
    let Cli { command, location } = Cli::from_arg_matches(&matches).unwrap_or_else(|e| e.exit());
    let client = |location| Client::new(&Admin::load(&location)?);
    let result = match command {
        Command::Health => Admin::load(&location).and_then(|it| Client::check_health(it.address)),
        Command::Serve(options) => Config::load(location, *options).and_then(crate::serve::serve),
        Command::Conference(command) => client(location).and_then(|client| command.run(&client)),
        Command::Call(command) => client(location).and_then(|client| command.run(&client)),
        Command::Recording(command) => client(location).and_then(|client| command.run(&client)),
        Command::Token(command) => client(location).and_then(|client| command.run(&client)),
        Command::Waiting(command) => client(location).and_then(|client| command.run(&client)),
        Command::Console(command) => client(location).and_then(|client| command.run(&client)),
        Command::Events => {
            client(location).and_then(|client| client.follow("/v1/events", |event| print(event)))
        }
        Command::Drain { deadline_seconds, cancel } => client(location).and_then(|client| {
            let body = object([("deadline_seconds", deadline_seconds.map(Value::from))]);
            print_json(&client.json(
                if cancel { Method::DELETE } else { Method::POST },
                "/v1/drain",
                body,
            )?)
        }),
        Command::Check { strict, options } => Config::load(location, *options)
            .and_then(|config| check::run(&config, &Cli::command(), strict)),
        Command::Cluster(ClusterCommand::Nodes(format)) => {
            client(location).and_then(|client| cluster::nodes(&client, &format))
        }
        Command::Cluster(ClusterCommand::Import(options)) => Config::load(location, *options)
            .and_then(|config| block_on(import::run(&config.bridge))),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "trestle", &mut script);
            print(String::from_utf8_lossy(&script).trim_end())
        }
        Command::Leg(command) => client(location).and_then(|client| command.run(&client)),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("trestle: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn block_on<T>(task: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(task)
}

/// A JSON object of the fields that were given.
fn object<const N: usize>(fields: [(&str, Option<Value>); N]) -> Value {
    let given = fields.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
    Value::Object(Map::from_iter(given))
}

fn bitrate_or_none(text: &str) -> Result<Value, String> {
    match text {
        "none" => Ok(Value::Null),
        _ => values::bitrate(text).map(Value::from).map_err(|error| error + "; or give `none`"),
    }
}

/// Parses a flag's value, where `none` stands for JSON's `null`.
fn or_none<T: FromStr<Err: std::fmt::Display> + Into<Value>>(text: &str) -> Result<Value, String> {
    match text {
        "none" => Ok(Value::Null),
        _ => text.parse::<T>().map(T::into).map_err(|error| format!("{error}; or give `none`")),
    }
}
