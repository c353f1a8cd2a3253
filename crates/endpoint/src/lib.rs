//! The parts of a synthetic participant, for tests and for load.

pub mod arrivals;
pub mod assembler;
pub mod capture;
pub mod libvpx;
pub mod reception;
