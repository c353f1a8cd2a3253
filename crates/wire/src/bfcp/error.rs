//! Why some bytes are not a message, or a message cannot be written.

use super::codes::ErrorCode;

/// What is wrong with a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The version is neither 1 nor 2.
    #[error("the BFCP version is neither 1 nor 2")]
    UnsupportedVersion,
    /// The header is cut short, or its Payload Length is not that of the message.
    #[error("the BFCP message is not as long as its header says")]
    IncorrectLength,
    /// The message is over [`MAX_MESSAGE_BYTES`](super::MAX_MESSAGE_BYTES), or an attribute over 255.
    #[error("the BFCP message or one of its attributes is too long")]
    TooLong,
    /// The datagram is a fragment.
    #[error("BFCP fragments are not reassembled")]
    Fragment,
    /// An attribute is cut short, or lies deeper than [`MAX_DEPTH`](super::MAX_DEPTH).
    #[error("a BFCP attribute is cut short or nested too deeply")]
    Attribute,
}

impl Error {
    /// What a floor control server answers (RFC 8855 sections 5.1 and 6.2).
    pub fn code(self) -> ErrorCode {
        match self {
            Self::UnsupportedVersion => ErrorCode::UNSUPPORTED_VERSION,
            Self::IncorrectLength => ErrorCode::INCORRECT_MESSAGE_LENGTH,
            Self::TooLong | Self::Fragment | Self::Attribute => ErrorCode::UNABLE_TO_PARSE_MESSAGE,
        }
    }
}
