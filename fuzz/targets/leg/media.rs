//! The RTP of a wild leg: a stream that runs on by the rules, except where the fuzzer bends it.

use std::time::Duration;

use arbitrary::Arbitrary;
use trestle_conference::LineTerms;
use trestle_fuzz::input::{Bytes, Damage, Rare, pick};
use trestle_fuzz::samples::{self, Frame};
use trestle_wire::rtp::{Extension, Head, Header};
use trestle_wire::{Ssrc, fec};

use crate::offer;

/// One frame of one encoding.
#[derive(Debug, Arbitrary)]
pub struct Shot {
    pub encoding: Rare<u8>,
    key_every: u8,
    /// Two bits of layer and one of sync for each of two frames in turn.
    pattern: u8,
    size: u8,
    parity: bool,
    /// One bit for each packet. A lost one can still be resent.
    lost: Rare<u8>,
    bend: Rare<Bend>,
    damage: Rare<Damage>,
}

#[derive(Debug, Arbitrary)]
enum Bend {
    Format(u8),
    Ssrc(u8),
    Csrc(u8),
    Number(i16),
    Timestamp(i32),
    Picture(i16, u8),
    TransportNumber(i16),
    Payload(Bytes<40>),
    Unfinished,
    Unlabelled,
    Padding,
    Reversed,
}

#[derive(Default)]
pub struct Camera {
    format: u8,
    ssrc_offset: u8,
    number: u16,
    timestamp_offset: u32,
    frame: Frame,
    resend_number: u16,
    /// Each with its payload.
    sent: Vec<(Header, Vec<u8>)>,
}

/// Where and when packets are sent.
pub struct Place<'a> {
    pub terms: &'a LineTerms,
    pub line: usize,
    pub encoding: u8,
    pub elapsed: Duration,
    pub transport_number: &'a mut u16,
}

impl Place<'_> {
    fn packet(&mut self, header: Header, payload: &[u8], bend: Option<&Bend>) -> Vec<u8> {
        *self.transport_number = self.transport_number.wrapping_add(1);
        let (mid, rid) = ([b'0' + self.line as u8], [b'0' + self.encoding]);
        let (level, number) = ([payload.len() as u8], self.transport_number.to_be_bytes());
        let values: [(_, &[u8]); 4] = [
            (Extension::AudioLevel, &level),
            (Extension::Mid, &mid),
            (Extension::Rid, &rid),
            (Extension::TransportNumber, &number),
        ];
        let labelled = values.into_iter().filter(|_| !matches!(bend, Some(Bend::Unlabelled)));
        let extensions: Vec<_> = labelled.map(|(own, value)| (own as u8 + 1, value)).collect();
        let csrc =
            if let Some(Bend::Csrc(csrc)) = bend { Some(Ssrc((*csrc).into())) } else { None };
        let (padded, mut head) = (matches!(bend, Some(Bend::Padding)), Head::new());
        header.write(csrc, &extensions, padded, &mut head);
        [&head[..], if padded { &[0, 0, 0, 4] } else { payload }].concat()
    }
}

impl Camera {
    pub fn shoot(&mut self, shot: &Shot, mut place: Place<'_>) -> Vec<Vec<u8>> {
        let bend = shot.bend.0.as_ref();
        self.advance(shot, place.transport_number);
        let format = pick(&place.terms.formats, self.format).unwrap();
        let (codec, filler) = (format.codec, usize::from(shot.size / 4) * 19 + 1);
        let mut payloads = vec![match bend {
            Some(Bend::Payload(bytes)) => bytes.0.clone(),
            _ => samples::first(codec, self.frame, filler),
        }];
        payloads.extend((0..shot.size % 4).map(|_| samples::later(codec, self.frame, filler)));
        let ticks = (place.elapsed.as_secs_f64() * f64::from(codec.clock_rate())) as u32;
        let mut header = Header {
            payload_type: format.payload_type,
            timestamp: ticks.wrapping_add(self.timestamp_offset),
            ssrc: Ssrc(offer::ssrcs(place.line, place.encoding)[0].0 + u32::from(self.ssrc_offset)),
            ..Header::default()
        };
        let (mut packets, last) = (Vec::new(), payloads.len() - 1);
        for (at, payload) in payloads.into_iter().enumerate() {
            header.marker = at == last && !matches!(bend, Some(Bend::Unfinished));
            header.sequence_number = self.next_number();
            packets.push(place.packet(header, &payload, bend));
            self.sent.push((header, payload));
        }
        if let Some(types) = place.terms.fec.filter(|_| shot.parity) {
            let mut parity = Vec::new();
            fec::protect(packets.iter().map(Vec::as_slice), &mut parity);
            parity.insert(0, types.parity);
            (header.payload_type, header.marker) = (types.red, false);
            header.sequence_number = self.next_number();
            packets.push(place.packet(header, &parity, None));
        }
        if matches!(bend, Some(Bend::Reversed)) {
            packets.reverse();
        }
        let lost = shot.lost.0.unwrap_or(0);
        let arriving = packets.into_iter().zip(0..).filter(|(_, bit)| lost >> bit & 1 == 0);
        arriving.map(|(packet, _)| shot.damage.apply(packet)).collect()
    }

    fn advance(&mut self, shot: &Shot, transport_number: &mut u16) {
        let frame = &mut self.frame;
        frame.key = frame.picture.is_multiple_of(shot.key_every.into());
        let pattern = if frame.key { 0 } else { shot.pattern >> (frame.picture % 2 * 4) };
        (frame.layer, frame.sync) = (pattern & 3, pattern & 4 != 0);
        frame.picture = frame.picture.wrapping_add(1);
        frame.base_index = frame.base_index.wrapping_add((frame.layer == 0).into());
        match shot.bend.0 {
            Some(Bend::Format(choice)) => (self.format, frame.key) = (choice, true),
            Some(Bend::Ssrc(offset)) => self.ssrc_offset = offset,
            Some(Bend::Number(by)) => {
                self.number = self.number.wrapping_add_signed(by >> (by & 15))
            }
            Some(Bend::Timestamp(by)) => {
                self.timestamp_offset = self.timestamp_offset.wrapping_add_signed(by >> (by & 31))
            }
            Some(Bend::Picture(by, base)) => {
                (frame.picture, frame.base_index) = (frame.picture.wrapping_add_signed(by), base)
            }
            Some(Bend::TransportNumber(by)) => {
                *transport_number = transport_number.wrapping_add_signed(by)
            }
            _ => {}
        }
    }

    fn next_number(&mut self) -> u16 {
        self.number = self.number.wrapping_add(1);
        self.number
    }

    /// An earlier packet again: as RTX where that was agreed, and otherwise as it was.
    pub fn resend(&mut self, back: u8, mut place: Place<'_>) -> Option<Vec<u8>> {
        let (header, payload) = self.sent.iter().nth_back(usize::from(back >> (back & 7)))?;
        let format = place.terms.formats.iter().find(|own| own.payload_type == header.payload_type);
        let Some(payload_type) = format?.resend_type else {
            return Some(place.packet(*header, payload, None));
        };
        self.resend_number += 1;
        let ssrc = offer::ssrcs(place.line, place.encoding)[1];
        let outer = Header { payload_type, ssrc, sequence_number: self.resend_number, ..*header };
        Some(place.packet(
            outer,
            &[&header.sequence_number.to_be_bytes(), &payload[..]].concat(),
            None,
        ))
    }
}
