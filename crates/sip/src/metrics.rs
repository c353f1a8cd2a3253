//! The metrics of SIP. Their series are fixed from the start.

use prometheus::{IntCounter, IntCounterVec, IntGauge};
use trestle_engine::Registry;

/// How the setting up of a call has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Joined,
    /// The conference is closed or unknown.
    NotFound,
    /// It was wrong, or never given.
    Passcode,
    /// The request or its media could not be taken.
    Unacceptable,
    /// The bridge is full or draining.
    Unavailable,
    NoAck,
    Cancelled,
    /// The far end was not reached, or turned the call down.
    Failed,
    /// The conference is locked, and no host let it in.
    NotAdmitted,
}

const OUTCOMES: [&str; 9] = [
    "joined",
    "not_found",
    "passcode",
    "unacceptable",
    "unavailable",
    "no_ack",
    "cancelled",
    "failed",
    "not_admitted",
];

/// Why a message or a connection was not taken.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Dropped {
    NotAllowed,
    Malformed,
    /// It belongs to no call.
    Stray,
    Flood,
    Floor,
}

const DROPS: [&str; 5] = ["not_allowed", "malformed", "stray", "flood", "bfcp"];

#[derive(Clone)]
pub(crate) struct Metrics {
    calls: IntCounterVec,
    drops: Vec<IntCounter>,
    pub(crate) active: IntGauge,
    pub(crate) dialogs: IntGauge,
    pub(crate) connections: IntGauge,
    pub(crate) registered: IntGauge,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        let labels = ["direction", "transport", "result"];
        let calls = registry.counter_family(
            "sip_calls_total",
            &labels,
            "SIP calls, by how their setting up ended.",
        );
        for direction in ["in", "out"] {
            for transport in ["udp", "tcp", "tls"] {
                OUTCOMES.iter().for_each(|result| {
                    _ = calls.with_label_values(&[direction, transport, result])
                });
            }
        }
        let help = "SIP and BFCP messages and connections that were not taken.";
        Self {
            calls,
            drops: registry.counters("sip_dropped_total", "reason", &DROPS, help),
            active: registry.gauge("sip_calls", "SIP calls that are up, or being set up or ended."),
            dialogs: registry.gauge(
                "sip_dialogs",
                "Calls and registrations whose SIP messages are still expected.",
            ),
            connections: registry.gauge("sip_connections", "Open TCP and TLS connections of SIP."),
            registered: registry
                .gauge("sip_registrations", "Extensions that their PBX has accepted."),
        }
    }

    pub(crate) fn count_call(&self, dialled: bool, transport: &str, outcome: Outcome) {
        let direction = if dialled { "out" } else { "in" };
        self.calls.with_label_values(&[direction, transport, OUTCOMES[outcome as usize]]).inc();
    }

    pub(crate) fn count_drops(&self, why: Dropped, count: u64) {
        self.drops[why as usize].inc_by(count);
    }
}

/// Is counted in a gauge until it is dropped.
pub(crate) struct Counted(IntGauge);

impl Counted {
    pub(crate) fn new(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}
