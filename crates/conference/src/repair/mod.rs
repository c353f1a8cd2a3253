//! Loss on a receiver's link: resends while they are in time, parity where they would not be, and
//! key frames for a leg that can ask for nothing.

mod parity;
mod policy;
mod refresh;

pub(crate) use parity::Protector;
pub(crate) use policy::{Protection, is_worth_resending};
pub(crate) use refresh::KeyFrameInterval;
