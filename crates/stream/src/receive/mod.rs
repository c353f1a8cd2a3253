//! A stream coming in: each packet is parsed once and kept once, however many routes read it.

mod arrival;
mod backlog;
mod clock;
mod framing;
mod gap;
mod meter;
mod missing;
mod numbering;
mod packet_time;
mod picture;
mod probation;
mod receiver;
mod reception;
mod stream;
mod timeline;

pub use arrival::{Arrival, Insertion, Media, Origin, Received, Refusal, Stored};
pub use backlog::Backlog;
pub use clock::{ClockOffset, SenderClock};
pub(crate) use gap::Gap;
pub use meter::{Load, Meter, Reading};
pub use receiver::{Learnt, Receiver};
pub use stream::{KeyFrame, Stream, Traits};
