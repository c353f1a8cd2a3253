//! The folder of one recording: its files, its manifest, and the lock that shows that it is being written.
//!
//! The kernel frees the lock when its process ends. So a manifest that says `recording` beside no lock is of
//! a crash, and nodes that share a directory can tell that from each other's recordings.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use trestle_service::StopReason;

use crate::manifest::{Recording, State, is_plain_name, since_epoch};

pub(crate) const MANIFEST: &str = "manifest.json";
const NEXT_MANIFEST: &str = "manifest.json.new";
const LOCK: &str = ".lock";

/// The lock file holds this much, and gives it up for the last manifest, which so fits on a full disk.
const BALLAST: usize = 64 << 10;

/// Recordings are private, but an operator may let a group read them.
const MODE: u32 = 0o750;

pub(crate) fn create_dirs(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(MODE).create(path)
}

/// Held while a recording is written.
pub(crate) struct Lock(File);

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Folder(PathBuf);

impl Folder {
    pub(crate) fn at(path: PathBuf) -> Self {
        Self(path)
    }

    /// `None` for a name that the bridge would not have made.
    pub(crate) fn file(&self, name: &str) -> Option<PathBuf> {
        is_plain_name(name).then(|| self.0.join(name))
    }

    /// Makes it, with a first manifest.
    pub(crate) fn create(&self, recording: &Recording) -> io::Result<Lock> {
        create_dirs(&self.0)?;
        let create = || {
            let mut lock = File::create_new(self.0.join(LOCK))?;
            lock.lock()?;
            lock.write_all(&[0; BALLAST])?;
            self.save(recording).map(|()| Lock(lock))
        };
        create().inspect_err(|_| _ = self.remove())
    }

    /// Replaces the manifest, which is whole at every moment.
    pub(crate) fn save(&self, recording: &Recording) -> io::Result<()> {
        let mut next = File::create(self.0.join(NEXT_MANIFEST))?;
        next.write_all(&serde_json::to_vec_pretty(recording)?)?;
        next.sync_data()?;
        fs::rename(self.0.join(NEXT_MANIFEST), self.0.join(MANIFEST))
    }

    /// Saves the last manifest, once the files that it calls complete would outlast a power cut.
    pub(crate) fn close(&self, recording: &Recording, lock: Option<Lock>) -> io::Result<()> {
        lock.iter().try_for_each(|Lock(file)| file.set_len(0))?;
        let sync = |path: PathBuf| File::open(path)?.sync_all();
        let mut complete = recording.files.iter().filter(|file| file.complete);
        let synced = complete.try_for_each(|file| self.file(&file.name).map_or(Ok(()), sync));
        self.save(recording)?;
        _ = fs::remove_file(self.0.join(LOCK));
        synced.and(sync(self.0.clone()))
    }

    /// Its recording, with the sizes that the files now have. `None` if it has no manifest, or has been renamed.
    pub(crate) fn read(&self) -> Option<Found> {
        let mut recording = self.manifest().filter(|it| self.0.ends_with(&it.id))?;
        let is_abandoned = recording.state == State::Recording && self.is_unlocked();
        if is_abandoned {
            // It may have been closed in the meantime.
            recording = self.manifest()?;
        }
        let has_crashed = is_abandoned && recording.state == State::Recording;
        if recording.state == State::Recording {
            let last_write = self.measure(&mut recording);
            has_crashed.then(|| recording.stop(StopReason::Crash, last_write));
        }
        Some(Found { recording, has_crashed })
    }

    pub(crate) fn remove(&self) -> io::Result<()> {
        fs::remove_dir_all(&self.0)
    }

    fn manifest(&self) -> Option<Recording> {
        serde_json::from_slice(&fs::read(self.0.join(MANIFEST)).ok()?).ok()
    }

    /// An error is no proof of that.
    fn is_unlocked(&self) -> bool {
        match File::open(self.0.join(LOCK)) {
            Ok(lock) => lock.try_lock_shared().is_ok(),
            Err(error) => error.kind() == io::ErrorKind::NotFound,
        }
    }

    /// Brings the open files of a manifest up to date. Returns when any was last written.
    fn measure(&self, recording: &mut Recording) -> SystemTime {
        let start = Duration::from_secs(recording.started_at);
        let (mut files, mut last_write) =
            (std::mem::take(&mut recording.files), UNIX_EPOCH + start);
        for file in &mut files {
            let Some(Ok(found)) = self.file(&file.name).map(fs::metadata) else { continue };
            let written = found.modified().unwrap_or(UNIX_EPOCH);
            last_write = last_write.max(written);
            if !file.complete && found.len() > file.bytes {
                let end = since_epoch(written).saturating_sub(start).as_millis() as u64;
                file.duration_ms = end.saturating_add_signed(file.offset_ms.saturating_neg());
                file.bytes = found.len();
            }
        }
        recording.set_files(files);
        last_write
    }
}

/// What a folder holds.
pub(crate) struct Found {
    pub(crate) recording: Recording,
    /// Its manifest has yet to say so.
    pub(crate) has_crashed: bool,
}
