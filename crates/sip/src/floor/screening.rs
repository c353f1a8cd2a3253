//! Which messages a session acts on, and the Error for each other one (RFC 8855 section 13).

use trestle_wire::bfcp::{self, Attribute, AttributeType, ErrorCode, Message, Primitive};

use super::role::Body;
use super::terms::Terms;

/// Why a message was not acted on.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Dropped {
    /// Over TCP, the connection is to be closed (section 6.1).
    #[error(transparent)]
    Malformed(#[from] bfcp::Error),
    #[error("the BFCP message is for another conference")]
    OtherConference,
    #[error("the BFCP message is for another user")]
    OtherUser,
    #[error("the BFCP message has the unknown mandatory attributes {0:?}")]
    UnknownMandatory(Vec<AttributeType>),
}

pub(super) fn screen(bytes: &[u8], terms: &Terms) -> Result<Message, Dropped> {
    let message = Message::parse(bytes, terms.transport())?;
    let unknown = message.unknown_mandatory();
    if message.header.conference_id != terms.ids().conference() {
        Err(Dropped::OtherConference)
    } else if message.header.user_id != terms.ids().user() {
        Err(Dropped::OtherUser)
    } else if !unknown.is_empty() {
        Err(Dropped::UnknownMandatory(unknown))
    } else {
        Ok(message)
    }
}

impl Dropped {
    pub(super) fn to_error(&self) -> Body {
        match self {
            Self::Malformed(error) => Body::error(error.code()),
            Self::OtherConference => Body::error(ErrorCode::CONFERENCE_DOES_NOT_EXIST),
            Self::OtherUser => Body::error(ErrorCode::USER_DOES_NOT_EXIST),
            Self::UnknownMandatory(kinds) => {
                Body::new(Primitive::ERROR, [Attribute::unknown_mandatory_error(kinds)])
            }
        }
    }
}
