//! The pure functions behind rates: sharing a budget, the bounding set of limits, and shedding load.

mod allocate;
mod shedding;

pub use allocate::{Step, allocate};
pub use shedding::Pressure;
pub(crate) use shedding::Shed;
pub use trestle_feedback::{Bound, Tuple, bounding_set};
