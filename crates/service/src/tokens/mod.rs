//! Join tokens: claims, signed with a key that belongs to one conference.
//!
//! A token is valid by its signature alone. It ends with its conference, even if another is given the
//! same id. Many may share one, so each person also gets a `ticket`, which their `standing` follows.

mod claims;
mod issued;
mod keys;
mod standing;
mod ticket;

pub use claims::{Claims, Proof, Role};
pub use issued::ListedToken;
pub(crate) use issued::{Issued, MAX_RECORDS, TokenRecord};
pub(crate) use keys::{INVALID, Revocation, TokenKeys, tag_of};
pub(crate) use standing::{MuteLocks, People, Standing};
pub use ticket::Ticket;
