//! Rates: what each slot can be given, and what each sender must be asked.

mod allocate;
mod bid;
mod bounding_set;
mod decoder;
mod ladder;
mod limits;
mod plan;
mod policy;
mod shedding;
mod spending;

pub use allocate::{Step, allocate};
pub use bounding_set::{Bound, Tuple, bounding_set};
pub(crate) use ladder::Ladder;
pub(crate) use plan::Fit;
pub(crate) use policy::{heeded, sender_limit};
pub use shedding::Pressure;
