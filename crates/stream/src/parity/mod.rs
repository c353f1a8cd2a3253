//! Forward error correction with ULPFEC in RED (RFC 5109): making it, and recovering packets from it.

mod format;
mod protector;
mod recovery;

pub use format::ParityFormat;
pub use protector::{Protection, Protector};
pub use recovery::{Recovery, Unwrapped};
