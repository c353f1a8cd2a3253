//! What the audio mixers do. There is one beside each worker.

use prometheus::{Counter, CounterVec, IntCounter, IntGauge, IntGaugeVec, Opts};

use super::registry::Registry;

pub(super) struct Mixers {
    busy: CounterVec,
    encoders: IntGaugeVec,
    concealed: IntCounter,
    skipped: IntCounter,
}

pub(crate) struct MixerMetrics {
    pub(crate) busy: Counter,
    pub(crate) encoders: IntGauge,
    pub(crate) concealed: IntCounter,
    pub(crate) skipped: IntCounter,
}

impl Mixers {
    pub(super) fn new(registry: &Registry) -> Self {
        let busy = Opts::new(
            "mixer_busy_seconds_total",
            "Time that a worker's audio mixer was not waiting.",
        );
        let encoders =
            Opts::new("mixer_encoders", "The audio encoders that a worker's mixer runs.");
        Self {
            busy: registry.add(CounterVec::new(busy, &["worker"])),
            encoders: registry.add(IntGaugeVec::new(encoders, &["worker"])),
            concealed: registry.counter(
                "mixer_concealed_total",
                "Frames of a voice in which a lost packet was concealed.",
            ),
            skipped: registry
                .counter("mixer_skipped_total", "Frames that a mixer had no time for."),
        }
    }

    pub(super) fn for_worker(&self, index: usize) -> MixerMetrics {
        let label = [index.to_string()];
        MixerMetrics {
            busy: self.busy.with_label_values(&label),
            encoders: self.encoders.with_label_values(&label),
            concealed: self.concealed.clone(),
            skipped: self.skipped.clone(),
        }
    }
}
