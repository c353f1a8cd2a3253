//! Log targets. Operators name them in `log_level` and see them in JSON logs, so they are fixed
//! here and do not follow the module paths.

pub(crate) const BRIDGE: &str = "trestle::bridge";
pub(crate) const CONFERENCES: &str = "trestle::bridge::conferences";
pub(crate) const DRAIN: &str = "trestle::bridge::drain";
pub(crate) const EVENTS: &str = "trestle::bridge::events";
pub(crate) const OFFERS: &str = "trestle::bridge::offers";
pub(crate) const RESTORE: &str = "trestle::bridge::restore";
pub(crate) const TOKENS: &str = "trestle::bridge::tokens";
pub(crate) const CLUSTER: &str = "trestle::cluster";
pub(crate) const REDIS: &str = "trestle::cluster::session";
pub(crate) const TRUNK: &str = "trestle::cluster::trunk";
pub(crate) const STORE: &str = "trestle::store";
pub(crate) const WEBHOOKS: &str = "trestle::webhooks";
