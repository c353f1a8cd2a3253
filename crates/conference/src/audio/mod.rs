//! Who is talking, who has the floor, and the slots that get a mix.

mod activity;
mod mixing;
mod silence;
mod speakers;

pub(crate) use activity::Activity;
pub(crate) use mixing::{Feed, Mixing};
