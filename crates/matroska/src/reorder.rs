//! Puts packets back in order, and waits a while for those that are missing.

use std::collections::BTreeMap;

use trestle_wire::Ssrc;
use trestle_wire::payload::Codec;
use trestle_wire::rtp::Header;

/// Seconds to wait for a missing packet: two retransmissions over a long path.
pub(crate) const MAX_WAIT: f64 = 0.5;

/// That wait at 40 Mbit/s. Past either limit, the oldest hole is given up.
const MAX_PACKETS: usize = 2048;
const MAX_BYTES: usize = 3 << 20;

/// So many old numbers in a row, over more than [`MAX_WAIT`], mean that the sender has started anew.
const RESTART_PACKETS: u32 = 10;

/// A packet, with its arrival in the recorder's seconds.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Arrival<'a> {
    pub(crate) header: Header,
    pub(crate) codec: Codec,
    pub(crate) payload: &'a [u8],
    pub(crate) at: f64,
}

/// What takes the packets, in order.
pub(crate) trait Sink {
    fn packet(&mut self, arrival: Arrival<'_>);
    /// Something is missing before the next packet.
    fn loss(&mut self);
}

#[derive(Debug)]
struct Held {
    arrival: Arrival<'static>,
    payload: Vec<u8>,
}

/// A run of packets whose numbers have been passed.
#[derive(Debug)]
struct Stale {
    since: f64,
    packets: u32,
}

/// A packet that comes in its turn is passed on without a copy.
#[derive(Debug, Default)]
pub(crate) struct Reorder {
    ssrc: Option<Ssrc>,
    /// The extended sequence number whose turn it is.
    next: u64,
    held: BTreeMap<u64, Held>,
    bytes: usize,
    stale: Option<Stale>,
}

impl Reorder {
    pub(crate) fn push(&mut self, arrival: Arrival<'_>, sink: &mut impl Sink) {
        let Header { ssrc, sequence_number, .. } = arrival.header;
        let mut ahead = sequence_number.wrapping_sub(self.next as u16) as i16;
        if self.ssrc != Some(ssrc) || (ahead < 0 && self.shows_restart(arrival.at)) {
            self.expire(f64::INFINITY, sink);
            if self.ssrc.replace(ssrc).is_some() {
                sink.loss();
            }
            (self.next, ahead) = (sequence_number.into(), 0);
        }
        let Ok(ahead) = u64::try_from(ahead) else { return };
        self.stale = None;
        if ahead == 0 {
            self.next += 1;
            sink.packet(arrival);
            return self.release_through(0, sink);
        }
        self.held.entry(self.next + ahead).or_insert_with(|| {
            let Arrival { header, codec, payload, at } = arrival;
            self.bytes += payload.len();
            Held { arrival: Arrival { header, codec, payload: &[], at }, payload: payload.to_vec() }
        });
        while (self.held.len() > MAX_PACKETS || self.bytes > MAX_BYTES)
            && let Some(&first) = self.held.keys().next()
        {
            self.release_through(first, sink);
        }
    }

    /// Gives up the holes that have been open for too long.
    pub(crate) fn expire(&mut self, now: f64, sink: &mut impl Sink) {
        let overdue = self.held.iter().rfind(|(_, held)| held.arrival.at + MAX_WAIT <= now);
        if let Some((&last, _)) = overdue {
            self.release_through(last, sink);
        }
    }

    fn shows_restart(&mut self, now: f64) -> bool {
        let stale = self.stale.get_or_insert(Stale { since: now, packets: 0 });
        stale.packets = stale.packets.saturating_add(1);
        stale.packets >= RESTART_PACKETS && now - stale.since > MAX_WAIT
    }

    /// Passes on all up to `last`, and whatever follows without a hole.
    fn release_through(&mut self, last: u64, sink: &mut impl Sink) {
        while let Some(first) = self.held.first_entry()
            && *first.key() <= last.max(self.next)
        {
            let (number, Held { arrival, payload }) = first.remove_entry();
            if number != self.next {
                sink.loss();
            }
            (self.next, self.bytes) = (number + 1, self.bytes - payload.len());
            sink.packet(Arrival { payload: &payload, ..arrival });
        }
    }
}
