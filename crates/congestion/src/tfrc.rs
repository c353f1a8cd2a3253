//! The TCP-friendly rate (RFC 5348).

use std::time::Duration;

use trestle_wire::Gross;

use crate::estimate::Flow;

/// Of the loss intervals, newest first (section 5.4).
const WEIGHTS: [f64; 8] = [1.0, 1.0, 1.0, 1.0, 0.8, 0.6, 0.4, 0.2];

/// The segment of the TCP flow that is matched. A receiver's packets are smaller only where its frames
/// are, and that is no reason to give it less (RFC 4828 section 3).
const SEGMENT_BYTES: f64 = 1460.0;

/// The packets that a full queue drops in a row, since a frame comes to it in one piece.
const RUN: f64 = 2.0;

/// The least and the most that a second multiplies the rate by. Reports and streams answer in about that
/// time, not in a round trip, and with the RFC's doubling a receiver alone on its link swings tenfold.
const SLEW: [f64; 2] = [0.6, 1.15];

/// On a shorter path the equation allows any rate at any loss.
const LEAST_RTT: Duration = Duration::from_millis(10);

/// The throughput equation (section 3.1), with one packet for each acknowledgement and t_RTO = 4 R.
fn throughput(rtt: Duration, p: f64) -> Gross {
    let rtt = rtt.max(LEAST_RTT).as_secs_f64();
    let timeouts = 4.0 * rtt * 3.0 * (3.0 * p / 8.0).sqrt() * p * (1.0 + 32.0 * p * p);
    Gross::bps((8.0 * SEGMENT_BYTES / (rtt * (2.0 * p / 3.0).sqrt() + timeouts)) as u64)
}

/// The packets between loss events.
#[derive(Debug, Clone)]
pub(crate) struct Tfrc {
    /// The interval that is still open, and then the closed ones, of which there are `closed`.
    intervals: [f64; WEIGHTS.len() + 1],
    closed: usize,
}

impl Tfrc {
    /// With the one interval that would allow `rate` (section 6.3.1).
    pub(crate) fn starting_at(rate: Gross, flow: Flow) -> Self {
        let mut lengths = std::iter::successors(Some(1.0), |length| Some(length * 1.05)).take(400);
        let mut intervals = [0.0; WEIGHTS.len() + 1];
        intervals[1] = lengths.find(|n| throughput(flow.rtt, 1.0 / n) >= rate).unwrap_or(1e9);
        Self { intervals, closed: 1 }
    }

    /// Takes some packets, with so many loss events spread evenly among them.
    pub(crate) fn count(&mut self, packets: f64, events: u32) {
        let part = packets / f64::from(events.max(1));
        self.intervals[0] += part / 2.0;
        for event in 1..=events.min(WEIGHTS.len() as u32 + 1) {
            self.intervals.rotate_right(1);
            self.intervals[0] = if event == events { 0.0 } else { part };
            self.closed = WEIGHTS.len().min(self.closed + 1);
        }
        self.intervals[0] += part / 2.0;
    }

    /// Takes what a report says. It does not say which losses fell in one round trip and so were one
    /// event, so they are taken to come in short runs at random.
    pub(crate) fn count_report(&mut self, packets: f64, loss: f64, flow: Flow, span: Duration) {
        let trips = (span.as_secs_f64() / flow.rtt.max(LEAST_RTT).as_secs_f64())
            .clamp(1.0, packets.max(1.0));
        let events = trips * (1.0 - (1.0 - loss).powf(packets / trips / RUN));
        self.count(packets, if loss * packets < 0.5 { 0 } else { (events.round() as u32).max(1) });
    }

    /// The open interval counts only if it makes the rate lower (section 5.4).
    fn loss_event_rate(&self) -> f64 {
        let weights = &WEIGHTS[..self.closed];
        let total =
            |from: usize| weights.iter().zip(&self.intervals[from..]).map(|(w, n)| w * n).sum();
        weights.iter().sum::<f64>() / f64::max(total(0), total(1)).max(1.0)
    }

    /// The rate to follow `rate` after `span`.
    pub(crate) fn next_rate(&mut self, rate: Gross, flow: Flow, span: Duration) -> Gross {
        // A receiver whose video has stopped sends nothing to show that the loss has.
        if flow.paused {
            self.count(rate.0 as f64 * span.as_secs_f64() / 8.0 / SEGMENT_BYTES, 0);
        }
        let [least, most] =
            SLEW.map(|factor| rate.scaled(factor.powf(span.as_secs_f64().min(1.0))));
        throughput(flow.rtt, self.loss_event_rate().min(1.0)).clamp(least, most)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_equation_meets_the_square_root_law_at_low_loss_and_falls_below_it_at_high() {
        let share = |p: f64| {
            let simple = 8.0 * SEGMENT_BYTES / 0.1 * (3.0 / (2.0 * p)).sqrt();
            throughput(Duration::from_millis(100), p).0 as f64 / simple
        };
        assert!((0.999..=1.0).contains(&share(0.0001)));
        // The second term is 9 p (1 + 32 p²) times the first.
        assert!((share(0.1) - 1.0 / 2.188).abs() < 1e-4);
    }

    #[test]
    fn the_open_interval_counts_only_once_it_is_long() {
        let mut tfrc = Tfrc { intervals: [100.0; 9], closed: 8 };
        tfrc.intervals[0] = 10.0;
        assert!((tfrc.loss_event_rate() - 0.01).abs() < 1e-9);
        tfrc.count(690.0, 0);
        assert!((tfrc.loss_event_rate() - 0.005).abs() < 1e-9);
    }
}
