//! The WebRTC legs of a worker: what comes in for them, and what their transports ask for.

use std::net::TcpStream;
use std::os::fd::AsFd;
use std::time::Instant;

use trestle_conference::{DropReason, Exit, Io};
use trestle_transport::dtls::{self, Failure};
use trestle_transport::ice::{self, Pair};
use trestle_transport::webrtc::{Action, End};
use trestle_transport::{Refused, framing};
use trestle_wire::sdp::IceCredentials;

use super::link::{Bundle, Token};
use super::mail::Item;
use super::port::Owner;
use super::rooms::{self, LegRef};
use super::tcp::Connection;
use super::{Timer, Worker};
use crate::metrics::Traffic;
use crate::socket::{MAX_DATAGRAM, ReceiveBatch};

impl Worker {
    /// Returns how many datagrams there were.
    pub(super) fn receive_on_port(&mut self, index: usize, inbox: &mut ReceiveBatch) -> usize {
        let Some(socket) = &self.outbox.wires.port.sockets[index] else { return 0 };
        let (datagrams, now) = (inbox.receive(socket.as_fd()), Instant::now());
        let mut count = 0;
        for datagram in datagrams {
            count += 1;
            let (pair, bytes) = (
                Pair { remote: datagram.from, local: datagram.to, connection: None },
                &*datagram.bytes,
            );
            self.count_received(bytes);
            match self.outbox.wires.port.owner(pair, bytes, &self.outbox.wires.mail) {
                Some(Owner::Link(link)) => self.receive_over(link, pair, bytes, now),
                Some(Owner::Worker(worker))
                    if self
                        .outbox
                        .wires
                        .mail
                        .send_packet(worker, bytes, |bytes| Item::Datagram { pair, bytes }) => {}
                _ => self.outbox.wires.dropped(DropReason::WrongAddress),
            }
        }
        count
    }

    fn count_received(&self, datagram: &[u8]) {
        let is_control = ice::is_stun(datagram) || dtls::is_dtls(datagram);
        let traffic = if is_control { Traffic::Control } else { Traffic::of_media(datagram) };
        self.outbox.wires.tally.received(traffic, datagram.len());
    }

    /// Takes a datagram that another worker has passed on.
    pub(super) fn receive_passed(&mut self, pair: Pair, datagram: &[u8], now: Instant) {
        match self.outbox.wires.port.owner(pair, datagram, &self.outbox.wires.mail) {
            Some(Owner::Link(link)) => self.receive_over(link, pair, datagram, now),
            _ => self.outbox.wires.dropped(DropReason::WrongAddress),
        }
    }

    /// Takes over a TCP connection, whose first packet was `check`, if that is for a leg and authentic.
    pub(crate) fn adopt(&mut self, stream: TcpStream, check: &[u8]) -> Option<()> {
        let link = *self.outbox.wires.port.ufrags.get(ice::addressee(check)?)?;
        let id = self.outbox.wires.tcp.all.vacant_key();
        let pair = Pair { remote: stream.peer_addr().ok()?, local: None, connection: Some(id) };
        self.poller.add(&stream, Token::Connection(id).into()).ok()?;
        self.outbox.wires.tcp.all.insert(Connection::new(stream, link, pair));
        self.count_received(check);
        self.receive_over(link, pair, check, Instant::now());
        if self
            .bundle(link)
            .is_none_or(|bundle| bundle.transport.pairs().all(|checked| checked != pair))
        {
            self.outbox.wires.tcp.close(id);
        }
        Some(())
    }

    pub(super) fn receive_on_connection(&mut self, id: usize) {
        let Some(connection) = self.outbox.wires.tcp.all.get_mut(id) else { return };
        let (open, link, pair, now) =
            (connection.read(), connection.link, connection.pair, Instant::now());
        let mut inbound = std::mem::take(&mut connection.inbound);
        let mut rest = &inbound[..];
        while let Some((packet, tail)) = framing::split(rest) {
            self.count_received(packet);
            match packet.len() {
                ..=MAX_DATAGRAM => self.receive_over(link, pair, packet, now),
                _ => self.outbox.wires.dropped(DropReason::Malformed),
            }
            rest = tail;
        }
        inbound.drain(..inbound.len() - rest.len());
        match self.outbox.wires.tcp.all.get_mut(id) {
            Some(connection) if open => connection.inbound = inbound,
            _ => {
                self.release(pair);
                self.forget(link, pair);
            }
        }
    }

