//! The store's file: one SQLite table of records, each with a checksum, since SQLite has none.

use std::fmt::Display;
use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use aws_lc_rs::digest;
use rusqlite::{Connection, ErrorCode, OpenFlags, params};

use super::change::{Change, Contents};
use super::records::FORMAT;

/// "Trsl", in the file's header.
const APPLICATION_ID: i32 = 0x5472_736C;

const SCHEMA: &str = "CREATE TABLE records (
    conference TEXT NOT NULL, kind TEXT NOT NULL, id TEXT NOT NULL, value TEXT NOT NULL, checksum BLOB NOT NULL,
    PRIMARY KEY (conference, kind, id)
) STRICT";

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    #[error("another bridge is using {}; give each its own state_dir", .0.display())]
    InUse(PathBuf),
    #[error("cannot keep a store in {}: {}; set state_dir, or store = false", .0.display(), .1)]
    Unusable(PathBuf, String),
    #[error("{} is damaged ({}), and was left as it is; restore a backup, or move it away to start empty", .0.display(), .1)]
    Damaged(PathBuf, String),
    #[error(
        "{} has format {}, and this release reads up to {FORMAT}; it was left as it is. Run the release that wrote it",
        .0.display(), .1
    )]
    Newer(PathBuf, i32),
}

impl OpenError {
    pub(super) fn unusable(directory: &Path, error: impl Display) -> Self {
        Self::Unusable(directory.to_owned(), error.to_string())
    }
}

pub(crate) fn path(directory: &Path) -> PathBuf {
    directory.join("trestle.db")
}

pub(crate) fn make_directory(directory: &Path) -> std::io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)
}

pub(super) struct Database {
    connection: Connection,
    /// The file's. It is raised only by a record that needs it, so until then the last release can read it.
    format: i32,
    /// On the directory and not the file, so that backups can read that.
    _lock: File,
}

impl Database {
    pub(super) fn open(directory: &Path) -> Result<(Self, Contents), OpenError> {
        let unusable = |error| OpenError::unusable(directory, error);
        make_directory(directory).map_err(unusable)?;
        let lock = File::open(directory).map_err(unusable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::InUse(directory.to_owned()),
            TryLockError::Error(error) => unusable(error),
        })?;
        if !path(directory).try_exists().map_err(unusable)? {
            create(directory).map_err(|error| OpenError::unusable(directory, error))?;
        }
        let (connection, contents) = load(directory)?;
        // A persistent journal has its space already, so a full disk seldom keeps a leg from being deleted.
        connection
            .execute_batch("PRAGMA journal_mode = PERSIST; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON")
            .map_err(|error| OpenError::unusable(directory, error))?;
        let format = connection
            .pragma_query_value(None, "user_version", |row| row.get(0))
            .map_err(|error| OpenError::unusable(directory, error))?;
        Ok((Self { connection, format, _lock: lock }, contents))
    }

    pub(super) fn apply<'a>(
        &mut self,
        changes: impl Iterator<Item = &'a Change>,
    ) -> rusqlite::Result<()> {
        let (transaction, mut format) = (self.connection.transaction()?, self.format);
        for change in changes {
            format = format.max(change.format());
            match change {
                Change::Put { conference, kind, id, value } => transaction.execute(
                    "INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?, ?)",
                    params![conference, kind, id, value, checksum([conference, kind, id, value])],
                ),
                Change::Delete { conference, kind, id: Some(id) } => transaction.execute(
                    "DELETE FROM records WHERE conference = ? AND kind = ? AND id = ?",
                    params![conference, kind, id],
                ),
                Change::Delete { conference, kind, id: None } => transaction.execute(
                    "DELETE FROM records WHERE conference = ? AND kind = ?",
                    params![conference, kind],
                ),
            }?;
        }
        if format > self.format {
            transaction.pragma_update(None, "user_version", format)?;
        }
        transaction.commit().map(|()| self.format = format)
    }
}

/// Reads a store that a bridge may be using. `None` if there is none yet.
pub(crate) fn inspect(directory: &Path) -> Result<Option<Contents>, OpenError> {
    let read = || load(directory).map(|(_, contents)| contents);
    let exists =
        path(directory).try_exists().map_err(|error| OpenError::unusable(directory, error))?;
    exists.then(read).transpose()
}

/// The file has another name until it is complete, so that an empty file is known to be a damaged one.
fn create(directory: &Path) -> anyhow::Result<()> {
    let new = directory.join("trestle.db.new");
    OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&new)?;
    Connection::open(&new)?.execute_batch(&format!(
        "PRAGMA journal_mode = OFF; PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}; {SCHEMA}"
    ))?;
    File::open(&new)?.sync_all()?;
    // The journal of a store that was moved away must not be played back into this one.
    _ = std::fs::remove_file(directory.join("trestle.db-journal"));
    std::fs::rename(&new, path(directory))?;
    Ok(File::open(directory)?.sync_all()?)
}

fn load(directory: &Path) -> Result<(Connection, Contents), OpenError> {
    let path = path(directory);
    let refuse = |error: anyhow::Error| {
        let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
        match code {
            None
            | Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown) => {
                OpenError::Damaged(path.clone(), format!("{error:#}"))
            }
            Some(_) => OpenError::unusable(directory, error),
        }
    };
    let connection = Connection::open_with_flags(&path, OpenFlags::SQLITE_OPEN_READ_WRITE)
        .map_err(|error| refuse(error.into()))?;
    let number = |name| {
        connection
            .pragma_query_value(None, name, |row| row.get::<_, i32>(0))
            .map_err(|error| refuse(error.into()))
    };
    match (number("application_id")?, number("user_version")?) {
        (APPLICATION_ID, 1..=FORMAT) => {}
        (APPLICATION_ID, newer) if newer > FORMAT => {
            return Err(OpenError::Newer(path.clone(), newer));
        }
        _ => return Err(OpenError::Damaged(path.clone(), "it is not a store of Trestle's".into())),
    }
    let contents = read(&connection).map_err(refuse)?;
    Ok((connection, contents))
}

fn read(connection: &Connection) -> anyhow::Result<Contents> {
    let verdict: String =
        connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
    ensure!(verdict == "ok", "{}", verdict.replace('\n', " "));
    let mut statement =
        connection.prepare("SELECT conference, kind, id, value, checksum FROM records")?;
    let (mut rows, mut contents) = (statement.query([])?, Contents::default());
    while let Some(row) = rows.next()? {
        let (conference, kind, id, value, sum): (String, String, String, String, Vec<u8>) =
            row.try_into()?;
        let name = || format!("the {kind:?} record {id:?} of conference {conference:?}");
        ensure!(
            sum == checksum([&conference, &kind, &id, &value]),
            "{} fails its checksum",
            name()
        );
        contents.add_row(&conference, &kind, &id, &value).with_context(name)?;
    }
    Ok(contents)
}

/// The first 8 bytes of the SHA-256 of the columns, with a newline between them.
fn checksum(columns: [&str; 4]) -> Vec<u8> {
    digest::digest(&digest::SHA256, columns.join("\n").as_bytes()).as_ref()[..8].to_vec()
}
