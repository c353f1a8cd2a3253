//! The three endpoints by which a participant joins.

use trestle_conference::negotiate::Rights;
use trestle_service::Error;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Endpoint {
    Whip,
    Whep,
    Join,
}

impl Endpoint {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Whip => "whip",
            Self::Whep => "whep",
            Self::Join => "join",
        }
    }

    /// What a token may do through this endpoint.
    pub(super) fn rights(self, token: Rights) -> Result<Rights, Error> {
        match self {
            Self::Whip if !token.publish => {
                Err(Error::Forbidden("the join token does not allow publishing"))
            }
            Self::Whep if !token.subscribe => {
                Err(Error::Forbidden("the join token does not allow subscribing"))
            }
            Self::Whip => Ok(Rights { subscribe: false, ..token }),
            Self::Whep => Ok(Rights { publish: false, ..token }),
            Self::Join => Ok(token),
        }
    }
}
