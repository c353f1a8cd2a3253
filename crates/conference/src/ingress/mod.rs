//! Media coming in: parsed once, kept once, and handed to the slots a frame at a time.

mod cache;
mod challenger;
mod clock;
mod encoding;
mod gap;
mod meter;
mod missing;
mod reception;
mod review;
mod source;
mod stream;

use std::time::{Duration, Instant};

use trestle_wire::rtp::{self, Extension};

pub(crate) use cache::{Mark, Packet};
pub(crate) use clock::ClockOffset;
pub(crate) use encoding::Encoding;
pub(crate) use gap::Gap;
pub(crate) use meter::Load;
pub(crate) use source::{Place, Source};
pub(crate) use stream::{KeyFrame, Stream};

use crate::conference::{Conference, LegKey, SlotKey, SourceKey};
use crate::forward::Slot;
use crate::host::{DropReason, Io};
use encoding::Outcome;
use stream::{Arrival, Insertion};

/// How long packets wait for the end of their frame, so that the frame leaves as one train.
/// No picture is delayed by it: a receiver can do nothing with a frame before its end.
pub(crate) const HOLD: Duration = Duration::from_millis(2);

impl Conference {
    /// Takes an RTP packet from one session of a leg.
    pub fn receive_rtp(&mut self, key: LegKey, session: u8, datagram: &[u8], io: &mut Io<'_>) {
        let Ok(packet) = rtp::Packet::parse(datagram) else {
            return io.dropped(DropReason::Malformed);
        };
        if packet.csrc.is_some() && self.own_ssrcs.contains(&packet.header.ssrc) {
            return io.dropped(DropReason::Loop);
        }
        let Some(leg) = self.legs.get_mut(key) else { return };
        leg.hear(session, io.now);
        let source = leg.lines_of(session).find_map(|line| line.source);
        match source {
            Some(source) => self.ingest(source, 0, (datagram, &packet), io.now, io),
            None => io.dropped(DropReason::NotNegotiated),
        }
    }

    fn ingest(
        &mut self,
        key: SourceKey,
        index: usize,
        (datagram, packet): (&[u8], &rtp::Packet<'_>),
        arrived: Instant,
        io: &mut Io<'_>,
    ) {
        let source = &mut self.sources[key];
        let level = source.terms.extension(Extension::AudioLevel);
        let arrival = Arrival {
            header: packet.header,
            media: source.read(packet),
            payload: packet.payload,
            audio_level: level.and_then(|id| packet.extensions.get(id)?.first().copied()),
            overhead: (datagram.len() - packet.payload.len()) as u16 + source.terms.overhead,
            at: arrived,
        };
        let encoding = &mut source.encodings[index];
        let (insertion, reshaped) = match encoding.accept(&arrival, datagram, io.now) {
            Outcome::Stored { insertion, reshaped } => (insertion, reshaped),
            Outcome::Refused(reason) => return io.dropped(reason),
            Outcome::Overthrown(packets) => {
                for (arrived, datagram) in packets {
                    if let Ok(packet) = rtp::Packet::parse(&datagram) {
                        self.ingest(key, index, (&datagram, &packet), arrived, io);
                    }
                }
                return;
            }
        };
        if reshaped || !source.live {
            self.reshape(key, index, io);
        }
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
                self.fan_out(key, index, |slot, sources| {
                    slot.late((key, index), number, sources, io);
                    slot.pump(sources, io);
                });
            }
            Insertion::Padding(number) => {
                io.dropped(arrival.media.err().unwrap_or(DropReason::Padding));
                match number {
                    Some(number) => self.fan_out(key, index, |slot, sources| {
                        slot.late((key, index), number, sources, io);
                    }),
                    None => self.schedule(self.sources[key].leg, io.now),
                }
            }
        }
    }

    /// Lets the slots have the packets that an encoding holds.
    pub(crate) fn release(&mut self, key: SourceKey, index: usize, io: &mut Io<'_>) {
        self.held.retain(|&(_, source, i)| (source, i) != (key, index));
        if let Some(stream) = &mut self.sources[key].encodings[index].stream {
            stream.release();
        }
        self.fan_out(key, index, |slot, sources| slot.pump(sources, io));
    }

    /// Visits the slots that follow or await an encoding, and forgets those that no longer do.
    fn fan_out(
        &mut self,
        key: SourceKey,
        index: usize,
        mut visit: impl FnMut(&mut Slot, &crate::conference::Sources),
    ) {
        let mut subscribers = std::mem::take(&mut self.sources[key].encodings[index].subscribers);
        subscribers.retain(|&SlotKey { leg, line }| {
            let slot = self.legs.get_mut(leg).and_then(|leg| leg.slot_mut(line));
            let slot = slot.filter(|slot| slot.subscribes_to((key, index)));
            slot.map(|slot| visit(slot, &self.sources)).is_some()
        });
        self.sources[key].encodings[index].subscribers = subscribers;
    }
}
