//! Takes packets from a worker's sockets to the shards of their legs.

use std::os::fd::AsFd;
use std::time::Instant;

use trestle_conference::{Conference, DropReason, Io, LegKey};
use trestle_transport::ice::Pair;
use trestle_transport::{Refused, dtls, framing};
use trestle_wire::rtp;

use super::Worker;
use crate::host::WorkerHost;
use crate::load::deferral::{Deferred, Origin, TIME_SLICE};
use crate::metrics::Traffic;
use crate::refusals::OpenPort;
use crate::socket::{MAX_DATAGRAM, ReceiveBatch};
use crate::tcp::Received;
use crate::wakeup::{PlainSocket, Token};
use crate::webrtc_port::Owner;

#[inline]
fn deliver(conference: &mut Conference, leg: LegKey, session: u8, packet: &[u8], io: &mut Io<'_>) {
    if rtp::is_rtcp(packet) {
        conference.receive_rtcp(leg, session, packet, io);
    } else {
        conference.receive_rtp(leg, session, packet, io);
    }
}

impl Worker {
    pub(super) fn read_plain(
        &mut self,
        socket: PlainSocket,
        batch: &mut ReceiveBatch,
    ) -> Option<()> {
        let Self { legs, shards, egress, mixer, plaintext, .. } = self;
        let PlainSocket { leg: index, session: line, channel } = socket;
        let leg = legs.reference(index)?;
        let datagrams = batch.receive(legs.session(index, line)?.socket(channel).as_fd());
        let now = Instant::now();
        shards.call(leg.shard, |conference| {
            for datagram in datagrams {
                egress.metrics().received(Traffic::of_media(datagram.bytes), datagram.bytes.len());
                let session = legs.session(index, line)?;
                let before = session.rtp_destination();
                let received = session.receive(channel, datagram, plaintext, now);
                let has_latched = session.rtp_destination() != before;
                let io = &mut Io { now, host: &mut WorkerHost::new(legs, egress, mixer) };
                if has_latched {
                    conference.path_up(leg.key, line, io);
                }
                match received {
                    Ok(packet) => deliver(conference, leg.key, line, packet, io),
                    Err(why) => egress.metrics().refused(why),
                }
            }
            Some(())
        })?
    }

    /// Gives each shard whose packets wait one slice of time.
    #[inline]
    pub(super) fn serve_deferred(&mut self) {
        for shard in self.deferral.shards() {
            let began = Instant::now();
            while let Some(Deferred { origin, packet, .. }) = self.deferral.pop(shard) {
                self.call(shard, Instant::now(), |conference, io| match origin {
                    Origin::Leg(leg) => conference.receive_rtp(leg, 0, &packet, io),
                    Origin::Worker(note) => conference.receive_note(*note, &packet, io),
                });
                if began.elapsed() > TIME_SLICE {
                    break;
                }
            }
        }
    }

    pub(super) fn read_errors(&mut self, socket: PlainSocket) {
        let (legs, timers) = (&mut self.legs, &mut self.timers);
        if let Some(leg) = self.refusals.read_errors(socket, legs, timers, Instant::now()) {
            self.with_leg(leg, |conference, leg, io| {
                conference.set_listening(leg, socket.session, false, io)
            });
        }
    }

    pub(super) fn review_refusals(&mut self, at: Instant, now: Instant) {
        let opened = self.refusals.review(at, &mut self.legs, &mut self.timers, now);
        for OpenPort { leg, session, was_closed } in opened {
            self.with_leg(leg, |conference, leg, io| {
                // A port that was only thought to be open may have missed its key frame.
                if !was_closed {
                    conference.set_listening(leg, session, false, io);
                }
                conference.set_listening(leg, session, true, io);
            });
        }
    }

    /// Returns how many datagrams there were.
    pub(super) fn read_webrtc_port(&mut self, socket: Token, batch: &mut ReceiveBatch) -> usize {
        let Some(socket) = self.sockets.get(socket) else { return 0 };
        let (datagrams, now) = (batch.receive(socket), Instant::now());
        let mut count = 0;
        for datagram in datagrams {
            count += 1;
            let pair = Pair { remote: datagram.from, local: datagram.to, connection: None };
            let bytes = &*datagram.bytes;
            self.count_received(bytes);
            match self.demux.owner(pair, bytes) {
                Some(Owner::Leg(index)) => self.receive_webrtc(index, pair, bytes, now),
                Some(Owner::Worker(worker)) if self.egress.pass_datagram(worker, pair, bytes) => {}
                _ => self.egress.metrics().dropped(DropReason::WrongAddress),
            }
        }
        count
    }

    /// Takes a datagram that another worker has passed on.
    pub(super) fn receive_passed(&mut self, pair: Pair, datagram: &[u8], now: Instant) {
        match self.demux.owner(pair, datagram) {
            Some(Owner::Leg(index)) => self.receive_webrtc(index, pair, datagram, now),
            _ => self.egress.metrics().dropped(DropReason::WrongAddress),
        }
    }

    pub(super) fn read_tcp(&mut self, connection: usize) {
        let Some(received) = self.egress.connections().read(connection) else { return };
        let (Received { leg, pair, mut bytes, is_open }, now) = (received, Instant::now());
        let mut rest = &bytes[..];
        while let Some((packet, tail)) = framing::split(rest) {
            self.count_received(packet);
            match packet.len() {
                ..=MAX_DATAGRAM => self.receive_webrtc(leg, pair, packet, now),
                _ => self.egress.metrics().dropped(DropReason::Malformed),
            }
            rest = tail;
        }
        bytes.drain(..bytes.len() - rest.len());
        if !(is_open && self.egress.connections().put_back(connection, bytes)) {
            self.release_pair(pair);
            self.forget_pair(leg, pair);
        }
    }

    #[inline]
    pub(super) fn count_received(&self, datagram: &[u8]) {
        self.egress.metrics().received(Traffic::of_webrtc(datagram), datagram.len());
    }

    #[inline]
    pub(super) fn receive_webrtc(
        &mut self,
        index: usize,
        pair: Pair,
        datagram: &[u8],
        now: Instant,
    ) {
        let Self { legs, shards, egress, mixer, plaintext, deferral, .. } = self;
        let Some(leg) = legs.reference(index) else { return };
        let must_wait = shards.has_had_its_turn(leg.shard) || deferral.has(leg.shard);
        let (mut actions, handshake) = (Vec::new(), dtls::is_dtls(datagram).then(Instant::now));
        // The transport reads untrusted input too, so a panic in it counts as its shard's.
        let received = shards.call(leg.shard, |conference| {
            let transport = legs.webrtc(index).ok_or(Refused::WrongAddress)?.transport();
            let is_media = transport.receive_from(pair, datagram, plaintext, now, &mut actions)?;
            if is_media && must_wait && !rtp::is_rtcp(plaintext) {
                let (shard, origin) = (leg.shard, Origin::Leg(leg.key));
                if !deferral.push(Deferred { shard, origin, packet: plaintext.clone() }) {
                    egress.metrics().dropped(DropReason::Overload);
                }
            } else if is_media {
                let host = &mut WorkerHost::new(legs, egress, mixer);
                deliver(conference, leg.key, 0, plaintext, &mut Io { now, host });
            }
            Ok(is_media)
        });
        match received {
            Some(Ok(false)) => self.perform(leg, actions),
            Some(Err(why)) => self.egress.metrics().refused(why),
            Some(Ok(true)) | None => {}
        }
        if let Some(began) = handshake {
            self.load.count_setting_up(began.elapsed());
        }
    }
}
