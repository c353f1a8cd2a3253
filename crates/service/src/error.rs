//! Why a request cannot be met.

use trestle_conference::NotFound;
use trestle_engine::{PortError, Stopped};

/// A change could not be made durable, and is not in the store.
#[derive(Debug, Clone, thiserror::Error)]
#[error("nothing was changed, since the store cannot be written: {0}; free space in state_dir")]
#[non_exhaustive]
pub struct WriteError(pub(crate) String);

/// Why a request cannot be met. Each message is fit to show to whoever made the request.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No conference has this id.
    #[error("there is no conference {0:?}")]
    NoConference(String),
    /// No leg of the conference has this id.
    #[error("the conference has no leg {0:?}")]
    NoLeg(String),
    /// The leg has no such slot or source.
    #[error(transparent)]
    NotFound(#[from] NotFound),
    /// A conference has this id already.
    #[error("the conference {0:?} exists already")]
    Exists(String),
    /// The join token is missing, forged, expired or revoked.
    #[error("{0}")]
    Unauthorized(&'static str),
    /// The join token does not allow this.
    #[error("{0}")]
    Forbidden(&'static str),
    /// The request is about an ICE session that has since been restarted.
    #[error("If-Match is not the ETag of the leg's present ICE session")]
    Stale,
    /// A participant is over its rate limit.
    #[error(
        "a participant may mute, unmute or offer anew five times a second, and all who share a token a hundred times; try again"
    )]
    TooOften,
    /// A newcomer has to be admitted first.
    #[error("the conference is locked; wait at /wait until a host admits you")]
    Locked,
    /// The request is over a limit on dialling, chat or waiting.
    #[error("{0}")]
    Limited(String),
    /// The offer is well formed, but the bridge cannot answer it.
    #[error("{0}")]
    Refused(String),
    /// The bridge has run out of something, or cannot reach Redis or another node.
    #[error("{0}")]
    Exhausted(String),
    /// A media worker has stopped.
    #[error(transparent)]
    Stopped(#[from] Stopped),
    /// The request does not fit the present state.
    #[error("{0}")]
    Conflict(String),
    /// The store cannot be written.
    #[error(transparent)]
    Store(#[from] WriteError),
}

impl Error {
    pub(crate) fn no_conference(id: &str) -> Self {
        Self::NoConference(id.to_owned())
    }

    pub(crate) fn no_leg(id: &str) -> Self {
        Self::NoLeg(id.to_owned())
    }

    pub(crate) fn cannot_poll(error: std::io::Error) -> Self {
        Self::Exhausted(format!("cannot watch more sockets: {error}"))
    }
}

impl From<PortError> for Error {
    fn from(error: PortError) -> Self {
        Self::Exhausted(error.to_string())
    }
}
