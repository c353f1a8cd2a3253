//! The Prometheus metrics. Every series exists from the start, and none names a leg or a conference.

mod cluster;
mod links;
mod mixers;

use std::time::Duration;

use prometheus::core::Collector;
use prometheus::local::{LocalHistogram, LocalIntCounter};
use prometheus::process_collector::ProcessCollector;
use prometheus::{
    Counter, CounterVec, Gauge, GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter,
    IntCounterVec, IntGauge, Opts, Registry, TextEncoder,
};
use trestle_conference::{DropReason, Exit, Fact, FeedbackKind, NoPicture, Repair, Switch};

use crate::webhooks::Delivery;
pub(crate) use cluster::ClusterMetrics;
use links::{Links, LocalLinks};
pub(crate) use mixers::MixerMetrics;
use mixers::Mixers;

trestle_conference::labels! {
    /// What a datagram holds.
    Traffic {
        Rtp = "rtp",
        Rtcp = "rtcp",
        /// STUN and DTLS.
        Control = "control",
    }
}

impl Traffic {
    #[inline]
    pub(crate) fn of_media(datagram: &[u8]) -> Self {
        if trestle_wire::rtp::is_rtcp(datagram) { Self::Rtcp } else { Self::Rtp }
    }
}

const FORWARDING_BUCKETS: [f64; 11] =
    [0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1];
const SWITCH_BUCKETS: [f64; 9] = [0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0];

pub(crate) struct Metrics {
    registry: Registry,
    pub(crate) conferences: IntGauge,
    pub(crate) legs: IntGauge,
    pub(crate) legs_joined: IntCounter,
    /// Indexed by [`Exit`].
    pub(crate) legs_left: Vec<IntCounter>,
    pub(crate) free_ports: IntGauge,
    pub(crate) joins_refused: IntCounter,
    pub(crate) handshakes: IntGauge,
    pub(crate) draining: IntGauge,
    pub(crate) store_errors: IntCounter,
    pub(crate) conference_failures: IntCounter,
    /// Indexed by [`Delivery`].
    pub(crate) webhooks: Vec<IntCounter>,
    pub(crate) cluster: ClusterMetrics,
    counters: Counters<IntCounter>,
    switch_delay: Vec<Histogram>,
    forwarding_delay: Histogram,
    links: Links,
    mixers: Mixers,
    worker_busy: CounterVec,
    worker_load: GaugeVec,
    worker_shedding: GaugeVec,
}

/// The counters of the media path. Each list is indexed by the enum of its label.
struct Counters<C> {
    packets_received: Vec<C>,
    bytes_received: Vec<C>,
    packets_sent: Vec<C>,
    bytes_sent: Vec<C>,
    dropped: Vec<C>,
    feedback_received: Vec<C>,
    feedback_sent: Vec<C>,
    feedback_suppressed: Vec<C>,
    switches: Vec<C>,
    repair: Vec<C>,
    withheld: C,
    resent: C,
    oversize: C,
    send_calls: C,
}

impl<C> Counters<C> {
    fn map<D>(&self, each: impl Fn(&C) -> D) -> Counters<D> {
        let all = |list: &[C]| list.iter().map(&each).collect();
        Counters {
            packets_received: all(&self.packets_received),
            bytes_received: all(&self.bytes_received),
            packets_sent: all(&self.packets_sent),
            bytes_sent: all(&self.bytes_sent),
            dropped: all(&self.dropped),
            feedback_received: all(&self.feedback_received),
            feedback_sent: all(&self.feedback_sent),
            feedback_suppressed: all(&self.feedback_suppressed),
            switches: all(&self.switches),
            repair: all(&self.repair),
            withheld: each(&self.withheld),
            resent: each(&self.resent),
            oversize: each(&self.oversize),
            send_calls: each(&self.send_calls),
        }
    }
}

/// Registers metrics whose names and labels are constants, and so cannot be refused.
struct Builder(Registry);

