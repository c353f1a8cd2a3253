//! What a conference needs from the program around it: somewhere to send, and somewhere to count.

use std::time::{Duration, Instant};

use trestle_wire::Ssrc;

use crate::keys::Address;
use crate::metrics::{DropReason, Metric, NoPicture};
use crate::note::Note;

/// Sends a conference's packets and counts what it does.
pub trait Host {
    /// Sends an RTP packet. The packets of one frame for one path come one after another.
    fn send_rtp(&mut self, path: Path, packet: &OutPacket<'_>);
    /// Sends an RTCP datagram.
    fn send_rtcp(&mut self, path: Path, datagram: &[u8]);
    /// The transport-wide number of the next packet on `path`. It is the transport's to count.
    fn next_transport_number(&mut self, path: Path) -> u16;
    /// Says that packets for `path` are about to come, so that its state can be fetched from memory.
    fn prepare(&mut self, _path: Path) {}
    /// Counts something.
    fn record(&mut self, metric: Metric);
    /// Counts a span in which a slot was sent no picture of a live source, or none that it can show.
    fn record_no_picture(&mut self, _reason: NoPicture, _span: Duration) {}

    /// Has a note and a payload handed to [`crate::Conference::receive_note`] of another shard.
    /// Returns whether they will be. Only a host that spreads conferences needs this.
    fn relay(&mut self, _to: Address, _note: Note, _payload: &[u8]) -> bool {
        false
    }
    /// Has what `write` appends handed to [`crate::Conference::receive_from_node`] of some shards that are
    /// all on one other node, in order. Returns whether it will be. Only what it `may_drop` can be left out,
    /// short of having the shards [`crate::Conference::part`].
    fn relay_to_node(
        &mut self,
        to: &[Address],
        may_drop: bool,
        write: &dyn Fn(&mut Vec<u8>),
    ) -> bool {
        #[allow(deprecated, reason = "hosts that implement the earlier name go on working")]
        self.relay_far(to, may_drop, write)
    }
    #[doc(hidden)]
    #[deprecated = "renamed to `relay_to_node`"]
    fn relay_far(
        &mut self,
        _to: &[Address],
        _may_drop: bool,
        _write: &dyn Fn(&mut Vec<u8>),
    ) -> bool {
        false
    }
    /// Has an order handed to the conference's [`trestle_mix::Mixer`], whose output goes to
    /// [`crate::Conference::receive_mix`]. Returns whether it will be. Only a host that has called
    /// [`crate::Conference::enable_mixing`] needs this.
    fn mix(&mut self, _own: Address, _order: trestle_mix::Order) -> bool {
        false
    }
}

/// The time and the host, which every call into a conference carries.
pub struct Io<'a> {
    /// The present. It never runs backwards.
    pub now: Instant,
    /// Where the results go.
    pub host: &'a mut dyn Host,
}

/// One RTP session of one leg.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Path {
    /// The handle that the host gave the leg when it joined.
    pub link: usize,
    /// The index of its m-line, or 0 where all m-lines are bundled.
    pub session: u8,
}

/// An RTP packet in pieces, so that its payload is copied only once, into the send batch.
#[derive(Debug)]
pub struct OutPacket<'a> {
    /// The stream.
    pub ssrc: Ssrc,
    /// The sequence number with its count of wraps above it.
    pub index: u64,
    /// The RTP header, then the payload descriptor.
    pub head: &'a [u8],
    /// How much of `head` is RTP header.
    pub header_len: usize,
    /// The rest of the payload.
    pub body: &'a [u8],
    /// Bytes of RTP padding.
    pub padding: u8,
    /// When the packet reached the bridge; `None` for retransmissions and the bridge's own packets.
    pub arrived: Option<Instant>,
}

impl OutPacket<'_> {
    /// The length of the whole packet.
    #[inline]
    pub fn size(&self) -> usize {
        self.head.len() + self.body.len() + usize::from(self.padding)
    }

    /// Appends the whole packet.
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.head);
        out.extend_from_slice(self.body);
        if self.padding > 0 {
            out.resize(out.len() + usize::from(self.padding) - 1, 0);
            out.push(self.padding);
        }
    }
}

impl Io<'_> {
    pub(crate) fn dropped(&mut self, reason: DropReason) {
        self.host.record(Metric::Dropped(reason));
    }
}
