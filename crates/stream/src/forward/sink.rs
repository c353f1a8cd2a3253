//! Where a route puts its packets.

use std::time::{Duration, Instant};

use trestle_wire::payload::{Codec, RunningNumbers};
use trestle_wire::rtp::Head;

use crate::cache::{Packet, PacketInfo};

/// Takes the packets of a [`crate::Route`], and writes their RTP headers. Only [`Self::send`] is needed
/// by a sender that has no pacer, no FEC and no counters.
pub trait Sink {
    /// Sends a packet.
    fn send(&mut self, packet: &Outgoing<'_>);

    /// Whether [`Self::must_wait`] is worth asking.
    fn is_paced(&self) -> bool {
        false
    }

    /// Whether the pacer holds back a packet that came at this time. The route then stays where it is.
    fn must_wait(&mut self, _arrived: Instant) -> bool {
        false
    }

    /// A replay has its next frame to send at this time, and is to be advanced then.
    fn wake_at(&mut self, _at: Instant) {}

    /// Whether packets like this one go in RED, so that FEC can protect them.
    fn protects(&self, _like: &PacketInfo) -> bool {
        false
    }

    /// The frame with this timestamp has been sent. FEC packets take their sequence numbers from `next_index`.
    fn end_frame(&mut self, _timestamp: u32, _next_index: impl FnMut() -> u64) {}

    /// Whether one more packet may be retransmitted.
    fn may_retransmit(&mut self) -> bool {
        true
    }

    /// A packet was withheld for its layer.
    fn withheld(&mut self) {}

    /// The highest layer that flows has changed, this long after the cap did.
    fn switched_layer(&mut self, _from: u8, _to: u8, _took: Duration) {}
}

/// Why a packet is sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sending {
    /// For the first time.
    First,
    /// In answer to a NACK.
    Retransmission,
    /// As FEC for other packets.
    Parity,
    /// To probe for bandwidth.
    Probe,
}

/// A packet under the numbers of the outgoing stream.
#[derive(Debug)]
#[non_exhaustive]
pub struct Outgoing<'a> {
    /// Its sequence number, with the count of wraps above it.
    pub index: u64,
    /// Its RTP timestamp.
    pub timestamp: u32,
    /// Its marker bit.
    pub marker: bool,
    /// Why it is sent.
    pub sending: Sending,
    /// It goes in RED.
    pub in_red: bool,
    /// Its payload after the descriptor.
    pub body: &'a [u8],
    /// The RTP padding that it must have.
    pub padding: u8,
    /// The sender's packet. `None` for parameter sets and fillers that the route has added.
    pub original: Option<&'a Packet>,
    /// It is of a backlog, and so came in long ago.
    pub is_replayed: bool,
    pub(super) descriptor: Option<(Codec, RunningNumbers)>,
}

impl<'a> Outgoing<'a> {
    pub(super) fn added(index: u64, timestamp: u32, body: &'a [u8], sending: Sending) -> Self {
        let (marker, in_red) = (false, false);
        Self {
            index,
            timestamp,
            marker,
            sending,
            in_red,
            body,
            padding: 0,
            original: None,
            is_replayed: false,
            descriptor: None,
        }
    }

    /// Appends its payload descriptor, renumbered.
    #[inline]
    pub fn write_descriptor(&self, out: &mut Head) {
        if let (Some(packet), Some((codec, numbers))) = (self.original, self.descriptor) {
            codec.rewrite_descriptor(&packet.payload, &packet.info.unit, numbers, out);
        }
    }
}