impl Builder {
    fn add<C: Collector + Clone + 'static>(&self, metric: prometheus::Result<C>) -> C {
        let metric = metric.expect("a valid metric name");
        self.0.register(Box::new(metric.clone())).expect("a unique metric name");
        metric
    }

    fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.add(IntCounter::new(name, help))
    }

    fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.add(IntGauge::new(name, help))
    }

    fn counters(
        &self,
        name: &str,
        (label, values): (&str, &[&str]),
        help: &str,
    ) -> Vec<IntCounter> {
        let family = self.add(IntCounterVec::new(Opts::new(name, help), &[label]));
        values.iter().map(|value| family.with_label_values(&[value])).collect()
    }
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let b =
            Builder(Registry::new_custom(Some("trestle".into()), None).expect("a valid prefix"));
        b.0.register(Box::new(ProcessCollector::for_self())).expect("unique metric names");
        let version = Opts::new("build_info", "Always 1, with the version as a label.");
        b.add(IntGauge::with_opts(version.const_label("version", env!("CARGO_PKG_VERSION"))))
            .set(1);
        let (traffic, feedback) = (("type", Traffic::LABELS), ("type", FeedbackKind::LABELS));
        let counters = Counters {
            packets_received: b.counters("packets_received_total", traffic, "Datagrams received."),
            bytes_received: b.counters("bytes_received_total", traffic, "UDP payload received."),
            packets_sent: b.counters("packets_sent_total", traffic, "Datagrams sent."),
            bytes_sent: b.counters("bytes_sent_total", traffic, "UDP payload sent."),
            dropped: b.counters(
                "packets_dropped_total",
                ("reason", DropReason::LABELS),
                "Packets thrown away.",
            ),
            feedback_received: b.counters(
                "feedback_received_total",
                feedback,
                "Feedback from legs.",
            ),
            feedback_sent: b.counters("feedback_sent_total", feedback, "Feedback from the bridge."),
            feedback_suppressed: b.counters(
                "feedback_suppressed_total",
                feedback,
                "Feedback from legs that led to nothing new.",
            ),
            switches: b.counters(
                "switches_total",
                ("type", Switch::LABELS),
                "Changes in what a slot carries.",
            ),
            repair: b.counters(
                "repair_packets_total",
                ("type", Repair::LABELS),
                "Parity, probes, and resends that would have been late.",
            ),
            withheld: b.counter("packets_withheld_total", "Packets kept from a slot by thinning."),
            resent: b.counter("packets_resent_total", "Packets sent again for a NACK."),
            oversize: b.counter("packets_oversize_total", "Packets sent that outgrew the MTU."),
            send_calls: b.counter("send_calls_total", "System calls that sent media."),
        };
        let histogram = |name: &str, buckets: &[f64], help: &str| {
            HistogramOpts::new(name, help).buckets(buckets.to_vec())
        };
        let switch_delay = histogram(
            "switch_delay_seconds",
            &SWITCH_BUCKETS,
            "From deciding on a switch to its first frame.",
        );
        let switch_delay = b.add(HistogramVec::new(switch_delay, &["type"]));
        let forwarding_delay = histogram(
            "forwarding_delay_seconds",
            &FORWARDING_BUCKETS,
            "From reading the first packet of a train to having sent the train.",
        );
        let busy =
            Opts::new("worker_busy_seconds_total", "Time that a media worker was not waiting.");
        let load = Opts::new("worker_load", "The share of the last second that a worker was busy.");
        let shedding = Opts::new(
            "worker_shedding",
            "How far an overloaded worker has cut video down, from 0 to 1.",
        );
        Self {
            conferences: b.gauge("conferences", "Conferences that exist."),
            legs: b.gauge("legs", "Legs that exist."),
            legs_joined: b.counter("legs_joined_total", "Legs that were added."),
            legs_left: b.counters("legs_left_total", ("reason", Exit::LABELS), "Legs that ended."),
            free_ports: b.gauge("rtp_port_pairs_free", "Port pairs left for plain RTP m-lines."),
            joins_refused: b.counter("joins_refused_total", "Legs that were refused with 503."),
            handshakes: b.gauge("handshakes", "WebRTC legs that have yet to connect."),
            draining: b.gauge("draining", "1 while the bridge is being taken out of service."),
            store_errors: b.counter("store_errors_total", "Writes to the store that failed."),
            conference_failures: b.counter(
                "conference_failures_total",
                "Conferences that a fault of the bridge's ended.",
            ),
            webhooks: b.counters(
                "webhook_deliveries_total",
                ("result", Delivery::LABELS),
                "Events posted, tried again or given up.",
            ),
            counters,
            switch_delay: Switch::LABELS
                .iter()
                .map(|v| switch_delay.with_label_values(&[v]))
                .collect(),
            forwarding_delay: b.add(Histogram::with_opts(forwarding_delay)),
            cluster: ClusterMetrics::new(&b),
            links: Links::new(&b),
            mixers: Mixers::new(&b),
            worker_busy: b.add(CounterVec::new(busy, &["worker"])),
            worker_load: b.add(GaugeVec::new(load, &["worker"])),
            worker_shedding: b.add(GaugeVec::new(shedding, &["worker"])),
            registry: b.0,
        }
    }

    pub(crate) fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }

    /// The mean of so many workers'.
    pub(crate) fn load(&self, workers: usize) -> f64 {
        (0..workers)
            .map(|index| self.worker_load.with_label_values(&[index.to_string()]).get())
            .sum::<f64>()
            / workers as f64
    }

    pub(crate) fn for_mixer(&self, index: usize) -> MixerMetrics {
        self.mixers.for_worker(index)
    }

    pub(crate) fn for_worker(&self, index: usize) -> Tally {
        let label = [index.to_string()];
        Tally {
            counters: self.counters.map(IntCounter::local),
            switch_delay: self.switch_delay.iter().map(Histogram::local).collect(),
            forwarding_delay: self.forwarding_delay.local(),
            links: self.links.local(),
            busy: self.worker_busy.with_label_values(&label),
            load: self.worker_load.with_label_values(&label),
            shedding: self.worker_shedding.with_label_values(&label),
        }
    }
}

