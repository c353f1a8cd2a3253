//! Why a request about recordings cannot be met.

/// Each message is fit to show to whoever made the request.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The bridge has refused.
    #[error(transparent)]
    Bridge(#[from] trestle_service::Error),
    /// There is nowhere to record.
    #[error("this bridge cannot record; start it with a recording_dir")]
    Off,
    /// This node has no recording with this id, or another node is making it.
    #[error("the conference has no recording {0:?}")]
    NoRecording(String),
    /// The recording has no file of this name.
    #[error("the recording has no file {0:?}")]
    NoFile(String),
    /// It cannot be deleted yet.
    #[error("the recording is still being written; stop it first")]
    Running,
    /// The conference has as many as it may.
    #[error("the conference has as many recordings as it may; delete some")]
    TooMany,
    /// The quota is used up.
    #[error("the recordings have used up the recording_quota; delete some, or raise it")]
    Quota,
    /// Only the reserve is left.
    #[error("the disk is down to its recording_reserve; delete some recordings, or free space")]
    DiskFull,
    /// The disk does not answer.
    #[error("the recording_dir does not answer in time; try again later")]
    SlowDisk,
    /// The disk has failed.
    #[error("cannot use the recording_dir: {0}")]
    Disk(#[from] std::io::Error),
}
