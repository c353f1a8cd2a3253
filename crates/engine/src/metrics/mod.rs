//! The Prometheus metrics of the media path. No label names a leg or a conference.

mod counters;
mod links;
mod mixers;
mod process;
mod registry;

use std::time::Duration;

use prometheus::local::{LocalHistogram, LocalIntCounter};
use prometheus::{
    Counter, CounterVec, Gauge, GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter,
    IntGauge, Opts,
};
use trestle_conference::{DropReason, Metric, NoPicture, Pressure, Switch};
use trestle_transport::Refused;

pub(crate) use counters::Traffic;
pub(crate) use mixers::MixerMetrics;
pub use registry::Registry;

use crate::socket::Flushed;
use counters::Counters;
use links::{LinkMetrics, LocalLinkMetrics};
use mixers::Mixers;

const FORWARDING_BUCKETS: [f64; 11] =
    [0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1];
const SWITCH_BUCKETS: [f64; 9] = [0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0];

/// The series that all workers add to.
pub(crate) struct EngineMetrics {
    counters: Counters<IntCounter>,
    /// Indexed by [`Switch`].
    switch_delay: Vec<Histogram>,
    forwarding_delay: Histogram,
    handshakes: IntGauge,
    links: LinkMetrics,
    mixers: Mixers,
    busy: CounterVec,
    load: GaugeVec,
    shedding: GaugeVec,
}

impl EngineMetrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        let switch_delay = HistogramOpts::new(
            "switch_delay_seconds",
            "From deciding on a switch to its first frame.",
        );
        let switch_delay =
            registry.add(HistogramVec::new(switch_delay.buckets(SWITCH_BUCKETS.into()), &["type"]));
        let forwarding_delay = HistogramOpts::new(
            "forwarding_delay_seconds",
            "From reading the first packet of a train to having sent the train.",
        );
        let forwarding_delay = forwarding_delay.buckets(FORWARDING_BUCKETS.into());
        let busy =
            Opts::new("worker_busy_seconds_total", "Time that a media worker was not waiting.");
        let load = Opts::new("worker_load", "The share of the last second that a worker was busy.");
        let shedding = Opts::new(
            "worker_shedding",
            "How far an overloaded worker has cut video down, from 0 to 1.",
        );
        Self {
            counters: Counters::new(registry),
            switch_delay: Switch::LABELS
                .iter()
                .map(|label| switch_delay.with_label_values(&[label]))
                .collect(),
            forwarding_delay: registry.add(Histogram::with_opts(forwarding_delay)),
            handshakes: registry.gauge("handshakes", "WebRTC legs that have yet to connect."),
            links: LinkMetrics::new(registry),
            mixers: Mixers::new(registry),
            busy: registry.add(CounterVec::new(busy, &["worker"])),
            load: registry.add(GaugeVec::new(load, &["worker"])),
            shedding: registry.add(GaugeVec::new(shedding, &["worker"])),
        }
    }

    pub(crate) fn handshakes(&self) -> &IntGauge {
        &self.handshakes
    }

    pub(crate) fn load(&self, worker: usize) -> f64 {
        self.load.with_label_values(&[worker.to_string()]).get()
    }

    pub(crate) fn for_mixer(&self, worker: usize) -> MixerMetrics {
        self.mixers.for_worker(worker)
    }

    pub(crate) fn for_worker(&self, worker: usize) -> WorkerMetrics {
        let label = [worker.to_string()];
        WorkerMetrics {
            counters: self.counters.map(IntCounter::local),
            switch_delay: self.switch_delay.iter().map(Histogram::local).collect(),
            forwarding_delay: self.forwarding_delay.local(),
            links: self.links.local(),
            busy: self.busy.with_label_values(&label),
            load: self.load.with_label_values(&label),
            shedding: self.shedding.with_label_values(&label),
        }
    }
}

/// One worker's counts. They are plain integers, not atomics, until they are published.
pub(crate) struct WorkerMetrics {
    counters: Counters<LocalIntCounter>,
    switch_delay: Vec<LocalHistogram>,
    forwarding_delay: LocalHistogram,
    links: LocalLinkMetrics,
    busy: Counter,
    load: Gauge,
    shedding: Gauge,
}

impl WorkerMetrics {
    #[inline]
    pub(crate) fn received(&self, traffic: Traffic, bytes: usize) {
        self.counters.packets_received[traffic as usize].inc();
        self.counters.bytes_received[traffic as usize].inc_by(bytes as u64);
    }

    #[inline]
    pub(crate) fn sent(&self, traffic: Traffic, bytes: usize) {
        self.counters.packets_sent[traffic as usize].inc();
        self.counters.bytes_sent[traffic as usize].inc_by(bytes as u64);
    }

    #[inline]
    pub(crate) fn dropped(&self, reason: DropReason) {
        self.counters.dropped[reason as usize].inc();
    }

    pub(crate) fn refused(&self, why: Refused) {
        self.dropped(match why {
            Refused::WrongAddress => DropReason::WrongAddress,
            Refused::Malformed => DropReason::Malformed,
            Refused::Unauthenticated => DropReason::Unauthenticated,
            Refused::Replayed => DropReason::Replayed,
        });
    }

    pub(crate) fn flushed(&self, flushed: Flushed) {
        self.counters.send_calls.inc_by(flushed.calls);
        self.counters.dropped[DropReason::SendFailed as usize].inc_by(flushed.failed);
    }

    #[inline]
    pub(crate) fn forwarded_after(&self, delay: Duration) {
        self.forwarding_delay.observe(delay.as_secs_f64());
    }

    #[inline]
    pub(crate) fn record(&self, metric: Metric) {
        let counters = &self.counters;
        match metric {
            Metric::Dropped(reason) => self.dropped(reason),
            Metric::Withheld => counters.withheld.inc(),
            Metric::Resent => counters.resent.inc(),
            Metric::Oversize => counters.oversize.inc(),
            Metric::Received(kind) => counters.feedback_received[kind as usize].inc(),
            Metric::Sent(kind) => counters.feedback_sent[kind as usize].inc(),
            Metric::Suppressed(kind) => counters.feedback_suppressed[kind as usize].inc(),
            Metric::Repair(kind) => counters.repair[kind as usize].inc(),
            Metric::Link(sample) => self.links.record(sample),
            Metric::Switched(switch, delay) => {
                counters.switches[switch as usize].inc();
                self.switch_delay[switch as usize].observe(delay.as_secs_f64());
            }
        }
    }

    pub(crate) fn no_picture(&self, reason: NoPicture, span: Duration) {
        self.links.record_no_picture(reason, span);
    }

    pub(crate) fn was_busy(&self, busy: Duration, out_of: Duration) {
        self.busy.inc_by(busy.as_secs_f64());
        self.load.set(busy.div_duration_f64(out_of));
    }

    pub(crate) fn set_shedding(&self, pressure: Pressure) {
        self.shedding.set(pressure.share());
    }

    /// The packets dropped, and the RTP packets sent, since the counts were last published.
    pub(crate) fn dropped_and_sent(&self) -> (u64, u64) {
        let dropped = self.counters.dropped.iter().map(LocalIntCounter::get).sum();
        (dropped, self.counters.packets_sent[Traffic::Rtp as usize].get())
    }

    pub(crate) fn publish(&self) {
        self.counters.map(LocalIntCounter::flush);
        self.links.publish();
        self.switch_delay.iter().chain([&self.forwarding_delay]).for_each(LocalHistogram::flush);
    }
}
