//! The options of recording.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;

use super::values;

#[derive(Clone, Default, Args)]
#[command(next_help_heading = "Recording")]
pub(super) struct RecordingOptions {
    /// Where recordings go [default: nowhere, so that nothing can be recorded]
    #[arg(long, env = "TRESTLE_RECORDING_DIR", value_name = "DIR", value_parser = values::path)]
    recording_dir: Option<PathBuf>,
    /// What all recordings together may take, as in 50GB [default: no limit]
    #[arg(long, env = "TRESTLE_RECORDING_QUOTA", value_name = "BYTES", value_parser = values::bytes::<u64>)]
    recording_quota: Option<u64>,
    /// How long a recording is kept after it has stopped, as in 30d [default: for ever]
    #[arg(long, env = "TRESTLE_RECORDING_MAX_AGE", value_name = "SECONDS", value_parser = values::seconds)]
    recording_max_age: Option<u32>,
    /// What recordings leave free on their disk [default: a tenth of it, and at most 1GB]
    #[arg(long, env = "TRESTLE_RECORDING_RESERVE", value_name = "BYTES", value_parser = values::bytes::<u64>)]
    recording_reserve: Option<u64>,
}

impl RecordingOptions {
    /// With these as the flags.
    pub(super) fn merge(self, file: Self) -> Result<trestle_record::Config> {
        let mut config = trestle_record::Config::default();
        let max_age = self.recording_max_age.or(file.recording_max_age);
        config.dir = self.recording_dir.or(file.recording_dir);
        config.quota = self.recording_quota.or(file.recording_quota);
        config.max_age = max_age.map(|seconds| Duration::from_secs(seconds.into()));
        config.reserve = self.recording_reserve.or(file.recording_reserve);
        ensure!(config.quota != Some(0), "recording_quota is 0; leave it out for no limit");
        ensure!(max_age != Some(0), "recording_max_age is 0; leave it out to keep recordings");
        Ok(config)
    }
}
