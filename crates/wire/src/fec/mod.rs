//! Parity packets (RFC 5109), with one level of protection that covers whole packets.
//!
//! ```text
//! |E|L|P|X|  CC   |M| PT recovery |            SN base            |
//! |                          TS recovery                          |
//! |        length recovery        |       protection length       |
//! |             mask              |      mask, continued if L     |
//! |      mask, continued if L     |   the packets past their fixed headers, XORed
//! ```

mod decoder;
pub mod red;

pub use decoder::Decoder;

use crate::rtp::FIXED_HEADER_LEN;
use crate::{Malformed, Ssrc};

/// The most sequence numbers that one parity packet spans.
pub const MAX_SPAN: u16 = 48;

/// The most by which a parity payload is longer than the longest packet that it protects.
pub const MAX_GROWTH: usize = LONG_HEADER_LEN - FIXED_HEADER_LEN;

const SHORT_SPAN: u16 = 16;
const SHORT_HEADER_LEN: usize = 14;
const LONG_HEADER_LEN: usize = 18;
const LONG_MASK: u8 = 0x40;

fn sequence_number(packet: &[u8]) -> u16 {
    u16::from_be_bytes([packet[2], packet[3]])
}

fn xor(into: &mut [u8], from: &[u8]) {
    into.iter_mut().zip(from).for_each(|(into, from)| *into ^= from);
}

/// Adds a packet to the recovery fields and the body (section 8.1).
fn absorb(fields: &mut [u8], body: &mut [u8], packet: &[u8]) {
    let rest = &packet[FIXED_HEADER_LEN..];
    xor(&mut fields[..2], &packet[..2]);
    xor(&mut fields[4..8], &packet[4..8]);
    xor(&mut fields[8..10], &(rest.len() as u16).to_be_bytes());
    xor(body, rest);
}

/// Replaces `out` with the payload that protects some RTP packets of one stream. They come in order,
/// and any past [`MAX_SPAN`] numbers from the first is left out.
pub fn protect<'a>(packets: impl Iterator<Item = &'a [u8]> + Clone, out: &mut Vec<u8>) {
    out.clear();
    let packets = packets.filter(|packet| packet.len() >= FIXED_HEADER_LEN);
    let Some(base) = packets.clone().next().map(sequence_number) else { return };
    let offset = move |packet: &[u8]| sequence_number(packet).wrapping_sub(base);
    let packets = packets.filter(|packet| offset(packet) < MAX_SPAN);
    let long = packets.clone().any(|packet| offset(packet) >= SHORT_SPAN);
    let header_len = if long { LONG_HEADER_LEN } else { SHORT_HEADER_LEN };
    let body_len = packets.clone().map(|packet| packet.len() - FIXED_HEADER_LEN).max().unwrap_or(0);
    out.resize(header_len + body_len, 0);
    let (header, body) = out.split_at_mut(header_len);
    for packet in packets {
        absorb(header, body, packet);
        header[12 + usize::from(offset(packet) / 8)] |= 0x80 >> (offset(packet) % 8);
    }
    header[0] = header[0] & 0x3F | if long { LONG_MASK } else { 0 };
    header[2..4].copy_from_slice(&base.to_be_bytes());
    header[10..12].copy_from_slice(&(body_len as u16).to_be_bytes());
}

/// The first level of a parity packet.
#[derive(Debug, Clone)]
struct Parity {
    fields: [u8; 10],
    base: u16,
    /// The highest bit stands for `base`.
    mask: u64,
    body: Vec<u8>,
}

impl Parity {
    fn parse(payload: &[u8]) -> Result<Self, Malformed> {
        let long = payload.first().is_some_and(|first| first & LONG_MASK != 0);
        let header_len = if long { LONG_HEADER_LEN } else { SHORT_HEADER_LEN };
        let (header, rest) = payload.split_at_checked(header_len).ok_or(Malformed)?;
        let (mut fields, mut mask) = ([0; 10], [0; 8]);
        fields.copy_from_slice(&header[..10]);
        mask[..header_len - 12].copy_from_slice(&header[12..]);
        let body_len = u16::from_be_bytes([header[10], header[11]]);
        let body = rest.get(..body_len.into()).ok_or(Malformed)?.to_vec();
        Ok(Self { fields, base: sequence_number(header), mask: u64::from_be_bytes(mask), body })
    }

    fn numbers(&self) -> impl Iterator<Item = u16> + use<> {
        let (base, mask) = (self.base, self.mask);
        (0..MAX_SPAN).filter(move |at| mask << at >> 63 == 1).map(move |at| base.wrapping_add(at))
    }

    /// The packet `number`, given all the others (section 9). `None` if only part of it was protected.
    fn recover<'a>(
        mut self,
        ssrc: Ssrc,
        number: u16,
        others: impl Iterator<Item = &'a [u8]>,
    ) -> Option<Vec<u8>> {
        others.for_each(|packet| absorb(&mut self.fields, &mut self.body, packet));
        let [first, second, _, _, timestamp @ .., high, low] = self.fields;
        let rest = self.body.get(..u16::from_be_bytes([high, low]).into())?;
        let start = [0x80 | first & 0x3F, second];
        Some([&start[..], &number.to_be_bytes(), &timestamp, &ssrc.0.to_be_bytes(), rest].concat())
    }
}
