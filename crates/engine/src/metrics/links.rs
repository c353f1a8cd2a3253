//! The quality of the network paths to the legs. Each leg that reports adds a sample about once a second.

use std::time::Duration;

use prometheus::local::{LocalCounter, LocalHistogram};
use prometheus::{Counter, CounterVec, Histogram, HistogramOpts, Opts};
use trestle_conference::NoPicture;
use trestle_conference::view::{Limit, LinkSample};

use super::registry::Registry;

/// From 50 kbit/s to 10 Mbit/s, in bytes as Prometheus would have it.
const RATE_BUCKETS: [f64; 8] =
    [6250.0, 18_750.0, 37_500.0, 75_000.0, 150_000.0, 312_500.0, 625_000.0, 1_250_000.0];
const LOSS_BUCKETS: [f64; 7] = [0.001, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2];
const RTT_BUCKETS: [f64; 7] = [0.01, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8];
const JITTER_BUCKETS: [f64; 6] = [0.002, 0.005, 0.01, 0.02, 0.05, 0.1];

pub(super) struct LinkMetrics {
    /// Estimate, loss, round trip and jitter.
    histograms: [Histogram; 4],
    /// Indexed by [`Limit`], with one more for none.
    seconds: Vec<Counter>,
    /// Indexed by [`NoPicture`].
    no_picture: Vec<Counter>,
}

pub(super) struct LocalLinkMetrics {
    histograms: [LocalHistogram; 4],
    seconds: Vec<LocalCounter>,
    no_picture: Vec<LocalCounter>,
}

impl LinkMetrics {
    pub(super) fn new(registry: &Registry) -> Self {
        let histogram = |name: &str, buckets: &[f64], help: &str| {
            registry
                .add(Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets.to_vec())))
        };
        let seconds = Opts::new(
            "leg_seconds_total",
            "Time spent by legs that report, by what limits their rate.",
        );
        let seconds = registry.add(CounterVec::new(seconds, &["limited_by"]));
        let no_picture = Opts::new(
            "no_picture_seconds_total",
            "Time in which a slot had no picture of a live source, by the reason.",
        );
        let no_picture = registry.add(CounterVec::new(no_picture, &["reason"]));
        Self {
            histograms: [
                histogram(
                    "leg_estimate_bytes_per_second",
                    &RATE_BUCKETS,
                    "The rate that a leg may be sent.",
                ),
                histogram(
                    "leg_loss_ratio",
                    &LOSS_BUCKETS,
                    "The loss on the way to a leg, before repair.",
                ),
                histogram("leg_rtt_seconds", &RTT_BUCKETS, "The round trip to a leg."),
                histogram("leg_jitter_seconds", &JITTER_BUCKETS, "The jitter that a leg reports."),
            ],
            seconds: Limit::LABELS
                .iter()
                .chain(&["nothing"])
                .map(|label| seconds.with_label_values(&[label]))
                .collect(),
            no_picture: NoPicture::LABELS
                .iter()
                .map(|label| no_picture.with_label_values(&[label]))
                .collect(),
        }
    }

    pub(super) fn local(&self) -> LocalLinkMetrics {
        LocalLinkMetrics {
            histograms: self.histograms.each_ref().map(Histogram::local),
            seconds: self.seconds.iter().map(Counter::local).collect(),
            no_picture: self.no_picture.iter().map(Counter::local).collect(),
        }
    }
}

impl LocalLinkMetrics {
    pub(super) fn record(&self, sample: LinkSample) {
        let [rtt, jitter] =
            [sample.rtt, sample.jitter].map(|span| span.map(|span| span.as_secs_f64()));
        let values =
            [Some(sample.estimate.0 as f64 / 8.0), Some(f64::from(sample.loss) / 1e6), rtt, jitter];
        for (histogram, value) in self.histograms.iter().zip(values) {
            value.inspect(|value| histogram.observe(*value));
        }
        let limit = sample.limited_by.map_or(Limit::LABELS.len(), |limit| limit as usize);
        self.seconds[limit].inc_by(sample.span.as_secs_f64());
    }

    pub(super) fn record_no_picture(&self, reason: NoPicture, span: Duration) {
        self.no_picture[reason as usize].inc_by(span.as_secs_f64());
    }

    pub(super) fn publish(&self) {
        self.histograms.iter().for_each(LocalHistogram::flush);
        self.seconds.iter().chain(&self.no_picture).for_each(LocalCounter::flush);
    }
}
