//! The registries of RFC 8855 section 15. Each type also holds the numbers that have no name.

macro_rules! registry {
    ($(#[$doc:meta])* $name:ident { $($known:ident = $number:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub struct $name(u8);

        #[allow(missing_docs)]
        impl $name {
            $(pub const $known: Self = Self($number);)*

            /// All that have a name, in order.
            pub const ALL: &[Self] = &[$(Self::$known),*];
        }

        impl From<u8> for $name {
            fn from(number: u8) -> Self {
                Self(number)
            }
        }

        impl From<$name> for u8 {
            fn from(code: $name) -> Self {
                code.0
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match self.0 {
                    $($number => f.write_str(stringify!($known)),)*
                    number => write!(f, "{number}"),
                }
            }
        }
    };
}

registry! {
    /// What a message is for (section 5.1).
    Primitive {
        FLOOR_REQUEST = 1,
        FLOOR_RELEASE = 2,
        FLOOR_REQUEST_QUERY = 3,
        FLOOR_REQUEST_STATUS = 4,
        USER_QUERY = 5,
        USER_STATUS = 6,
        FLOOR_QUERY = 7,
        FLOOR_STATUS = 8,
        CHAIR_ACTION = 9,
        CHAIR_ACTION_ACK = 10,
        HELLO = 11,
        HELLO_ACK = 12,
        ERROR = 13,
        FLOOR_REQUEST_STATUS_ACK = 14,
        FLOOR_STATUS_ACK = 15,
        GOODBYE = 16,
        GOODBYE_ACK = 17,
    }
}

registry! {
    /// The seven bits that name an attribute (section 5.2).
    AttributeType {
        BENEFICIARY_ID = 1,
        FLOOR_ID = 2,
        FLOOR_REQUEST_ID = 3,
        PRIORITY = 4,
        REQUEST_STATUS = 5,
        ERROR_CODE = 6,
        ERROR_INFO = 7,
        PARTICIPANT_PROVIDED_INFO = 8,
        STATUS_INFO = 9,
        SUPPORTED_ATTRIBUTES = 10,
        SUPPORTED_PRIMITIVES = 11,
        USER_DISPLAY_NAME = 12,
        USER_URI = 13,
        BENEFICIARY_INFORMATION = 14,
        FLOOR_REQUEST_INFORMATION = 15,
        REQUESTED_BY_INFORMATION = 16,
        FLOOR_REQUEST_STATUS = 17,
        OVERALL_REQUEST_STATUS = 18,
    }
}

registry! {
    /// How far a floor request has come (section 5.2.5).
    RequestStatus {
        PENDING = 1,
        ACCEPTED = 2,
        GRANTED = 3,
        DENIED = 4,
        CANCELLED = 5,
        RELEASED = 6,
        REVOKED = 7,
    }
}

registry! {
    /// Why a request is refused (section 5.2.6).
    ErrorCode {
        CONFERENCE_DOES_NOT_EXIST = 1,
        USER_DOES_NOT_EXIST = 2,
        UNKNOWN_PRIMITIVE = 3,
        UNKNOWN_MANDATORY_ATTRIBUTE = 4,
        UNAUTHORIZED_OPERATION = 5,
        INVALID_FLOOR_ID = 6,
        FLOOR_REQUEST_ID_DOES_NOT_EXIST = 7,
        TOO_MANY_FLOOR_REQUESTS = 8,
        USE_TLS = 9,
        UNABLE_TO_PARSE_MESSAGE = 10,
        USE_DTLS = 11,
        UNSUPPORTED_VERSION = 12,
        INCORRECT_MESSAGE_LENGTH = 13,
        GENERIC_ERROR = 14,
    }
}
