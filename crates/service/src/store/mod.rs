//! What outlives the process. Changes are written by a thread of their own, in the order in which
//! they were made, and those that wait together share one transaction.

mod change;
mod database;
pub(crate) mod records;

use std::path::Path;
use std::sync::mpsc;

use prometheus::IntCounter;
use tokio::sync::oneshot;
use trestle_engine::Registry;

pub(crate) use change::{Change, Contents, StoredConference};
pub(crate) use database::{OpenError, inspect, make_directory, path};

pub(crate) use crate::error::WriteError;
use crate::log;
use database::Database;

struct Job {
    changes: Vec<Change>,
    reply: Option<oneshot::Sender<Result<(), WriteError>>>,
}

/// The default one keeps nothing.
#[derive(Default)]
pub(crate) struct Store(Option<mpsc::Sender<Job>>);

impl Store {
    /// Registers the counter of failed writes, which exists with or without a store.
    pub(crate) fn error_counter(registry: &Registry) -> IntCounter {
        registry.counter("store_errors_total", "Writes to the store that failed.")
    }

    /// Opens the store in `directory`, or makes one, and holds it until the process ends.
    pub(crate) fn open(
        directory: &Path,
        errors: IntCounter,
    ) -> Result<(Self, Contents), OpenError> {
        let (database, contents) = Database::open(directory)?;
        let (sender, jobs) = mpsc::channel();
        let thread = std::thread::Builder::new().name("store".into());
        thread
            .spawn(move || write(database, &jobs, &errors))
            .map_err(|error| OpenError::unusable(directory, error))?;
        Ok((Self(Some(sender)), contents))
    }

    pub(crate) fn is_enabled(&self) -> bool {
        self.0.is_some()
    }

    /// Returns once the changes, and all before them, are on the disk.
    pub(crate) async fn commit(&self, changes: impl Into<Vec<Change>>) -> Result<(), WriteError> {
        let (Some(jobs), (reply, done)) = (&self.0, oneshot::channel()) else { return Ok(()) };
        _ = jobs.send(Job { changes: changes.into(), reply: Some(reply) });
        done.await.unwrap_or_else(|_| Err(WriteError("its thread has stopped".into())))
    }

    /// For changes that no request waits for. A failure is logged and counted.
    pub(crate) fn commit_later(&self, changes: impl Into<Vec<Change>>) {
        if let Some(jobs) = &self.0 {
            _ = jobs.send(Job { changes: changes.into(), reply: None });
        }
    }
}

fn write(mut database: Database, jobs: &mpsc::Receiver<Job>, errors: &IntCounter) {
    let mut failing = false;
    while let Ok(first) = jobs.recv() {
        let batch: Vec<Job> = [first].into_iter().chain(jobs.try_iter()).collect();
        let result = database.apply(batch.iter().flat_map(|job| &job.changes));
        let result = result.map_err(|error| WriteError(error.to_string()));
        errors.inc_by(result.is_err().into());
        match (&result, std::mem::replace(&mut failing, result.is_err())) {
            (Err(WriteError(error)), false) => {
                tracing::error!(target: log::STORE, error, "cannot write the store; calls go on")
            }
            (Ok(()), true) => tracing::info!(target: log::STORE, "the store can be written again"),
            _ => {}
        }
        for reply in batch.into_iter().filter_map(|job| job.reply) {
            _ = reply.send(result.clone());
        }
    }
}
