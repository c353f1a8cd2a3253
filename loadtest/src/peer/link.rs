//! A bad network, inside the tester: random loss, then a bottleneck with a queue, then a delay.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::scenario::Link;

/// What a home router queues before it drops.
const MAX_QUEUE: Duration = Duration::from_millis(200);

/// IP, UDP and the SRTP tag.
const OVERHEAD: usize = 44;

pub(super) struct Impairment {
    link: Link,
    /// One for each way, so that neither's traffic changes the other's losses.
    downlink: fastrand::Rng,
    uplink: fastrand::Rng,
    /// When the bottleneck will have sent all that it holds.
    free_at: Instant,
    queue: VecDeque<(Instant, Vec<u8>)>,
}

impl Impairment {
    /// `None` for a perfect link.
    pub(super) fn new(link: Link, seed: u64, now: Instant) -> Option<Box<Self>> {
        (link != Link::default()).then(|| {
            let mut downlink = fastrand::Rng::with_seed(seed);
            let uplink = downlink.fork();
            Box::new(Self { link, downlink, uplink, free_at: now, queue: VecDeque::new() })
        })
    }

    pub(super) fn loses_upward(&mut self) -> bool {
        self.uplink.f64() * 100.0 < self.link.uplink_loss_percent
    }

    pub(super) fn push(&mut self, datagram: &[u8], now: Instant) {
        if self.downlink.f64() * 100.0 < self.link.loss_percent || self.free_at > now + MAX_QUEUE {
            return;
        }
        let bits = 8.0 * (datagram.len() + OVERHEAD) as f64;
        let sending = self.link.bitrate.map_or(0.0, |rate| bits / rate as f64);
        self.free_at = self.free_at.max(now) + Duration::from_secs_f64(sending);
        let arrival = self.free_at + Duration::from_millis(self.link.delay_ms.into());
        self.queue.push_back((arrival, datagram.to_vec()));
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.queue.front().map(|(arrival, _)| *arrival)
    }

    pub(super) fn pop(&mut self, now: Instant) -> Option<(Instant, Vec<u8>)> {
        self.deadline().filter(|at| *at <= now).and_then(|_| self.queue.pop_front())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of a second's 1000 packets of 1000 bytes come through.
    fn survivors(link: Link, seed: u64) -> usize {
        let start = Instant::now();
        let mut impairment = Impairment::new(link, seed, start).unwrap();
        (0..1000).for_each(|n| impairment.push(&[0; 956], start + Duration::from_millis(n)));
        impairment.queue.len()
    }

    #[test]
    fn loss_follows_the_seed() {
        let link = Link { loss_percent: 10.0, ..Link::default() };
        assert_eq!(survivors(link, 1), survivors(link, 1));
        assert!((860..940).contains(&survivors(link, 1)));
    }

    #[test]
    fn a_bottleneck_passes_its_rate_and_its_queue() {
        let link = Link { bitrate: Some(800_000), ..Link::default() };
        assert!((119..=121).contains(&survivors(link, 1)));
    }
}
