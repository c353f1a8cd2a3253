//! Media coming in: parsed once, kept once, and handed to the slots a frame at a time.

mod arrival;
mod cache;
mod challenger;
mod clock;
mod demux;
mod encoding;
mod framing;
mod gap;
mod memory;
mod meter;
mod missing;
mod numbering;
mod picture;
mod reception;
mod recovery;
mod review;
mod source;
mod stream;
mod timeline;

use std::time::{Duration, Instant};

use trestle_wire::payload::Kind;
use trestle_wire::rtp::{self, Extension};

pub(crate) use arrival::{Arrival, Standing};
pub(crate) use cache::{Mark, Packet};
pub(crate) use clock::{ClockOffset, SenderClock};
pub(crate) use encoding::{Encoding, Outcome};
pub(crate) use gap::Gap;
pub(crate) use memory::SourceMemory;
pub(crate) use meter::{Load, Meter, Reading};
pub(crate) use source::{Place, Source};
pub(crate) use stream::{KeyFrame, Stream, Traits};

use crate::conference::{Conference, LegKey, SourceKey};
use crate::forward::Slot;
use crate::host::{DropReason, Fact, Io, Repair};
use arrival::Insertion;
use recovery::Unwrapped;

/// How long packets wait for the end of their frame, so that the frame leaves as one train.
/// No picture is delayed by it: a receiver can do nothing with a frame before its end.
pub(crate) const HOLD: Duration = Duration::from_millis(2);

impl Conference {
    /// Takes an RTP packet from one session of a leg.
    pub fn receive_rtp(&mut self, key: LegKey, session: u8, datagram: &[u8], io: &mut Io<'_>) {
        let rate = self.settings.max_packet_rate;
        if self.legs.get_mut(key).is_some_and(|leg| !leg.media_allowance.spend(1, rate, io.now)) {
            return io.dropped(DropReason::PacketFlood);
        }
        let Ok(packet) = rtp::Packet::parse(datagram) else {
            return io.dropped(DropReason::Malformed);
        };
        // Only the bridge's own output names the source of another leg (RFC 3550 section 8.2).
        let is_named = |source: &Source| source.csrc == packet.csrc && source.leg != key;
        if packet.csrc.is_some() && self.sources.values().any(is_named) {
            return io.dropped(DropReason::Loop);
        }
        let Some(leg) = self.legs.get_mut(key) else { return };
        leg.hear(session, io.now);
        let (sources, now) = (leg.sources_of(session), io.now);
        let found = demux::find(sources.clone(), &mut self.sources, &packet);
        // Every packet counts here, probes and strangers too, or the sender takes them for lost.
        let mut candidates = found.map(|found| found.source).into_iter().chain(sources.clone());
        let negotiated = sources.clone().next().is_some();
        let id = candidates
            .find_map(|source| self.sources[source].terms.extension(Extension::TransportNumber));
        let number = id.and_then(|id| packet.extensions.get(id)?.first_chunk().copied());
        drop((sources, candidates));
        if let Some((number, session)) = number.zip(leg.session_mut(session))
            && session.arrivals.note(u16::from_be_bytes(number), packet.header.ssrc, now)
        {
            self.schedule(key, now);
        }
        let Some(found) = found else {
            return io.dropped(match negotiated {
                false => DropReason::NotNegotiated,
                true if packet.payload.is_empty() => DropReason::Padding,
                true => DropReason::Foreign,
            });
        };
        let (source, index) = (found.source, found.encoding);
        let encoding = &self.sources[source].encodings[index];
        let (packet, standing) =
            match found.resend_of.map(|own| demux::unwrap_resend(packet, own, encoding)) {
                None => (packet, Standing::Fresh),
                Some(Ok(packet)) => (packet, Standing::Resent),
                Some(Err(reason)) => return io.dropped(reason),
            };
        let stored = self.ingest((source, index), (datagram, packet), (now, standing), io);
        self.sources[source].encodings[index].resent +=
            u64::from(stored && standing == Standing::Resent);
        while let Some(datagram) = self.sources[source].encodings[index].recovery.recover() {
            let Ok(packet) = rtp::Packet::parse(&datagram) else { continue };
            let encoding = &self.sources[source].encodings[index];
            let lacked = encoding.stream.as_ref().is_some_and(|stream| stream.lacks(packet.header));
            if lacked
                && self.ingest((source, index), (&datagram, packet), (now, Standing::Resent), io)
            {
                self.sources[source].encodings[index].recovered += 1;
                io.host.record(Fact::Repair(Repair::Recovered));
            }
        }
    }

