//! Trestle, a conference bridge: the program around the `trestle-conference` crate.
//!
//! The HTTP plane (`http`, `bridge`) runs on tokio and sends commands to the media workers
//! (`worker`), which own their legs and sockets (`socket`) outright.

mod admin_token;
mod bridge;
pub mod cli;
mod cluster;
mod config;
mod http;
mod metrics;
mod random;
mod serve;
pub mod socket;
mod store;
mod text;
mod tls;
mod webhooks;
mod worker;
