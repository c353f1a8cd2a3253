//! The Prometheus metrics of conferences and legs. Other parts register their own.

use prometheus::{IntCounter, IntGauge};
use trestle_engine::Registry;

use crate::events::Reason;

pub(crate) struct Metrics {
    pub(crate) conferences: IntGauge,
    pub(crate) conference_failures: IntCounter,
    pub(crate) legs: IntGauge,
    pub(crate) legs_joined: IntCounter,
    /// Indexed by [`Reason::index`].
    pub(crate) legs_left: Vec<IntCounter>,
    pub(crate) joins_refused: IntCounter,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self {
            conferences: registry.gauge("conferences", "Conferences that exist."),
            conference_failures: registry.counter(
                "conference_failures_total",
                "Conferences that a fault of the bridge's ended.",
            ),
            legs: registry.gauge("legs", "Legs that exist."),
            legs_joined: registry.counter("legs_joined_total", "Legs that were added."),
            legs_left: registry.counters(
                "legs_left_total",
                "reason",
                &Reason::labels(),
                "Legs that ended.",
            ),
            joins_refused: registry
                .counter("joins_refused_total", "Legs that were refused with 503."),
        }
    }
}