    /// Returns whether the packet was stored.
    fn ingest(
        &mut self,
        (key, index): (SourceKey, usize),
        (datagram, packet): (&[u8], rtp::Packet<'_>),
        (at, standing): (Instant, Standing),
        io: &mut Io<'_>,
    ) -> bool {
        let source = &mut self.sources[key];
        let original = (standing != Standing::Resent).then_some(datagram);
        let headers = (datagram.len() - packet.payload.len()) as u16;
        let (packet, is_parity) =
            match source.encodings[index].recovery.unwrap((packet, original), &source.terms) {
                Ok(Unwrapped::Media(packet)) => (packet, false),
                Ok(Unwrapped::Parity(packet)) => (packet, true),
                Err(_) => {
                    io.dropped(DropReason::Malformed);
                    return false;
                }
            };
        let level = source.terms.extension(Extension::AudioLevel);
        let mut repacked = Vec::new();
        let mut packet = packet;
        let media = source.read(index, &mut packet, &mut repacked, at);
        let arrival = Arrival {
            header: packet.header,
            media,
            payload: packet.payload,
            size: packet.payload.len(),
            audio_level: level.and_then(|id| packet.extensions.get(id)?.first().copied()),
            overhead: headers.saturating_add(source.terms.overhead),
            at,
            standing,
        };
        let encoding = &mut source.encodings[index];
        let before = encoding.identity();
        let (insertion, reshaped) = match encoding.accept(&arrival, datagram, io.now) {
            Outcome::Stored { insertion, reshaped } => (insertion, reshaped),
            Outcome::Refused(reason) => {
                io.dropped(reason);
                return false;
            }
            Outcome::Overthrown(packets) => {
                for (at, datagram) in packets {
                    if let Ok(packet) = rtp::Packet::parse(&datagram) {
                        self.ingest((key, index), (&datagram, packet), (at, Standing::Vetted), io);
                    }
                }
                return true;
            }
        };
        let (learnt, retooled) = encoding.learn(&arrival, &source.terms);
        let restarted = encoding.identity() != before;
        let reshaped = reshaped || retooled || restarted;
        encoding.key_frames_seen =
            encoding.key_frames_seen.wrapping_add(arrival.opens_key_frame().into());
        source.described &= !learnt;
        match arrival.media {
            Err(_) if is_parity => io.host.record(Fact::Repair(Repair::ParityReceived)),
            Err(_) if source.terms.event_types.contains(&packet.header.payload_type) => {}
            Err(reason) => io.dropped(reason),
            Ok(_) if reshaped || !(source.is_live() || source.muted) => {
                self.reshape(key, index, restarted, io)
            }
            Ok(_) => {}
        }
        if !self.peers.is_empty() {
            // The mirrors may need the parameter sets before this.
            if (learnt || arrival.opens_key_frame()) && !self.sources[key].described {
                self.describe(key, io);
            }
            self.relay((key, index), &arrival, io);
        }
        if self.sources[key].terms.kind == Kind::Audio {
            self.hear_voice(key, &arrival, io);
        }
        self.hand_out((key, index), insertion, io);
        true
    }

    /// Lets the slots have a packet that was just stored, now or at the end of its frame.
    pub(crate) fn hand_out(
        &mut self,
        (key, index): (SourceKey, usize),
        insertion: Insertion,
        io: &mut Io<'_>,
    ) {
        match insertion {
            Insertion::Newest { ends_run, after_gap } => {
                if after_gap {
                    self.schedule(self.sources[key].leg, io.now);
                }
                if ends_run {
                    self.release(key, index, io);
                } else if !self.held.iter().any(|&(_, source, i)| (source, i) == (key, index)) {
                    self.held.push((io.now + HOLD, key, index));
                }
            }
            Insertion::Late(number) => {
                self.fan_out((key, index), io, |slot, sources, io| {
                    slot.late((key, index), number, sources, io);
                    slot.pump(sources, io);
                });
            }
            Insertion::Padding(Some(number)) => {
                self.fan_out((key, index), io, |slot, sources, io| {
                    slot.late((key, index), number, sources, io);
                })
            }
            Insertion::Padding(None) => self.schedule(self.sources[key].leg, io.now),
        }
    }

    /// Lets the slots have the packets that an encoding holds.
    pub(crate) fn release(&mut self, key: SourceKey, index: usize, io: &mut Io<'_>) {
        self.held.retain(|&(_, source, i)| (source, i) != (key, index));
        if let Some(stream) = &mut self.sources[key].encodings[index].stream {
            stream.release();
        }
        self.fan_out((key, index), io, Slot::pump);
    }
}
