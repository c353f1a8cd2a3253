//! Media going out: which frames a slot takes, and under which numbers.

mod fan_out;
mod gate;
mod handover;
mod history;
mod outlet;
mod route;
mod slot;

pub(crate) use slot::{Aim, Slot};
