//! All the recordings on the disk, as `DIR/CONFERENCE/RECORDING/`. Everything here blocks.
//!
//! A folder without a manifest, or in another place than that names, is not the bridge's, and is neither counted nor deleted.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::LOG;
use crate::error::Error;
use crate::folder::{Folder, Found, MANIFEST};
use crate::manifest::{Recording, State, is_plain_name, since_epoch};
use crate::space::Space;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// Well within the 255 bytes that a file name may have. Conferences whose names are cut to the same share a
/// folder, and their manifests tell them apart.
const LONGEST_FOLDER_NAME: usize = 200;

/// A host can start and stop recordings that take no bytes of the quota, and every sweep reads them all.
const MAX_OF_A_CONFERENCE: usize = 5000;

/// A file of a recording, for reading.
#[derive(Debug)]
#[non_exhaustive]
pub struct OpenFile {
    /// Reading it blocks.
    pub file: File,
    /// Its size as it was opened.
    pub len: u64,
}

pub(crate) struct Archive {
    dir: PathBuf,
    max_age: Option<Duration>,
    space: Space,
}

fn entries(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let all = fs::read_dir(dir).into_iter().flatten().flatten();
    all.filter(|entry| entry.file_type().is_ok_and(|it| it.is_dir())).map(|entry| entry.path())
}

impl Archive {
    pub(crate) fn new(dir: PathBuf, max_age: Option<Duration>, space: Space) -> Self {
        Self { dir, max_age, space }
    }

    pub(crate) fn space(&self) -> &Space {
        &self.space
    }

    fn dir_of(&self, conference: &str) -> PathBuf {
        let mut name = utf8_percent_encode(conference, ESCAPED).to_string();
        name.truncate(LONGEST_FOLDER_NAME);
        self.dir.join(name)
    }

    pub(crate) fn folder(&self, conference: &str, id: &str) -> Result<Folder, Error> {
        let path = is_plain_name(id).then(|| self.dir_of(conference).join(id));
        path.map(Folder::at).ok_or_else(|| Error::NoRecording(id.to_owned()))
    }

    pub(crate) fn has_room_for(&self, conference: &str) -> bool {
        entries(&self.dir_of(conference)).count() < MAX_OF_A_CONFERENCE
    }

    pub(crate) fn list(&self, conference: &str) -> Vec<Recording> {
        let found = entries(&self.dir_of(conference)).filter_map(|path| Folder::at(path).read());
        found.map(|found| found.recording).filter(|it| it.conference == conference).collect()
    }

    pub(crate) fn get(&self, conference: &str, id: &str) -> Result<Recording, Error> {
        let found = self.folder(conference, id)?.read().map(|found| found.recording);
        found.filter(|it| it.conference == conference).ok_or_else(|| Error::NoRecording(id.into()))
    }

    /// Only its manifest, and the files that this names.
    pub(crate) fn open(&self, recording: &Recording, name: &str) -> Result<OpenFile, Error> {
        let is_own = name == MANIFEST || recording.files.iter().any(|file| file.name == name);
        let path = self.folder(&recording.conference, &recording.id)?.file(name).filter(|_| is_own);
        match path.map_or(Err(io::ErrorKind::NotFound.into()), File::open) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Err(Error::NoFile(name.into()))
            }
            opened => {
                let file = opened?;
                Ok(OpenFile { len: file.metadata()?.len(), file })
            }
        }
    }

    pub(crate) fn delete(&self, conference: &str, id: &str) -> Result<(), Error> {
        let recording = self.get(conference, id)?;
        if recording.state == State::Recording {
            return Err(Error::Running);
        }
        self.folder(conference, id)?.remove()?;
        self.space.count_deleted(recording.bytes);
        // It goes only if it is empty.
        _ = fs::remove_dir(self.dir_of(conference));
        Ok(())
    }

    /// Deletes the recordings that are too old, counts the rest, and closes those that a crash has left open.
    /// Returns those.
    pub(crate) fn sweep(&self, now: SystemTime) -> Vec<Recording> {
        let (mut stored, mut crashed) = (0u64, Vec::new());
        for folder in entries(&self.dir).flat_map(|dir| entries(&dir)).map(Folder::at) {
            let Some(Found { recording, has_crashed }) = folder.read() else { continue };
            let Recording { conference, id, stopped_at, .. } = &recording;
            if !self.folder(conference, id).is_ok_and(|own| own == folder) {
                continue;
            }
            let age = stopped_at.map(|at| since_epoch(now).saturating_sub(Duration::from_secs(at)));
            let is_old = age.zip(self.max_age).is_some_and(|(age, most)| age > most);
            if is_old && self.delete(conference, id).is_ok() {
                tracing::info!(target: LOG, conference, recording = id, "recording expired");
                continue;
            }
            stored = stored.saturating_add(recording.bytes);
            if has_crashed && folder.close(&recording, None).is_ok() {
                crashed.push(recording);
            }
        }
        self.space.set_stored(stored);
        crashed
    }
}

