//! SIP calls and their BFCP floor control.
#![forbid(unsafe_code)]

pub mod floor;
