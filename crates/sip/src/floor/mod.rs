//! Floor control for the slides of one call (BFCP, RFC 8855 and 8856).
//!
//! [`answer`], or [`offer`] and [`read_answer`], settle the [`Terms`]. A [`Session`] is the protocol
//! on those terms, with no socket or clock, and a [`Floor`] runs one on tokio.
//!
//! There is one floor and the newest presenter gets it. To the device, everybody else in the conference
//! is one other user.

mod client;
mod dialect;
mod driver;
mod negotiate;
mod numbering;
mod report;
mod role;
mod screening;
mod server;
mod session;
mod terms;
mod transactions;

pub use driver::{Floor, Socket};
pub use negotiate::{Declined, Local, answer, offer, read_answer};
pub use screening::Dropped;
pub use session::Session;
pub use terms::{Ids, Terms};
