//! Takes a peer's datagrams: first to measure the bridge, and then, past the participant's own
//! link, to act on them.

use std::time::{Duration, Instant};

use trestle_endpoint::libvpx::Decoder;
use trestle_transport::Refused;
use trestle_wire::{rtcp, rtp};

use super::screen::Screen;
use super::security::Handshake;
use super::stream::Stream;
use super::{Peer, Shared, State};
use crate::media::stamp::wall_clock;
use crate::media::{OPUS, VP8};
use crate::tally::{count, feedback_name};

/// More than an offer can have slots.
const MAX_STREAMS: usize = 128;

impl Peer {
    /// `arrived` is the kernel's timestamp.
    pub(crate) fn receive(
        &mut self,
        datagram: &[u8],
        arrived: Duration,
        now: Instant,
        shared: &mut Shared,
    ) {
        if let Some(handshake) =
            self.terms.handshake.as_mut().filter(|_| Handshake::takes(datagram))
        {
            let progress = handshake.receive(&self.socket, datagram, now);
            return self.advance(progress, now, shared);
        }
        if self.state == State::Connecting && self.terms.handshake.is_none() {
            self.connect(now, shared);
        }
        if self.state != State::Connected {
            return;
        }
        shared.tally.bytes_received += datagram.len() as u64;
        let mut plain = std::mem::take(&mut shared.plain);
        match self.terms.keys.as_mut().map(|keys| keys.opener.open(datagram, &mut plain)) {
            None => self.take(datagram, arrived, now, shared),
            Some(Ok(())) => self.take(&plain, arrived, now, shared),
            Some(Err(Refused::Replayed)) => {}
            Some(Err(_)) => count(&mut shared.tally.faults, "Srtp", 1),
        }
        shared.plain = plain;
    }

    fn take(&mut self, datagram: &[u8], arrived: Duration, now: Instant, shared: &mut Shared) {
        let packet = match (!rtp::is_rtcp(datagram)).then(|| rtp::Packet::parse(datagram)) {
            Some(Err(_)) => return count(&mut shared.tally.faults, "Malformed", 1),
            other => other.and_then(Result::ok),
        };
        if let Some(packet) = &packet {
            match self.stream_of(packet.header) {
                Some(stream) => stream.measure(packet, arrived, &mut shared.tally),
                None => shared.tally.resends_received += 1,
            }
        }
        match (&mut self.impairment, packet) {
            (Some(impairment), _) => impairment.push(datagram, now),
            (None, Some(packet)) => self.play(datagram, &packet, arrived, now, shared),
            (None, None) => self.take_rtcp(datagram, now, shared),
        }
    }

    pub(super) fn release_delayed(&mut self, now: Instant, shared: &mut Shared) {
        while let Some((due, datagram)) = self.impairment.as_mut().and_then(|link| link.pop(now)) {
            if rtp::is_rtcp(&datagram) {
                self.take_rtcp(&datagram, now, shared);
            } else if let Ok(packet) = rtp::Packet::parse(&datagram) {
                self.play(&datagram, &packet, wall_clock() - due.elapsed(), now, shared);
            }
        }
    }

    /// `None` for a resend.
    fn stream_of(&mut self, header: rtp::Header) -> Option<&mut Stream> {
        let known = self.streams.iter().position(|stream| stream.ssrc == header.ssrc);
        let is_media = matches!(header.payload_type, VP8 | OPUS);
        if known.is_none() && is_media && self.streams.len() < MAX_STREAMS {
            let decoder = || self.decodes.then(Decoder::new).and_then(Result::ok);
            let screen = (header.payload_type == VP8).then(|| Screen::new(decoder()));
            self.streams.reserve_exact(1);
            self.streams.push(Stream::new(header.ssrc, screen));
            return self.streams.last_mut();
        }
        self.streams.get_mut(known?)
    }

    fn play(
        &mut self,
        datagram: &[u8],
        packet: &rtp::Packet<'_>,
        arrived: Duration,
        now: Instant,
        shared: &mut Shared,
    ) {
        let rtp::Header { ssrc, sequence_number, .. } = packet.header;
        let id = self.terms.extensions.transport_number;
        if let Some(number) = id.and_then(|id| packet.extensions.get(id)?.first_chunk()) {
            self.arrivals.note(u16::from_be_bytes(*number), arrived);
        }
        let Some(stream) = self.streams.iter_mut().find(|stream| stream.ssrc == ssrc) else {
            return self.repair(packet, now, shared);
        };
        let (skipped, mut nack) = (stream.note(sequence_number), None);
        if let Some(screen) = &mut stream.screen {
            nack = (skipped > 0).then(|| screen.miss(ssrc, sequence_number, skipped, now));
            screen.push(datagram, packet.payload, now, &mut shared.tally);
        }
        // A peer with video slots has joined when it has a picture.
        let watches = !self.terms.resend_groups.is_empty();
        let playing = |_: &mut _| stream.screen.as_ref().map_or(!watches, Screen::has_picture);
        if let Some(offered) = self.joining.take_if(playing) {
            shared.tally.joins.first_frame.record(now - offered);
        }
        if let Some(nack) = nack {
            self.send_feedback(nack, shared);
        }
    }

    fn repair(&mut self, resend: &rtp::Packet<'_>, now: Instant, shared: &mut Shared) {
        let group = self.terms.resend_groups.iter().find(|(_, rtx)| *rtx == resend.header.ssrc);
        let stream = group.and_then(|(own, _)| self.streams.iter_mut().find(|s| s.ssrc == *own));
        if let Some(screen) = stream.and_then(|stream| stream.screen.as_mut()) {
            screen.repair(resend, now, &mut shared.tally);
        }
    }

    fn take_rtcp(&mut self, datagram: &[u8], now: Instant, shared: &mut Shared) {
        rtcp::parse(datagram, |packet| match packet {
            Ok(rtcp::Packet::Report { ssrc, sender_info: Some(info), .. }) => {
                if let Some(stream) = self.streams.iter_mut().find(|stream| stream.ssrc == ssrc) {
                    stream.at_participant.note_sender_report(info.ntp, now);
                }
            }
            Ok(rtcp::Packet::Feedback { sender, message }) => {
                count(&mut shared.tally.feedback_received, feedback_name(&message), 1);
                let reaction =
                    self.camera.as_mut().and_then(|camera| camera.obey(sender, &message));
                let Some(reaction) = reaction else { return };
                reaction.resends.iter().for_each(|packet| self.send_rtp(packet, shared));
                if let Some(notification) = reaction.notification {
                    self.send_rtcp(&[notification], shared);
                }
            }
            Ok(_) => {}
            Err(_) => count(&mut shared.tally.faults, "MalformedRtcp", 1),
        });
    }
}
