//! A stream going out: which frames one receiver is sent, and under which numbers.

mod gate;
mod handover;
mod history;
mod holes;
mod offsets;
mod preamble;
mod replay;
mod route;
mod sink;

pub use handover::Handover;
pub use replay::Replay;
pub use route::Route;
pub use sink::{Outgoing, Sending, Sink};
