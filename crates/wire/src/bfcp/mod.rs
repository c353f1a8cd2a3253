//! The Binary Floor Control Protocol, versions 1 (RFC 4582) and 2 (RFC 8855).
//!
//! Fragments are neither sent nor reassembled. They are for messages beyond the path MTU, and those
//! about one floor and two users take about a hundred bytes.
//!
//! ```
//! use trestle_wire::bfcp::{Attribute, Header, Message, Primitive, Transport};
//!
//! let header = Header::new(Primitive::FLOOR_REQUEST, 4321, 1234);
//! let request = Message::new(header, vec![Attribute::FloorId(1)]);
//! assert_eq!(Message::parse(&request.to_bytes()?, Transport::Tcp)?, request);
//! # Ok::<(), trestle_wire::bfcp::Error>(())
//! ```

mod attribute;
mod codes;
mod error;
mod header;
mod message;

pub use attribute::{Attribute, MAX_DEPTH};
pub use codes::{AttributeType, ErrorCode, Primitive, RequestStatus};
pub use error::Error;
pub use header::{Header, Transport};
pub use message::{MAX_MESSAGE_BYTES, Message, frame};