    #[inline]
    fn receive_over(&mut self, link: usize, pair: Pair, datagram: &[u8], now: Instant) {
        let Some(leg) = self.outbox.links.get(link).map(|found| found.leg) else { return };
        let (outbox, plain, mut actions) = (&mut self.outbox, &mut self.plain, Vec::new());
        // The transport reads what strangers send too, so a panic in it counts as its conference's.
        let received = self.rooms.call(leg.room, |conference| {
            let bundle = outbox.links[link].bundle().ok_or(Refused::WrongAddress)?;
            let is_media = bundle.transport.receive((pair, datagram), plain, now, &mut actions)?;
            if is_media {
                rooms::deliver(conference, (leg, 0), plain, &mut Io { now, host: outbox });
            }
            Ok(is_media)
        });
        match received {
            Some(Ok(false)) => self.act(link, actions),
            Some(Err(why)) => self.outbox.wires.refused(why),
            Some(Ok(true)) | None => {}
        }
    }

    fn bundle(&mut self, link: usize) -> Option<&mut Bundle> {
        self.outbox.links.get_mut(link)?.bundle()
    }

    /// Makes a new leg known on the port.
    pub(super) fn open_bundle(&mut self, link: usize) {
        if let Some(ufrag) = self.bundle(link).map(|bundle| bundle.transport.ufrag().to_owned()) {
            self.outbox.wires.port.ufrags.insert(ufrag, link);
            self.act(link, Vec::new());
        }
    }

    /// Restarts a leg's ICE. Returns whether the leg is still there.
    pub(crate) fn restart_ice(&mut self, leg: LegRef, credentials: IceCredentials) -> bool {
        let link = self.outbox.links.get_mut(leg.link).filter(|link| link.leg == leg);
        let Some(Bundle { transport, .. }) = link.and_then(|link| link.bundle()) else {
            return false;
        };
        self.outbox.wires.port.ufrags.remove(transport.ufrag());
        transport.restart(credentials, Instant::now());
        self.open_bundle(leg.link);
        true
    }

    /// Says goodbye on the transport of a leg that has left, and frees its addresses.
    pub(super) fn close_bundle(&mut self, link: usize) {
        let Some(Bundle { transport, .. }) = self.outbox.links[link].bundle() else { return };
        let mut actions = Vec::new();
        transport.close(&mut actions);
        actions.extend(transport.pairs().map(Action::Release));
        self.outbox.wires.port.ufrags.remove(transport.ufrag());
        self.act(link, actions);
    }

    pub(super) fn ring_bundle(&mut self, link: usize, at: Instant, now: Instant) {
        let Some(found) = self.outbox.links.get_mut(link) else { return };
        let (room, Some(bundle), mut actions) = (found.leg.room, found.bundle(), Vec::new()) else {
            return;
        };
        if bundle.alarm.rings(at)
            && self.rooms.call(room, |_| bundle.transport.advance(now, &mut actions)).is_some()
        {
            self.act(link, actions);
        }
    }

    fn act(&mut self, link: usize, actions: Vec<Action>) {
        let leg = self.outbox.links[link].leg;
        for action in actions {
            match action {
                Action::Send(pair, datagram) => {
                    self.outbox
                        .wires
                        .send_over(&pair, (Traffic::Control, None), |bytes| bytes.extend(datagram));
                }
                Action::Claim(pair) if pair.connection.is_some() => {}
                Action::Claim(pair) => {
                    if let Some(loser) =
                        self.outbox.wires.port.claim(pair, link, &mut self.outbox.wires.mail)
                    {
                        self.forget(loser, pair);
                    }
                }
                Action::Release(pair) => _ = self.release(pair),
                Action::Connected => {
                    self.bundle(link).into_iter().for_each(|bundle| bundle.handshake = None);
                    self.with(leg.room, |conference, io| conference.path_up(leg.key, 0, io));
                }
                Action::End(end) => {
                    let exit = self.exit_for(link, end);
                    self.with(leg.room, |conference, io| conference.leave(leg.key, exit, io));
                    return;
                }
            }
        }
        if let Some(Bundle { transport, alarm, .. }) = self.outbox.links[link].bundle() {
            self.timers.arm(alarm, Timer::Link(link), transport.next_deadline());
        }
    }

    fn exit_for(&self, link: usize, end: End) -> Exit {
        match end {
            End::NeverConnected => Exit::NeverConnected,
            End::ConsentExpired => Exit::Timeout,
            End::Dtls(Failure::Closed) => Exit::Closed,
            End::Dtls(failure) => {
                tracing::warn!(leg = self.outbox.links[link].id, "{failure}");
                Exit::Failed
            }
        }
    }

    /// Returns the link that had the pair, if it was one of UDP.
    fn release(&mut self, pair: Pair) -> Option<usize> {
        match pair.connection {
            Some(id) => self.outbox.wires.tcp.close(id),
            None => return self.outbox.wires.port.release(pair, &self.outbox.wires.mail),
        }
        None
    }

    /// A leg on another worker has taken the pair.
    pub(super) fn revoke(&mut self, pair: Pair) {
        if let Some(link) = self.release(pair) {
            self.forget(link, pair);
        }
    }

    fn forget(&mut self, link: usize, pair: Pair) {
        if let Some(bundle) = self.bundle(link) {
            bundle.transport.forget(pair);
        }
    }
}