#[cfg(test)]
mod tests {
    use trestle_engine::Registry;
    use trestle_service::StopReason;

    use super::*;
    use crate::config::Config;
    use crate::folder::Lock;
    use crate::metrics::Metrics;

    const DAY: Duration = Duration::from_secs(24 * 3600);

    fn archive(dir: &Path) -> Archive {
        let space = Space::new(dir.into(), &Config::default(), Metrics::new(&Registry::new()));
        Archive::new(dir.into(), Some(DAY), space)
    }

    fn begin(archive: &Archive, conference: &str) -> (Recording, Folder, Lock) {
        let recording = Recording::new(conference, SystemTime::now());
        let folder = archive.folder(conference, &recording.id).unwrap();
        let lock = folder.create(&recording).unwrap();
        (recording, folder, lock)
    }

    #[test]
    fn a_conference_id_is_one_step_of_a_path_whatever_it_holds() {
        let dir = tempfile::tempdir().unwrap();
        let archive = archive(&dir.path().join("inner"));
        let ids = ["..", "../x", "/etc", "a.b", &"𝄞".repeat(64), &("𝄞".repeat(63) + "x")];
        let _locks = ids.map(|id| begin(&archive, id));
        assert_eq!(Vec::from_iter(entries(dir.path())), [dir.path().join("inner")]);
        for id in ids {
            assert_eq!(Vec::from_iter(archive.list(id).iter().map(|it| &*it.conference)), [id]);
        }
        assert!(["..", "", "a/b", ".lock"].iter().all(|id| archive.folder("a", id).is_err()));
    }

    #[test]
    fn a_sweep_spares_what_runs_and_what_is_not_a_recording() {
        let dir = tempfile::tempdir().unwrap();
        let (archive, now) = (archive(dir.path()), SystemTime::now());
        let (running, _, _lock) = begin(&archive, "a");
        let (mut stopped, folder, lock) = begin(&archive, "a");
        stopped.stop(StopReason::Requested, now);
        folder.close(&stopped, Some(lock)).unwrap();
        let abandoned = begin(&archive, "b").0;
        fs::create_dir_all(dir.path().join("a/notes")).unwrap();
        let kept = begin(&archive, "a").0.id;
        fs::rename(dir.path().join("a").join(kept), dir.path().join("a/kept")).unwrap();

        let crashed = archive.sweep(now + DAY / 2);
        assert_eq!(Vec::from_iter(crashed.iter().map(|it| &it.id)), [&abandoned.id]);
        assert_eq!(archive.list("b")[0].reason.as_deref(), Some("crash"));
        assert!(archive.sweep(now + DAY / 2).is_empty() && archive.list("a").len() == 2);

        archive.sweep(now + 2 * DAY);
        assert_eq!((archive.list("a"), archive.list("b")), (vec![running], vec![]));
        assert!(
            ["a/notes", "a/kept"].iter().all(|it| dir.path().join(it).exists())
                && !dir.path().join("b").exists()
        );
    }
}
