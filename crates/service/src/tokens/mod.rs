//! Join tokens: claims, signed with a key that belongs to one conference.
//!
//! Nothing is stored for a token unless it is revoked. It ends with its conference, even if another
//! is given the same id.

mod claims;
mod keys;

pub use claims::{Claims, Proof};
pub(crate) use keys::{INVALID, Revocation, TokenKeys};
