//! A directory that counts writes and can fill up.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::rc::Rc;

use trestle_matroska::Storage;
use trestle_wire::NtpTime;

struct Shared {
    folder: tempfile::TempDir,
    files: Cell<usize>,
    writes: Cell<usize>,
    room: Cell<usize>,
}

#[derive(Clone)]
pub(crate) struct Disk(Rc<Shared>);

impl Disk {
    pub(crate) fn with_room(bytes: usize) -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self(Rc::new(Shared { folder, files: 0.into(), writes: 0.into(), room: bytes.into() }))
    }

    pub(crate) fn path(&self, index: usize, extension: &str) -> PathBuf {
        self.0.folder.path().join(format!("{index}.{extension}"))
    }

    pub(crate) fn writes(&self) -> usize {
        self.0.writes.get()
    }
}

pub(crate) struct OpenFile(File, Disk);

impl Storage for Disk {
    type File = OpenFile;

    fn create(&mut self, extension: &'static str, _: NtpTime) -> io::Result<OpenFile> {
        let index = self.0.files.replace(self.0.files.get() + 1);
        Ok(OpenFile(File::create_new(self.path(index, extension))?, self.clone()))
    }
}

impl Write for OpenFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Shared { writes, room, .. } = &*self.1.0;
        if room.get() == 0 {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let written = self.0.write(&bytes[..bytes.len().min(room.get())])?;
        writes.set(writes.get() + 1);
        room.set(room.get() - written);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for OpenFile {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }
}
