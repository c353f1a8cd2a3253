//! Spreads video out on a link that has shown a limit.
//!
//! It holds no packets. A stream that must wait just stays behind in its packet cache, so what is still
//! unsent when the estimate falls is thinned as well. Audio never waits, but is paid for.

use std::time::{Duration, Instant};

use trestle_wire::Gross;

/// What the link carries in this time leaves at once. On a fast one that is a whole frame, as one train.
const BURST: Duration = Duration::from_millis(20);

/// A packet that has waited this long goes regardless, well before the cache forgets it.
pub(crate) const LONGEST_WAIT: Duration = Duration::from_millis(700);

#[derive(Debug)]
pub(crate) struct Pacer {
    /// `None` while nothing is paced.
    nanos_per_byte: Option<u64>,
    /// When all that has been sent is paid for.
    paid: Instant,
    /// Some stream has had to stay behind.
    holding: bool,
    /// When a stream that keeps a pace of its own goes on.
    wake: Option<Instant>,
}

impl Pacer {
    pub(crate) fn new(now: Instant) -> Self {
        Self { nanos_per_byte: None, paid: now, holding: false, wake: None }
    }

    pub(crate) fn set_rate(&mut self, rate: Option<Gross>, now: Instant) {
        self.nanos_per_byte = rate.map(|rate| 8_000_000_000 / rate.0.max(8000));
        if rate.is_none() {
            self.paid = now;
        }
    }

    pub(crate) fn is_on(&self) -> bool {
        self.nanos_per_byte.is_some()
    }

    #[inline]
    pub(crate) fn charge(&mut self, bytes: u32, now: Instant) {
        if let Some(nanos) = self.nanos_per_byte {
            let cost = Duration::from_nanos(nanos * u64::from(bytes));
            self.paid = (self.paid.max(now) + cost).min(now + LONGEST_WAIT);
        }
    }

    /// Lets no video go for a while, so that a queue on the path can drain.
    pub(crate) fn pause(&mut self, span: Duration, now: Instant) {
        self.paid = self.paid.max(now + span);
    }

    /// How long video would now have to wait.
    pub(crate) fn backlog(&self, now: Instant) -> Duration {
        self.paid.saturating_duration_since(now)
    }

    /// Whether a video packet that came in at `arrived` has to wait.
    #[inline]
    pub(crate) fn holds(&mut self, arrived: Instant, now: Instant) -> bool {
        let holds = self.is_on() && self.paid > now + BURST && now < arrived + LONGEST_WAIT;
        self.holding |= holds;
        holds
    }

    /// The streams that stayed behind are about to try again.
    pub(crate) fn release(&mut self) {
        (self.holding, self.wake) = (false, None);
    }

    pub(crate) fn wake_at(&mut self, at: Instant) {
        self.wake = Some(self.wake.map_or(at, |other| other.min(at)));
    }

    /// When streams that stayed behind can go on.
    pub(crate) fn due(&self, now: Instant) -> Option<Instant> {
        self.holding.then(|| self.paid.min(now + BURST * 2)).into_iter().chain(self.wake).min()
    }
}
