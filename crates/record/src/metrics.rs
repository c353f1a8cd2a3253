//! The metrics of recording. Their series are fixed from the start.

use prometheus::{IntCounter, IntGauge};
use trestle_engine::Registry;
use trestle_service::StopReason;

#[derive(Clone)]
pub(crate) struct Metrics {
    pub(crate) running: IntGauge,
    pub(crate) stored_bytes: IntGauge,
    pub(crate) written_bytes: IntCounter,
    stopped: Vec<IntCounter>,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self {
            running: registry.gauge("recordings", "Recordings that this node is making."),
            stored_bytes: registry
                .gauge("recording_stored_bytes", "What the recordings in recording_dir take."),
            written_bytes: registry
                .counter("recording_written_bytes_total", "What has been written to recordings."),
            stopped: registry.counters(
                "recordings_stopped_total",
                "reason",
                StopReason::LABELS,
                "Recordings of this node that have stopped.",
            ),
        }
    }

    pub(crate) fn count_stopped(&self, reason: StopReason) {
        self.stopped[reason as usize].inc();
    }
}
