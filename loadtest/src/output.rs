//! Where reports go: a file, or standard output.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};

/// A report's file. It is opened before the run, so that a bad path wastes no time.
pub(crate) struct Output(Option<File>);

impl Output {
    pub(crate) fn open(path: &Option<PathBuf>) -> Result<Self> {
        let create = |path: &PathBuf| {
            File::create(path).with_context(|| format!("cannot write {}", path.display()))
        };
        path.as_ref().map(create).transpose().map(Self)
    }

    pub(crate) fn write(self, text: &str) -> Result<()> {
        Ok(self.0.map_or(Ok(()), |mut file| file.write_all(text.as_bytes()))?)
    }
}

/// Writes to standard output, which may be a pipe that has closed.
pub(crate) fn print(text: &str) {
    let _ = std::io::stdout().write_all(text.as_bytes());
}