/// One worker's counts, in plain integers until they are published.
pub(crate) struct Tally {
    counters: Counters<LocalIntCounter>,
    switch_delay: Vec<LocalHistogram>,
    forwarding_delay: LocalHistogram,
    links: LocalLinks,
    pub(crate) busy: Counter,
    pub(crate) load: Gauge,
    pub(crate) shedding: Gauge,
}

impl Tally {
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

    pub(crate) fn flushed(&self, calls: u64, failed: u64) {
        self.counters.send_calls.inc_by(calls);
        self.counters.dropped[DropReason::SendFailed as usize].inc_by(failed);
    }

    #[inline]
    pub(crate) fn forwarded_after(&self, delay: Duration) {
        self.forwarding_delay.observe(delay.as_secs_f64());
    }

    #[inline]
    pub(crate) fn record(&self, fact: Fact) {
        let counters = &self.counters;
        match fact {
            Fact::Dropped(reason) => counters.dropped[reason as usize].inc(),
            Fact::Withheld => counters.withheld.inc(),
            Fact::Resent => counters.resent.inc(),
            Fact::Oversize => counters.oversize.inc(),
            Fact::Received(kind) => counters.feedback_received[kind as usize].inc(),
            Fact::Sent(kind) => counters.feedback_sent[kind as usize].inc(),
            Fact::Suppressed(kind) => counters.feedback_suppressed[kind as usize].inc(),
            Fact::Repair(kind) => counters.repair[kind as usize].inc(),
            Fact::Link(sample) => self.links.record(sample),
            Fact::Switched(switch, delay) => {
                counters.switches[switch as usize].inc();
                self.switch_delay[switch as usize].observe(delay.as_secs_f64());
            }
        }
    }

    pub(crate) fn no_picture(&self, reason: NoPicture, span: Duration) {
        self.links.record_no_picture(reason, span);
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
