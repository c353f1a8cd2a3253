//! Media going out: which frames a slot takes, and under which numbers.

mod egress;
mod fan_out;
mod gate;
mod handover;
mod history;
mod mixed;
mod outlet;
mod preamble;
mod route;
mod slot;

pub(crate) use egress::Egress;
pub(crate) use slot::{Aim, Slot};
