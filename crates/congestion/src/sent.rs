//! The packets that await transport-wide feedback, and what it says became of them.

use std::collections::VecDeque;

use trestle_wire::Gross;
use trestle_wire::rtcp::TransportFeedback;

/// A time in microseconds, by the sender's clock or by a receiver's, or the span between two.
pub(crate) type Micros = i64;

pub(crate) const MILLISECOND: Micros = 1000;

/// The rate of so many bytes in `span`.
pub(crate) fn rate_of(bytes: u64, span: Micros) -> Gross {
    Gross::bps(bytes.saturating_mul(8_000_000) / span.max(1) as u64)
}

/// Two seconds at 20 Mbit/s. Feedback on older packets is ignored.
const MAX_PACKETS: usize = 4096;

#[derive(Debug, Clone, Copy)]
struct Sent {
    /// The low bits of the time.
    at: u32,
    size: u32,
}

/// What became of one packet.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PacketResult {
    pub(crate) sent: Micros,
    /// Down to IP, with the bytes before it that no feedback covers.
    pub(crate) size: u32,
    /// By the receiver's clock; `None` if it was lost.
    pub(crate) arrived: Option<Micros>,
}

#[derive(Debug, Default)]
pub(crate) struct SentLog {
    /// The transport-wide number of the oldest.
    first: u16,
    packets: VecDeque<Sent>,
    /// Bytes since the newest that carried no number.
    unnumbered: u32,
    /// The receiver's last reference time, with its wraps.
    reference: i64,
}

impl SentLog {
    #[inline]
    pub(crate) fn push(&mut self, number: u16, at: Micros, size: u32) {
        if number != self.first.wrapping_add(self.packets.len() as u16) {
            self.packets.clear();
            self.first = number;
        } else if self.packets.len() == MAX_PACKETS {
            self.packets.pop_front();
            self.first = self.first.wrapping_add(1);
        }
        let size = size.saturating_add(std::mem::take(&mut self.unnumbered));
        self.packets.push_back(Sent { at: at as u32, size });
    }

    #[inline]
    pub(crate) fn push_unnumbered(&mut self, size: u32) {
        self.unnumbered = self.unnumbered.saturating_add(size).min(u16::MAX.into());
    }

    /// Reads where the next packet will be written.
    #[inline]
    pub(crate) fn prefetch(&self) {
        std::hint::black_box((self.packets.back().map(|sent| sent.size), self.unnumbered));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    /// Hands on each packet that `feedback` is the first to speak of. Returns whether there was any.
    pub(crate) fn settle(
        &mut self,
        feedback: &TransportFeedback,
        now: Micros,
        mut each: impl FnMut(PacketResult),
    ) -> bool {
        let start = isize::from(feedback.base.wrapping_sub(self.first) as i16);
        let end = (start + feedback.deltas.len() as isize).min(self.packets.len() as isize);
        if end <= start.max(0) {
            return false;
        }
        let step = (feedback.reference_time.wrapping_sub(self.reference as u32) << 8) as i32 >> 8;
        // Only a receiver that lies comes round, and that then looks like a jump of its clock.
        self.reference = (self.reference + i64::from(step)) % (1 << 32);
        let mut ticks = self.reference * i64::from(TransportFeedback::REFERENCE_TICKS);
        // A message that was lost says nothing against its packets.
        let skipped = self.packets.drain(..start.max(0) as usize);
        let mut unreported = skipped.fold(0, |sum: u32, sent| sum.saturating_add(sent.size));
        for (at, delta) in (start..end).zip(&feedback.deltas) {
            ticks += i64::from(delta.unwrap_or(0));
            let Some(sent) = (at >= 0).then(|| self.packets.pop_front()).flatten() else {
                continue;
            };
            each(PacketResult {
                sent: now - Micros::from((now as u32).wrapping_sub(sent.at)),
                size: sent.size.saturating_add(std::mem::take(&mut unreported)),
                arrived: delta.map(|_| ticks * Micros::from(TransportFeedback::TICK_MICROS)),
            });
        }
        self.first = self.first.wrapping_add(end as u16);
        true
    }
}
