//! `trestle-load`: synthetic participants for any running bridge, and the benchmark.
//!
//! A `scenario` says who joins. `run` has them join a `server` as `peer`s, which send `media` and
//! keep a `tally`; `report` judges it.

mod bench;
mod cli;
mod interrupt;
mod media;
mod output;
mod peer;
mod report;
mod run;
mod scenario;
mod server;
mod tally;

use std::process::ExitCode;

fn main() -> ExitCode {
    match cli::run() {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}
