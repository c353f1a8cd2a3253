//! Takes what the conferences send, straight into the send batch.

use std::time::Instant;

use slab::Slab;
use trestle_conference::{Fact, Host, OutPacket, Path};
use trestle_transport::plain::Channel;

use super::link::Link;
use crate::metrics::{Tally, Traffic};
use crate::socket::{Destination, SendBatch};

pub(super) struct Outbox {
    pub(super) links: Slab<Link>,
    batch: SendBatch,
    pub(super) tally: Tally,
}

impl Outbox {
    pub(super) fn new(batch: SendBatch, tally: Tally) -> Self {
        Self { links: Slab::new(), batch, tally }
    }

    /// Sends what waits. No socket may be closed before this.
    pub(super) fn flush(&mut self) {
        let mut done = None;
        let flushed = self.batch.flush(|arrived| {
            self.tally.forwarded_after(*done.get_or_insert_with(Instant::now) - arrived);
        });
        self.tally.flushed(flushed.calls, flushed.failed);
    }

    /// Where a packet for `path` goes, with room made for it.
    #[inline]
    fn prepare(&mut self, path: Path, kind: Channel) -> Option<Destination> {
        let destination = self.links.get(path.link)?.destination(path.session, kind)?;
        if self.batch.is_full_for(destination) {
            self.flush();
        }
        Some(destination)
    }
}

impl Host for Outbox {
    fn send_rtp(&mut self, path: Path, packet: &OutPacket<'_>) {
        if let Some(destination) = self.prepare(path, Channel::Rtp) {
            let len = self.batch.push(destination, packet.arrived, |bytes| packet.write(bytes));
            self.tally.sent(Traffic::Rtp, len);
        }
    }

    fn send_rtcp(&mut self, path: Path, datagram: &[u8]) {
        if let Some(destination) = self.prepare(path, Channel::Rtcp) {
            let len = self.batch.push(destination, None, |bytes| bytes.extend_from_slice(datagram));
            self.tally.sent(Traffic::Rtcp, len);
        }
    }

    fn record(&mut self, fact: Fact) {
        self.tally.record(fact);
    }
}
