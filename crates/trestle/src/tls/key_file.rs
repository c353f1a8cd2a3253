//! A file in the state directory that holds a private key.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use trestle_service::random;

pub(super) struct KeyFile(PathBuf);

impl KeyFile {
    pub(super) fn new(state_dir: &Path, name: &str) -> Self {
        Self(state_dir.join("tls").join(name))
    }

    /// None if it is not there, or is damaged, since the bridge can make another.
    pub(super) fn read<T>(&self, parse: impl Fn(&[u8]) -> Result<T>) -> Result<Option<T>> {
        let name = self.0.display();
        match fs::read(&self.0) {
            Ok(bytes) => Ok(parse(&bytes)
                .inspect_err(|error| {
                    tracing::warn!("{name} is damaged, and will be replaced: {error:#}")
                })
                .ok()),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error).with_context(|| format!("cannot read {name}")),
        }
    }

    /// Only its owner can read it, and a crash leaves either the old one or the new one.
    pub(super) fn write(&self, bytes: &[u8]) -> Result<()> {
        let draft = self.0.with_extension(format!("{}.new", random::hex::<4>()));
        let write = || -> io::Result<()> {
            let folder = self.0.parent().ok_or(ErrorKind::InvalidInput)?;
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            let mut file =
                OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
            file.write_all(bytes)?;
            file.sync_all()?;
            fs::rename(&draft, &self.0)?;
            File::open(folder)?.sync_all()
        };
        write()
            .inspect_err(|_| _ = fs::remove_file(&draft))
            .with_context(|| format!("cannot write {}; check state_dir", self.0.display()))
    }
}
