//! Transport-wide feedback (draft-holmer-rmcat-transport-wide-cc-extensions-01): tells a sender when each
//! of its packets arrived, which is what its bandwidth estimator runs on.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use trestle_wire::Ssrc;
use trestle_wire::rtcp::TransportFeedback;

/// As often as browsers report on a fast link. A sender's probes wait for it.
const INTERVAL: Duration = Duration::from_millis(50);

/// Packets that stay on record after their report, so that an overtaken one can be put right.
const REMEMBERED: usize = 64;

/// A number further than this from the record is a new count.
const MAX_JUMP: usize = 2048;

/// Keeps a message within one datagram even if every delta takes two bytes.
const MAX_PER_MESSAGE: usize = 400;

/// The arrivals of one RTP session that are yet to be reported.
#[derive(Debug)]
#[non_exhaustive]
pub struct ArrivalLog {
    epoch: Instant,
    /// The transport-wide number of `ticks[0]`.
    first: u16,
    /// When each packet came, since `epoch`.
    ticks: VecDeque<Option<u64>>,
    /// How many of those have been reported.
    reported: usize,
    media: Ssrc,
    messages: u8,
    due: Option<Instant>,
}

impl ArrivalLog {
    /// Its reference times count from `now`.
    pub fn new(now: Instant) -> Self {
        Self {
            epoch: now,
            first: 0,
            ticks: VecDeque::new(),
            reported: 0,
            media: Ssrc(0),
            messages: 0,
            due: None,
        }
    }

    /// Notes a packet. Returns whether that made a report due.
    #[inline]
    pub fn note(&mut self, number: u16, ssrc: Ssrc, now: Instant) -> bool {
        let mut index = usize::from(number.wrapping_sub(self.first));
        if self.ticks.is_empty() || index >= MAX_JUMP {
            if !self.ticks.is_empty() && usize::from(self.first.wrapping_sub(number)) < MAX_JUMP {
                return false;
            }
            (self.first, self.reported, index) = (number, 0, 0);
            self.ticks.clear();
        }
        self.ticks.resize(self.ticks.len().max(index + 1), None);
        if self.ticks[index].is_some() {
            return false;
        }
        self.ticks[index] =
            Some((now - self.epoch).as_micros() as u64 / u64::from(TransportFeedback::TICK_MICROS));
        self.reported = self.reported.min(index);
        // Probes come on SSRC 0, and a sender wants to be addressed by one of its streams.
        self.media = if ssrc == Ssrc(0) { self.media } else { ssrc };
        let newly_due = self.due.is_none();
        self.due.get_or_insert(now + INTERVAL);
        newly_due
    }

    /// When a message is next due.
    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    /// The next message that is due.
    pub fn poll(&mut self, now: Instant) -> Option<TransportFeedback> {
        self.due.filter(|due| *due <= now)?;
        let news = self.ticks.range(self.reported..);
        let Some(first) = news.clone().flatten().next() else {
            let forgotten = self.ticks.len().saturating_sub(REMEMBERED);
            self.ticks.drain(..forgotten);
            (self.first, self.reported, self.due) =
                (self.first.wrapping_add(forgotten as u16), self.ticks.len(), None);
            return None;
        };
        let reference_time = first / u64::from(TransportFeedback::REFERENCE_TICKS);
        let mut last = reference_time * u64::from(TransportFeedback::REFERENCE_TICKS);
        // A gap too long for a delta ends the message; the next one has a reference time of its own.
        let delta = |ticks: &Option<u64>| match *ticks {
            Some(ticks) => (ticks as i64 - std::mem::replace(&mut last, ticks) as i64)
                .try_into()
                .ok()
                .map(Some),
            None => Some(None),
        };
        let deltas: Vec<_> = news.take(MAX_PER_MESSAGE).map_while(delta).collect();
        let base = self.first.wrapping_add(self.reported as u16);
        self.reported += deltas.len();
        self.messages = self.messages.wrapping_add(1);
        let (media, number) = (self.media, self.messages);
        Some(TransportFeedback {
            media,
            base,
            reference_time: reference_time as u32 & 0xFF_FFFF,
            number,
            deltas,
        })
    }
}
