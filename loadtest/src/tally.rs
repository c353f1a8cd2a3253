//! What the participants count. Tallies of threads and of seconds add up.

use std::collections::BTreeMap;
use std::time::Duration;

use trestle_wire::rtcp::Feedback;

/// 64 buckets for each doubling put a percentile within 1.6% of the truth.
const PRECISION_BITS: u32 = 6;

/// Durations, in microseconds.
#[derive(Debug, Clone, Default)]
pub(crate) struct Histogram(Vec<u64>);

impl Histogram {
    pub(crate) fn record(&mut self, value: Duration) {
        let micros = value.as_micros() as u64;
        let shift = (micros | 1).ilog2().saturating_sub(PRECISION_BITS);
        let bucket = ((u64::from(shift) << PRECISION_BITS) + (micros >> shift)) as usize;
        if bucket >= self.0.len() {
            self.0.resize(bucket + 1, 0);
        }
        self.0[bucket] += 1;
    }

    /// The upper edge of the bucket that holds this quantile, in milliseconds.
    pub(crate) fn millis(&self, quantile: f64) -> Option<f64> {
        let rank = (self.0.iter().sum::<u64>() as f64 * quantile).ceil().max(1.0) as u64;
        let mut seen = 0;
        let bucket = self.0.iter().position(|count| {
            seen += count;
            seen >= rank
        })?;
        let shift = (bucket >> PRECISION_BITS).saturating_sub(1);
        let edge = ((bucket - (shift << PRECISION_BITS) + 1) << shift) - 1;
        Some(edge as f64 / 1000.0)
    }

    fn add(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        self.0.iter_mut().zip(&other.0).for_each(|(own, other)| *own += other);
    }
}

/// Audio or video as it reached the tester's sockets, before any impairment.
#[derive(Debug, Clone, Default)]
pub(crate) struct Flow {
    /// By the sequence numbers.
    pub(crate) expected: u64,
    pub(crate) received: u64,
    pub(crate) frames: u64,
    /// Frames that were sent, and that the bridge chose not to forward.
    pub(crate) withheld: u64,
    pub(crate) delay: Histogram,
}

impl Flow {
    pub(crate) fn add(&mut self, other: &Self) {
        self.expected += other.expected;
        self.received += other.received;
        self.frames += other.frames;
        self.withheld += other.withheld;
        self.delay.add(&other.delay);
    }
}

/// Rare things, by name.
pub(crate) type Counts = BTreeMap<String, u64>;

pub(crate) fn count(counts: &mut Counts, name: &str, more: u64) {
    match counts.get_mut(name) {
        Some(count) => *count += more,
        None => drop(counts.insert(name.to_owned(), more)),
    }
}

pub(crate) fn feedback_name(message: &Feedback) -> &'static str {
    match message {
        Feedback::Nack { .. } => "nack",
        Feedback::Pli { .. } => "pli",
        Feedback::Fir(_) => "fir",
        Feedback::Lrr(_) => "lrr",
        Feedback::Tstr(_) => "tstr",
        Feedback::Tstn(_) => "tstn",
        Feedback::Tmmbr(_) => "tmmbr",
        Feedback::Tmmbn(_) => "tmmbn",
        Feedback::Transport(_) => "transport-cc",
        _ => "other",
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Tally {
    pub(crate) video: Flow,
    pub(crate) audio: Flow,
    pub(crate) bytes_received: u64,
    pub(crate) packets_sent: u64,
    pub(crate) resends_received: u64,
    /// Video packets that were still missing when their frame was given up.
    pub(crate) unrepaired: u64,
    /// Whole frames that lacked a reference after a loss.
    pub(crate) frozen: u64,
    pub(crate) decoded: u64,
    pub(crate) frames_by_layer: [u64; 4],
    pub(crate) frames_by_height: BTreeMap<u16, u64>,
    /// Streams that carried media, and streams that should have.
    pub(crate) streams_flowing: u64,
    pub(crate) streams_due: u64,
    pub(crate) faults: Counts,
    pub(crate) feedback_sent: Counts,
    pub(crate) feedback_received: Counts,
    pub(crate) joins: Joins,
    /// How long after its time each packet was sent.
    pub(crate) lateness: Histogram,
    /// The time that the busiest thread was at work.
    pub(crate) busy: Duration,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Joins {
    pub(crate) accepted: u64,
    pub(crate) refused: u64,
    /// Accepted, but the handshake failed or the bridge closed the connection.
    pub(crate) failed: u64,
    /// From the offer to the answer, and to the first frame that could be played.
    pub(crate) answer: Histogram,
    pub(crate) first_frame: Histogram,
    pub(crate) ciphers: Counts,
    /// What participants were sent on their streams of events.
    pub(crate) event_bytes: u64,
}

/// How often a rogue link tried a misdeed, and how often the bridge went along with it.
#[derive(Debug, Clone, Copy, Default, serde::Serialize)]
pub(crate) struct Attempts {
    pub(crate) tried: usize,
    pub(crate) accepted: usize,
}

fn add_counts(own: &mut Counts, other: &Counts) {
    other.iter().for_each(|(name, more)| count(own, name, *more));
}

impl Joins {
    pub(crate) fn add(&mut self, other: &Self) {
        self.accepted += other.accepted;
        self.refused += other.refused;
        self.failed += other.failed;
        self.event_bytes += other.event_bytes;
        self.answer.add(&other.answer);
        self.first_frame.add(&other.first_frame);
        add_counts(&mut self.ciphers, &other.ciphers);
    }
}

impl Tally {
    /// Adds what another thread counted at the same time.
    pub(crate) fn add_thread(&mut self, other: &Self) {
        let busiest = self.busy.max(other.busy);
        self.add(other);
        self.busy = busiest;
    }

    /// Adds what was counted at another time.
    pub(crate) fn add(&mut self, other: &Self) {
        self.video.add(&other.video);
        self.audio.add(&other.audio);
        self.bytes_received += other.bytes_received;
        self.packets_sent += other.packets_sent;
        self.resends_received += other.resends_received;
        self.unrepaired += other.unrepaired;
        self.frozen += other.frozen;
        self.decoded += other.decoded;
        for (own, more) in self.frames_by_layer.iter_mut().zip(other.frames_by_layer) {
            *own += more;
        }
        for (height, more) in &other.frames_by_height {
            *self.frames_by_height.entry(*height).or_default() += more;
        }
        self.streams_flowing += other.streams_flowing;
        self.streams_due += other.streams_due;
        add_counts(&mut self.faults, &other.faults);
        add_counts(&mut self.feedback_sent, &other.feedback_sent);
        add_counts(&mut self.feedback_received, &other.feedback_received);
        self.joins.add(&other.joins);
        self.lateness.add(&other.lateness);
        self.busy += other.busy;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_never_understated_and_close() {
        let mut histogram = Histogram::default();
        assert_eq!(histogram.millis(0.5), None);
        (1..=100_000).for_each(|micros| histogram.record(Duration::from_micros(micros)));
        for (quantile, exact) in [(0.0005, 0.05), (0.5, 50.0), (0.99, 99.0), (1.0, 100.0)] {
            let found = histogram.millis(quantile).unwrap();
            assert!((exact..exact * 1.016).contains(&found), "{found} for {exact}");
        }
    }
}
