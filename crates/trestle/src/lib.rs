//! Trestle, a conference bridge: the command line, the configuration, the HTTP API and the pages.
//!
//! The conferences themselves are run by `trestle-service`, and their media by `trestle-engine`.
#![forbid(unsafe_code)]

mod addresses;
mod admin_token;
pub mod cli;
mod config;
mod demo;
mod http;
mod ice_servers;
mod logging;
mod output;
mod proxies;
mod qr_code;
mod serve;
mod text;
mod tls;

pub use trestle_engine::socket;
