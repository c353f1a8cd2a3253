//! Everything that a worker has queued to send in a turn: to UDP peers, to TCP peers, to other
//! workers and to other nodes. They are flushed together, and whenever the UDP batch is full.

use std::time::Instant;

use trestle_conference::{Address, DropReason, Note};
use trestle_transport::ice::Pair;

use crate::keys::ShardKey;
use crate::mailbox::{MailSender, Message};
use crate::metrics::{Traffic, WorkerMetrics};
use crate::socket::{Destination, SendBatch};
use crate::tap::Taps;
use crate::tcp::Connections;
use crate::trunk::TrunkSender;
use crate::webrtc_port::SendSockets;

/// What the metrics need to know of an outgoing packet.
#[derive(Clone, Copy)]
pub(crate) struct PacketInfo {
    pub(crate) traffic: Traffic,
    /// When the packet that it forwards reached the bridge.
    pub(crate) arrived: Option<Instant>,
}

impl PacketInfo {
    pub(crate) const RTCP: Self = Self { traffic: Traffic::Rtcp, arrived: None };
    pub(crate) const CONTROL: Self = Self { traffic: Traffic::Control, arrived: None };
}

pub(crate) struct Egress {
    batch: SendBatch,
    port: SendSockets,
    tcp: Connections,
    taps: Taps,
    mail: MailSender,
    trunks: TrunkSender,
    metrics: WorkerMetrics,
}

impl Egress {
    pub(crate) fn new(
        batch: SendBatch,
        port: SendSockets,
        mail: MailSender,
        trunks: TrunkSender,
        metrics: WorkerMetrics,
    ) -> Self {
        Self {
            batch,
            port,
            tcp: Connections::default(),
            taps: Taps::default(),
            mail,
            trunks,
            metrics,
        }
    }

    #[inline]
    pub(crate) fn metrics(&self) -> &WorkerMetrics {
        &self.metrics
    }

    pub(crate) fn connections(&mut self) -> &mut Connections {
        &mut self.tcp
    }

    #[inline]
    pub(crate) fn taps(&mut self) -> &mut Taps {
        &mut self.taps
    }

    /// Sends what waits. The batch holds raw descriptors, so call this before closing any socket.
    pub(crate) fn flush(&mut self) {
        // Mail first, so that other workers send a frame while this one does.
        self.mail.flush();
        self.trunks.flush();
        let mut done = None;
        let flushed = self.batch.flush(|arrived| {
            self.metrics.forwarded_after(*done.get_or_insert_with(Instant::now) - arrived);
        });
        self.metrics.flushed(flushed);
        self.tcp.flush();
        self.taps.flush();
    }

    /// Flushes the mail alone. Returns whether a full mailbox or TCP connection calls for a retry.
    pub(crate) fn flush_mail(&mut self) -> bool {
        self.mail.flush() || self.tcp.has_backlog()
    }

    /// Sends the packet that `write` appends.
    #[inline]
    pub(crate) fn send_udp(
        &mut self,
        destination: Destination,
        info: PacketInfo,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        if self.batch.is_full_for(destination) {
            self.flush();
        }
        self.metrics.sent(info.traffic, self.batch.push(destination, info.arrived, write));
    }

    /// Sends the packet that `write` appends over an ICE candidate pair, by UDP or TCP.
    #[inline]
    pub(crate) fn send_on_pair(
        &mut self,
        pair: &Pair,
        info: PacketInfo,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        match (pair.connection, self.port.destination(pair)) {
            (None, Some(destination)) => self.send_udp(destination, info, write),
            (connection, _) => match connection.and_then(|id| self.tcp.send(id, write)) {
                Some(len) => self.metrics.sent(info.traffic, len),
                None => self.metrics.dropped(DropReason::SendFailed),
            },
        }
    }

    /// Passes a datagram to the worker of its leg. Returns whether that had space.
    #[inline]
    pub(crate) fn pass_datagram(&mut self, worker: usize, pair: Pair, datagram: &[u8]) -> bool {
        self.mail.try_send_bytes(worker, datagram, |bytes| Message::Datagram { pair, bytes })
    }

    pub(crate) fn revoke_pair(&mut self, worker: usize, pair: Pair) {
        self.mail.send(worker, Message::RevokePair(pair));
    }

    /// Returns whether the note will arrive. Only packets are ever dropped.
    #[inline]
    pub(crate) fn send_to_shard(&mut self, to: Address, note: Note, payload: &[u8]) -> bool {
        let shard = ShardKey::of(to);
        if note.is_packet() {
            let message = |payload| Message::Note { shard, note, payload };
            return self.mail.try_send_bytes(to.worker, payload, message);
        }
        self.mail.send(to.worker, Message::Note { shard, note, payload: 0..0 });
        true
    }

    #[inline]
    pub(crate) fn send_to_node(
        &mut self,
        to: &[Address],
        may_drop: bool,
        write: &dyn Fn(&mut Vec<u8>),
    ) -> bool {
        self.trunks.send(to, may_drop, write)
    }
}
