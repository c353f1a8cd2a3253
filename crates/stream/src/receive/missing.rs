//! The packets that a stream still lacks, and when to ask for them (RFC 4585 section 6.2.1).

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

/// A packet that was only overtaken comes within this time.
const REORDER_GRACE: Duration = Duration::from_millis(5);

/// On a fast link, a sender's own pacing delays a retransmission by about this much.
const MIN_ASK_GAP: Duration = Duration::from_millis(30);

/// At 10% loss each way, all of these fail for fewer than one packet in 100,000.
const MAX_ASKS: u8 = 8;

/// After this a retransmission is too late for any receiver's buffer.
const PATIENCE: Duration = Duration::from_secs(1);

/// Where there is no asking, only reordering can still bring a packet.
const PATIENCE_WITHOUT_NACK: Duration = Duration::from_millis(100);

/// Keeps one NACK within one datagram even if no two numbers share an entry.
const MAX_PER_NACK: usize = 200;

/// Past this, the oldest are given up at once.
const MAX_MISSING: usize = 1024;

#[derive(Debug)]
struct Lost {
    number: u64,
    noticed: Instant,
    next_ask: Option<Instant>,
    asks: u8,
}

/// In rising order of number.
#[derive(Debug, Default)]
pub(super) struct Missing(VecDeque<Lost>);

impl Missing {
    pub(super) fn notice(&mut self, numbers: Range<u64>, now: Instant) {
        let next_ask = Some(now + REORDER_GRACE);
        self.0.extend(numbers.map(|number| Lost { number, noticed: now, next_ask, asks: 0 }));
        self.0.drain(..self.0.len().saturating_sub(MAX_MISSING));
    }

    pub(super) fn found(&mut self, number: u64) {
        if let Ok(index) = self.0.binary_search_by_key(&number, |lost| lost.number) {
            self.0.remove(index);
        }
    }

    pub(super) fn has(&self, sequence_number: u16) -> bool {
        self.0.iter().any(|lost| lost.number as u16 == sequence_number)
    }

    pub(super) fn has_any_from(&self, number: u64) -> bool {
        self.0.back().is_some_and(|lost| lost.number >= number)
    }

    pub(super) fn due(&self) -> Option<Instant> {
        self.0.iter().filter_map(|lost| lost.next_ask).min()
    }

    /// The sequence numbers to ask for now.
    pub(super) fn ask(&mut self, rtt: Duration, now: Instant) -> Vec<u16> {
        let again = now + rtt.mul_f32(1.25).max(MIN_ASK_GAP);
        let due = self.0.iter_mut().filter(|lost| lost.next_ask.is_some_and(|at| at <= now));
        let ask = |lost: &mut Lost| {
            lost.asks += 1;
            lost.next_ask = (lost.asks < MAX_ASKS).then_some(again);
            lost.number as u16
        };
        due.take(MAX_PER_NACK).map(ask).collect()
    }

    /// Takes a number that is no longer worth waiting for.
    pub(super) fn give_up(&mut self, can_ask: bool, now: Instant) -> Option<u64> {
        let patience = if can_ask { PATIENCE } else { PATIENCE_WITHOUT_NACK };
        self.0.front().filter(|lost| now >= lost.noticed + patience)?;
        self.0.pop_front().map(|lost| lost.number)
    }
}
