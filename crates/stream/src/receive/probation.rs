//! Holds the packets of another stream on probation, in case the current one has ended (RFC 3550
//! appendix A.1).
//!
//! A sender that restarts begins with a key frame, and may not make another for a long time. So its
//! first packets are kept until the old stream has been silent for long enough, and then played in.

use std::time::{Duration, Instant};

use trestle_wire::rtp::Header;

use super::stream::MAX_GAP;

/// A stream that flows for this long with nothing from the current one wins, however slow that is.
const WINNING_SPAN: Duration = Duration::from_secs(1);

/// Holds [`WINNING_SPAN`] of a 5 Mbit/s stream.
const MAX_PACKETS: usize = 512;

#[derive(Debug, Default)]
pub(super) struct Probation {
    last: Option<Header>,
    /// When each packet came, and where it ends in `bytes`.
    packets: Vec<(Instant, usize)>,
    bytes: Vec<u8>,
}

impl Probation {
    pub(super) fn memory(&self) -> usize {
        self.bytes.capacity()
    }

    /// Keeps a packet. A third stream is ignored until the second has been silent for `patience`.
    pub(super) fn keep(
        &mut self,
        header: Header,
        datagram: &[u8],
        at: Instant,
        patience: Duration,
    ) {
        let follows = self.last.is_some_and(|last| {
            let step = header.sequence_number.wrapping_sub(last.sequence_number) as i16;
            last.ssrc == header.ssrc && step.unsigned_abs() <= MAX_GAP
        });
        let recent = self.packets.last().is_some_and(|(last, _)| at < *last + patience);
        if !follows && recent && self.packets.len() > 1 {
            return;
        }
        if !follows || self.packets.len() == MAX_PACKETS {
            self.clear();
        }
        self.last = Some(header);
        self.bytes.extend_from_slice(datagram);
        self.packets.push((at, self.bytes.len()));
    }

    pub(super) fn clear(&mut self) {
        self.last = None;
        self.packets.clear();
        self.bytes.clear();
    }

    /// Gives up its packets if it has won. One stray packet never does (RFC 3550 appendix A.1).
    pub(super) fn take_if_won(
        &mut self,
        current_is_silent: bool,
    ) -> Option<Vec<(Instant, Vec<u8>)>> {
        let [(first, _), .., (last, _)] = self.packets[..] else { return None };
        if !current_is_silent && last < first + WINNING_SPAN {
            return None;
        }
        let Self { packets, bytes, .. } = std::mem::take(self);
        let mut start = 0;
        let split = |(at, end)| (at, bytes[std::mem::replace(&mut start, end)..end].to_vec());
        Some(packets.into_iter().map(split).collect())
    }
}
