//! SIP messages between the wire and rsipstack: `read` mends what devices bend, `headers` and `bodies` pick
//! out what a call needs, and `refusal` answers without keeping any state.

pub(crate) mod bodies;
pub(crate) mod headers;
pub(crate) mod read;
mod refusal;

pub(crate) use refusal::{Refusal, stateless_response};

pub(crate) const USER_AGENT: &str = concat!("Trestle/", env!("CARGO_PKG_VERSION"));
