//! The Prometheus registry of the whole bridge.

use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, TextEncoder};

use super::process::ProcessMetrics;

/// Holds every metric, with the prefix `trestle_`. Each part of the bridge registers its own when it
/// is made, so that every series exists from the start.
///
/// Names are constants, so registering panics if one is invalid or taken.
#[non_exhaustive]
pub struct Registry(prometheus::Registry);

impl Default for Registry {
    fn default() -> Self {
        Self::new()
    }
}

impl Registry {
    /// The media type of [`Self::render`].
    pub const CONTENT_TYPE: &str = prometheus::TEXT_FORMAT;

    /// A registry with the metrics of the process and its version.
    pub fn new() -> Self {
        let registry = prometheus::Registry::new_custom(Some("trestle".into()), None);
        let registry = Self(registry.expect("a valid prefix"));
        registry.add(ProcessMetrics::new());
        let version = Opts::new("build_info", "Always 1, with the version as a label.")
            .const_label("version", env!("CARGO_PKG_VERSION"));
        registry.add(IntGauge::with_opts(version)).set(1);
        registry
    }

    pub(super) fn add<C: Collector + Clone + 'static>(&self, metric: prometheus::Result<C>) -> C {
        let metric = metric.expect("a valid metric name");
        self.0.register(Box::new(metric.clone())).expect("a unique metric name");
        metric
    }

    /// Registers a counter.
    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.add(IntCounter::new(name, help))
    }

    /// Registers a gauge.
    pub fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.add(IntGauge::new(name, help))
    }

    /// Registers a counter with one label, and returns the series of each of its `values`.
    pub fn counters(
        &self,
        name: &str,
        label: &str,
        values: &[&str],
        help: &str,
    ) -> Vec<IntCounter> {
        let family = self.add(IntCounterVec::new(Opts::new(name, help), &[label]));
        values.iter().map(|value| family.with_label_values(&[value])).collect()
    }

    /// Registers a counter with several labels. Its caller keeps their values to a fixed set.
    pub fn counter_family(&self, name: &str, labels: &[&str], help: &str) -> IntCounterVec {
        self.add(IntCounterVec::new(Opts::new(name, help), labels))
    }

    /// All metrics, in Prometheus's text format.
    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.0.gather()).unwrap_or_default()
    }
}
