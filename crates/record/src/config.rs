//! Where recordings go, and how much they may take.

use std::path::PathBuf;
use std::time::Duration;

/// The options of recording.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Config {
    /// Without it nothing can be recorded.
    pub dir: Option<PathBuf>,
    /// The bytes that all recordings together may take.
    pub quota: Option<u64>,
    /// A recording is deleted this long after it has stopped.
    pub max_age: Option<Duration>,
    /// The bytes that are left free on the file system. The default is a tenth of it, and at most 1 GB.
    pub reserve: Option<u64>,
}
