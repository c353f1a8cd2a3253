//! Hands an encoding's backlog to a mirror, which is sent no payloads until someone there watches.

use std::time::Instant;

use trestle_stream::Stream;
use trestle_wire::rtp::Header;

use super::Encoding;
use crate::note::{BacklogPart, Form, KeptPacket, Relayed};
use crate::terms::LineTerms;

/// Of full packets, that is well within a trunk's largest frame, and holds no worker up.
const BYTES_IN_A_PART: usize = 128 << 10;

impl Encoding {
    /// On the owner's shard, where it is the encoding at `index`.
    pub(crate) fn backlog_parts(&self, index: usize, now: Instant) -> Vec<BacklogPart> {
        let Some((stream, backlog)) = self.stream().and_then(|it| Some((it, it.backlog()?))) else {
            return Vec::new();
        };
        let (mut parts, mut room, mut at) = (Vec::<BacklogPart>::new(), 0, backlog.seen);
        for number in backlog.first..stream.cache().end() {
            let cached = stream.cache().packet(number);
            let payload = cached.map(|packet| packet.payload.clone()).unwrap_or_default();
            at = cached.map_or(at, |packet| packet.arrived);
            let cost = payload.len() + size_of::<KeptPacket>();
            if room < cost {
                let (is_first, packets) = (parts.is_empty(), Vec::new());
                parts.push(BacklogPart { encoding: index, is_first, is_last: false, packets });
                room = BYTES_IN_A_PART;
            }
            room -= cost;
            let packet =
                KeptPacket { packet: self.kept(index, stream, number), age: now - at, payload };
            if let Some(part) = parts.last_mut() {
                part.packets.push(packet);
            }
        }
        parts.last_mut().into_iter().for_each(|part| part.is_last = true);
        parts
    }

    fn kept(&self, index: usize, stream: &Stream, number: u64) -> Relayed {
        let cached = stream.cache().packet(number);
        let header = Header {
            marker: cached.is_some_and(|packet| packet.marker),
            payload_type: stream.format().payload_type,
            sequence_number: number as u16,
            timestamp: cached.map_or(0, |packet| packet.info.timestamp),
            ssrc: stream.ssrc(),
        };
        Relayed {
            encoding: index,
            epoch: stream.epoch(),
            traits: stream.traits(),
            header,
            media: cached.map(|packet| packet.info.unit),
            size: cached.map_or(0, |packet| packet.payload.len()),
            audio_level: None,
            overhead: self.receiver.overhead() as u16,
            form: Form::Whole,
            key_frames_seen: self.key_frames_seen,
            late: false,
        }
    }

    /// On a mirror. Its stream begins anew with the first part, unless it `is_flowing` in a slot
    /// already. Returns whether the backlog is now whole.
    pub(crate) fn receive_backlog(
        &mut self,
        part: &BacklogPart,
        terms: &LineTerms,
        is_flowing: bool,
        now: Instant,
    ) -> bool {
        if part.is_first {
            self.is_kept_by_owner = true;
            self.takes_backlog = !is_flowing;
            self.relayed.take_if(|_| self.takes_backlog);
        }
        if !self.takes_backlog {
            return false;
        }
        // These packets have been measured already.
        let (rates, interval) =
            (self.receiver.meter().reading(now), self.receiver.frame_interval());
        for KeptPacket { packet, age, payload } in &part.packets {
            let at = now.checked_sub(*age).unwrap_or(now);
            self.receive_relayed(packet, payload, terms, false, at, at);
        }
        self.receiver.set_rates(&rates, interval, now);
        self.receiver.release();
        self.takes_backlog = !part.is_last;
        part.is_last
    }
}
