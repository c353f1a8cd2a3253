//! Takes what the conferences send, and writes and encrypts it straight in the send batch.

use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use slab::Slab;
use trestle_conference::{Address, DropReason, Fact, Host, NoPicture, Note, OutPacket, Path};
use trestle_transport::Refused;
use trestle_transport::ice::Pair;
use trestle_transport::plain::Channel;
use trestle_transport::srtp::Sealer;

use super::far;
use super::link::{Link, Way};
use super::mail::{Item, Mail};
use super::mixers;
use super::port::Port;
use super::rooms::RoomKey;
use super::tcp::Connections;
use crate::metrics::{Tally, Traffic};
use crate::socket::{Destination, SendBatch};

pub(super) struct Outbox {
    pub(super) links: Slab<Link>,
    pub(super) wires: Wires,
}

/// Everything that packets leave by.
pub(super) struct Wires {
    pub(super) batch: SendBatch,
    pub(super) port: Port,
    pub(super) tcp: Connections,
    pub(super) mail: Mail,
    pub(super) far: far::Outlet,
    pub(super) mixer: mixers::Orders,
    pub(super) tally: Tally,
}

/// What a packet is, and when what it forwards reached the bridge.
type Label = (Traffic, Option<Instant>);

impl Wires {
    /// Sends what waits. No socket may be closed before this.
    pub(super) fn flush(&mut self) {
        // Mail first, so that other workers send a frame while this one does.
        self.mail.dispatch();
        self.far.flush();
        let mut done = None;
        let flushed = self.batch.flush(|arrived| {
            self.tally.forwarded_after(*done.get_or_insert_with(Instant::now) - arrived);
        });
        self.tally.flushed(flushed.calls, flushed.failed);
        self.tcp.flush();
    }

    #[inline]
    fn send_udp(
        &mut self,
        destination: Destination,
        (traffic, arrived): Label,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        if self.batch.is_full_for(destination) {
            self.flush();
        }
        self.tally.sent(traffic, self.batch.push(destination, arrived, write));
    }

    /// Sends the packet that `write` appends over a pair of the WebRTC port.
    #[inline]
    pub(super) fn send_over(
        &mut self,
        pair: &Pair,
        label: Label,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        match (pair.connection, self.port.destination(pair)) {
            (None, Some(destination)) => self.send_udp(destination, label, write),
            (connection, _) => match connection.and_then(|id| self.tcp.send(id, write)) {
                Some(len) => self.tally.sent(label.0, len),
                None => self.dropped(DropReason::SendFailed),
            },
        }
    }

    pub(super) fn dropped(&self, reason: DropReason) {
        self.tally.record(Fact::Dropped(reason));
    }

    pub(super) fn refused(&self, why: Refused) {
        self.dropped(match why {
            Refused::WrongAddress => DropReason::WrongAddress,
            Refused::Malformed => DropReason::Malformed,
            Refused::Unauthenticated => DropReason::Unauthenticated,
            Refused::Replayed => DropReason::Replayed,
        });
    }
}

impl Outbox {
    /// Has `write` append a packet for `path`, under the sealer if there is one.
    #[inline]
    fn send(
        &mut self,
        path: Path,
        kind: Channel,
        label: Label,
        write: impl FnOnce(&mut Vec<u8>, Option<&mut Sealer>),
    ) -> Option<()> {
        match &mut self.links.get_mut(path.link)?.way {
            Way::WebRtc(bundle) => {
                let (pair, sealer) = bundle.transport.sender()?;
                self.wires.send_over(pair, label, |bytes| write(bytes, Some(sealer)));
            }
            Way::Plain(sessions) => {
                let session = sessions.get_mut(usize::from(path.session))?.as_mut()?;
                let (channel, to) = session.path.destination(kind)?;
                session.sent |= channel == Channel::Rtp;
                let destination = Destination {
                    socket: session.ports.socket(channel).as_raw_fd(),
                    to,
                    // A container may announce the loopback of its host, from which it cannot send.
                    from: session.source.filter(|ip| !ip.is_loopback() || to.ip().is_loopback()),
                };
                self.wires
                    .send_udp(destination, label, |bytes| write(bytes, session.path.sealer()));
            }
        }
        Some(())
    }
}

impl Host for Outbox {
    fn send_rtp(&mut self, path: Path, packet: &OutPacket<'_>) {
        self.send(path, Channel::Rtp, (Traffic::Rtp, packet.arrived), |bytes, sealer| {
            let start = bytes.len();
            packet.write(bytes);
            if let Some(sealer) = sealer {
                sealer.seal_rtp(bytes, start, packet.header_len, packet.ssrc, packet.index);
            }
        });
    }

    fn send_rtcp(&mut self, path: Path, datagram: &[u8]) {
        self.send(path, Channel::Rtcp, (Traffic::Rtcp, None), |bytes, sealer| {
            let start = bytes.len();
            bytes.extend_from_slice(datagram);
            if let Some(sealer) = sealer {
                sealer.seal_rtcp(bytes, start);
            }
        });
    }

    fn next_transport_number(&mut self, path: Path) -> u16 {
        let number = self.links.get_mut(path.link).and_then(|link| match &mut link.way {
            Way::WebRtc(bundle) => Some(&mut bundle.transport_number),
            Way::Plain(sessions) => {
                Some(&mut sessions.get_mut(usize::from(path.session))?.as_mut()?.transport_number)
            }
        });
        number.map_or(0, |number| std::mem::replace(number, number.wrapping_add(1)))
    }

    fn prepare(&mut self, path: Path) {
        if let Some(bundle) = self.links.get_mut(path.link).and_then(Link::bundle) {
            let pair = bundle.transport.sender().map(|(pair, _)| pair.connection);
            std::hint::black_box((pair, bundle.transport_number));
        }
    }

    fn relay(&mut self, to: Address, note: Note, payload: &[u8]) -> bool {
        let (room, mail) = (RoomKey::at(to), &mut self.wires.mail);
        if note.is_packet() {
            return mail.send_packet(to.worker, payload, |payload| Item::Note {
                room,
                note,
                payload,
            });
        }
        mail.send(to.worker, Item::Note { room, note, payload: 0..0 });
        true
    }

    fn relay_far(&mut self, to: &[Address], may_drop: bool, write: &dyn Fn(&mut Vec<u8>)) -> bool {
        self.wires.far.send(to, may_drop, write).is_some()
    }

    fn mix(&mut self, own: Address, order: trestle_mix::Order) -> bool {
        self.wires.mixer.try_send((RoomKey::at(own), order)).is_ok()
    }

    fn record(&mut self, fact: Fact) {
        self.wires.tally.record(fact);
    }

    fn record_no_picture(&mut self, reason: NoPicture, span: Duration) {
        self.wires.tally.no_picture(reason, span);
    }
}
