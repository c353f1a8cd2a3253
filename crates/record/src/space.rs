//! What recordings may take of the disk: the quota, and the reserve that they leave free.

use std::io;
use std::path::PathBuf;

use nix::sys::statvfs::statvfs;
use trestle_service::StopReason;

use crate::config::Config;
use crate::metrics::Metrics;

/// The default reserve is a tenth of the file system, and at most this. The store and the logs take far less.
const LARGEST_DEFAULT_RESERVE: u64 = 1_000_000_000;

/// The store makes a file for each transaction.
const SPARE_INODES: nix::libc::fsfilcnt_t = 1000;

#[derive(Clone)]
pub(crate) struct Space {
    dir: PathBuf,
    quota: Option<u64>,
    reserve: Option<u64>,
    /// Its `stored_bytes` is the count that the quota goes by.
    metrics: Metrics,
}

impl Space {
    pub(crate) fn new(dir: PathBuf, config: &Config, metrics: Metrics) -> Self {
        Self { dir, quota: config.quota, reserve: config.reserve, metrics }
    }

    pub(crate) fn count_written(&self, bytes: u64) {
        self.metrics.written_bytes.inc_by(bytes);
        self.metrics.stored_bytes.add(bytes as i64);
    }

    pub(crate) fn count_deleted(&self, bytes: u64) {
        self.metrics.stored_bytes.sub(self.metrics.stored_bytes.get().min(bytes as i64));
    }

    /// Takes a fresh count, since others may add to the folder or take from it.
    pub(crate) fn set_stored(&self, bytes: u64) {
        self.metrics.stored_bytes.set(bytes as i64);
    }

    /// Why nothing more may be recorded, if that is so.
    pub(crate) fn shortage(&self) -> io::Result<Option<StopReason>> {
        if self.quota.is_some_and(|quota| self.metrics.stored_bytes.get() as u64 >= quota) {
            return Ok(Some(StopReason::Quota));
        }
        let disk = statvfs(&self.dir)?;
        #[allow(clippy::unnecessary_cast, reason = "these are narrower on some targets")]
        let [size, free] = [disk.blocks(), disk.blocks_available()]
            .map(|blocks| (blocks as u64).saturating_mul(disk.fragment_size() as u64));
        let reserve = self.reserve.unwrap_or(LARGEST_DEFAULT_RESERVE.min(size / 10));
        // Some file systems state no size, or no inodes.
        let lacks_inodes = disk.files_available() < (disk.files() / 10).min(SPARE_INODES);
        Ok((lacks_inodes || (size > 0 && free <= reserve)).then_some(StopReason::DiskFull))
    }
}
