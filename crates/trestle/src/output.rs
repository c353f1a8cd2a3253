//! Standard output.

use std::io::{ErrorKind, Write};

use anyhow::Result;
use serde_json::Value;

/// Prints a line. A reader that has seen enough, such as `head`, is no error.
pub(crate) fn print(text: impl std::fmt::Display) -> Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub(crate) fn print_json(value: &Value) -> Result<()> {
    print(format_args!("{value:#}"))
}
