//! What participants join: a bridge by its admin API, or what the benchmark compares it with.

pub(crate) mod admin;
pub(crate) mod link;
pub(crate) mod negotiate;
pub(crate) mod offer;
pub(crate) mod process;
pub(crate) mod webhook;

use std::time::Duration;

use anyhow::Result;

use crate::peer::Peer;
use crate::scenario::Group;

/// An overloaded bridge is slow to answer, but one that takes this long is gone.
const HTTP_TIMEOUT: Duration = Duration::from_secs(15);

/// A leg that a server has accepted.
pub(crate) struct Joined {
    /// What [`Server::leave`] knows it by.
    pub(crate) id: String,
    pub(crate) peers: Vec<Peer>,
    /// For a participant who reads its events.
    pub(crate) events: Option<link::EventStream>,
}

/// What a server has used so far.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) cpu_seconds: f64,
    pub(crate) resident_bytes: f64,
}

/// The defaults are for a server of one fixed stream, which ends with the run.
pub(crate) trait Server: Sync {
    fn create(&self, _conference: &str) -> Result<()> {
        Ok(())
    }

    /// `None` if the server is full.
    fn join(&self, conference: &str, group: &Group) -> Result<Option<Joined>>;

    fn leave(&self, _conference: &str, _group: &Group, _leg: &str) -> Result<()> {
        Ok(())
    }

    fn delete(&self, _conference: &str) -> Result<()> {
        Ok(())
    }

    fn usage(&self) -> Result<Usage>;

    /// For what only Trestle has.
    fn as_bridge(&self) -> Option<&admin::Bridge> {
        None
    }
}

/// A client that goes straight to the address that it is given, and nowhere else.
pub(crate) fn http_agent() -> ureq::Agent {
    let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
    config.max_redirects(0).timeout_global(Some(HTTP_TIMEOUT)).build().into()
}
