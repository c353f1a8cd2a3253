//! The figures of a stretch of time, as JSON has them.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use crate::server::Usage;
use crate::tally::{Counts, Flow, Histogram, Tally};

/// What was counted in a stretch of time.
#[derive(Default)]
pub(crate) struct Span {
    pub(crate) length: Duration,
    pub(crate) tally: Tally,
    /// The most at any sample.
    pub(crate) legs: usize,
    /// The CPU used within it, and the most memory.
    pub(crate) usage: Usage,
}

impl Span {
    pub(crate) fn add(&mut self, other: &Self) {
        self.length += other.length;
        self.tally.add(&other.tally);
        self.legs = self.legs.max(other.legs);
        self.usage.cpu_seconds += other.usage.cpu_seconds;
        self.usage.resident_bytes = self.usage.resident_bytes.max(other.usage.resident_bytes);
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Phase {
    Joining,
    WarmingUp,
    Measuring,
}

#[derive(Serialize)]
pub(crate) struct Second {
    pub(crate) at_seconds: f64,
    pub(crate) phase: Phase,
    #[serde(flatten)]
    pub(crate) figures: Figures,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Percentiles {
    pub(crate) p50: Option<f64>,
    pub(crate) p99: Option<f64>,
    pub(crate) max: Option<f64>,
}

impl From<&Histogram> for Percentiles {
    fn from(all: &Histogram) -> Self {
        Self { p50: all.millis(0.5), p99: all.millis(0.99), max: all.millis(1.0) }
    }
}

pub(crate) fn percent(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| 100.0 * part as f64 / whole as f64)
}

#[derive(Serialize)]
pub(crate) struct FlowFigures {
    pub(crate) packets: u64,
    pub(crate) loss_percent: Option<f64>,
    pub(crate) withheld_percent: Option<f64>,
    pub(crate) delay_ms: Percentiles,
}

impl From<&Flow> for FlowFigures {
    fn from(flow: &Flow) -> Self {
        Self {
            packets: flow.received,
            loss_percent: percent(flow.expected.saturating_sub(flow.received), flow.expected),
            withheld_percent: percent(flow.withheld, flow.withheld + flow.frames),
            delay_ms: (&flow.delay).into(),
        }
    }
}

#[derive(Serialize)]
pub(crate) struct Figures {
    pub(crate) seconds: f64,
    pub(crate) legs: usize,
    pub(crate) sent_per_second: f64,
    pub(crate) delivered_per_second: f64,
    pub(crate) delivered_bitrate: f64,
    /// Audio and video together, and each alone.
    pub(crate) media: FlowFigures,
    pub(crate) video: FlowFigures,
    pub(crate) audio: FlowFigures,
    pub(crate) silent_percent: Option<f64>,
    pub(crate) frames_by_layer: [u64; 4],
    pub(crate) frames_by_height: BTreeMap<u16, u64>,
    pub(crate) frames_frozen: u64,
    pub(crate) frames_decoded: u64,
    pub(crate) resends_received: u64,
    pub(crate) packets_unrepaired: u64,
    pub(crate) faults: Counts,
    pub(crate) feedback_sent: Counts,
    pub(crate) feedback_received: Counts,
    pub(crate) joins_accepted: u64,
    pub(crate) joins_refused: u64,
    pub(crate) connections_failed: u64,
    /// What participants were sent on their streams of events.
    pub(crate) event_bytes: u64,
    pub(crate) answer_ms: Percentiles,
    pub(crate) first_frame_ms: Percentiles,
    pub(crate) ciphers: Counts,
    /// Of one core.
    pub(crate) bridge_cpu_percent: f64,
    pub(crate) bridge_micros_per_packet: Option<f64>,
    pub(crate) bridge_resident_bytes: f64,
    pub(crate) tester_busy_percent: f64,
    pub(crate) tester_lateness_ms: Percentiles,
}

impl Figures {
    pub(crate) fn new(Span { length, tally, legs, usage }: &Span) -> Self {
        let seconds = length.as_secs_f64();
        let rate = |amount: f64| if seconds > 0.0 { amount / seconds } else { 0.0 };
        let mut media = tally.video.clone();
        media.add(&tally.audio);
        let delivered = media.received as f64;
        Self {
            seconds,
            legs: *legs,
            sent_per_second: rate(tally.packets_sent as f64),
            delivered_per_second: rate(delivered),
            delivered_bitrate: rate(8.0 * tally.bytes_received as f64),
            media: (&media).into(),
            video: (&tally.video).into(),
            audio: (&tally.audio).into(),
            silent_percent: percent(tally.streams_due - tally.streams_flowing, tally.streams_due),
            frames_by_layer: tally.frames_by_layer,
            frames_by_height: tally.frames_by_height.clone(),
            frames_frozen: tally.frozen,
            frames_decoded: tally.decoded,
            resends_received: tally.resends_received,
            packets_unrepaired: tally.unrepaired,
            faults: tally.faults.clone(),
            feedback_sent: tally.feedback_sent.clone(),
            feedback_received: tally.feedback_received.clone(),
            joins_accepted: tally.joins.accepted,
            joins_refused: tally.joins.refused,
            connections_failed: tally.joins.failed,
            event_bytes: tally.joins.event_bytes,
            answer_ms: (&tally.joins.answer).into(),
            first_frame_ms: (&tally.joins.first_frame).into(),
            ciphers: tally.joins.ciphers.clone(),
            bridge_cpu_percent: 100.0 * rate(usage.cpu_seconds),
            bridge_micros_per_packet: (delivered > 0.0)
                .then(|| 1e6 * usage.cpu_seconds / delivered),
            bridge_resident_bytes: usage.resident_bytes,
            tester_busy_percent: 100.0 * rate(tally.busy.as_secs_f64()),
            tester_lateness_ms: (&tally.lateness).into(),
        }
    }
}
