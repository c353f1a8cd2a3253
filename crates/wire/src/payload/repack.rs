//! Turns the H.264 and H.265 payloads of cameras that bend RFC 6184 and RFC 7798 into ones that keep to them.
//!
//! Such a camera hands its packetizer a whole access unit, start codes and all, as if it were one NAL
//! unit. Each packet stays one packet: the headers before the first slice are detached, to be sent as
//! parameter sets are for a key frame that lacks them, and the rest goes under the slice's own type.

use super::Codec;
use super::nal::{each_aggregated, split_at_start_codes};
use crate::rtp::Header;

const START: u8 = 0x80;
const END: u8 = 0x40;
/// The headers of a picture are at most a packet or two. A longer unit is passed on unwatched.
const MAX_PENDING: usize = 8192;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Syntax {
    H264,
    H265,
}

impl Syntax {
    #[inline]
    pub(super) fn of(codec: Codec) -> Option<Self> {
        match codec {
            Codec::H264 => Some(Self::H264),
            Codec::H265 => Some(Self::H265),
            _ => None,
        }
    }

    fn header_len(self) -> usize {
        if self == Self::H264 { 1 } else { 2 }
    }

    fn kind(self, first: u8) -> u8 {
        if self == Self::H264 { first & 0x1F } else { first >> 1 & 0x3F }
    }

    /// The first byte of a header, with another type.
    fn retyped(self, first: u8, kind: u8) -> u8 {
        if self == Self::H264 {
            first & 0xE0 | kind & 0x1F
        } else {
            first & 0x81 | (kind & 0x3F) << 1
        }
    }

    fn is_slice(self, nal: &[u8]) -> bool {
        let slices = if self == Self::H264 { 1..6 } else { 0..32 };
        // No header is all zeros, as the beginning of a start code is.
        nal.len() >= self.header_len()
            && !nal.starts_with(&[0, 0])
            && slices.contains(&self.kind(nal[0]))
    }

    /// The types of an aggregation packet and of a fragment.
    fn packet_kinds(self) -> (u8, u8) {
        if self == Self::H264 { (24, 28) } else { (48, 49) }
    }

    /// A fragment of the unit with this header.
    fn fragment(self, header: &[u8], flags: u8, body: &[u8]) -> Vec<u8> {
        let indicator = self.retyped(header[0], self.packet_kinds().1);
        [&[indicator], &header[1..self.header_len()], &[flags | self.kind(header[0])], body]
            .concat()
    }
}

#[derive(Debug, Default)]
pub(super) struct Repacker {
    /// What has come of a unit in fragments that is no slice, and the number of its last packet.
    pending: Option<(Vec<u8>, u16)>,
    /// The header of the last slice that was found inside such a unit.
    slice_header: Option<[u8; 2]>,
}

impl Repacker {
    pub(super) fn repack(
        &mut self,
        syntax: Syntax,
        header: &Header,
        payload: &[u8],
        detached: &mut Vec<Vec<u8>>,
    ) -> Option<Vec<u8>> {
        let (own, rest) = payload.split_at_checked(syntax.header_len())?;
        let (aggregation, fragment) = syntax.packet_kinds();
        match syntax.kind(own[0]) {
            kind if kind == fragment => {
                self.fragment(syntax, header.sequence_number, payload, detached)
            }
            kind if kind == aggregation => {
                let mut units = Vec::new();
                each_aggregated(rest, |unit| {
                    units.push(unit);
                    Ok(())
                })
                .ok()?;
                units.iter().any(|unit| hides_units(syntax, unit)).then(|| aggregate(own, &units))
            }
            _ => hides_units(syntax, payload).then(|| {
                let slices = detach_headers(syntax, payload, detached);
                slices.unwrap_or_default().to_vec()
            }),
        }
    }

    fn fragment(
        &mut self,
        syntax: Syntax,
        number: u16,
        payload: &[u8],
        detached: &mut Vec<Vec<u8>>,
    ) -> Option<Vec<u8>> {
        let len = syntax.header_len();
        let (&flags, body) = payload[len..].split_first()?;
        let header = &[syntax.retyped(payload[0], flags), payload[1]][..len];
        let (starts, ends) = (flags & START != 0, flags & END != 0);
        if syntax.is_slice(header) {
            // A unit in one fragment is not allowed, and is the same as the unit alone.
            return (starts && ends).then(|| [header, body].concat());
        }
        let pending = self
            .pending
            .take()
            .filter(|(bytes, last)| number == last.wrapping_add(1) && bytes.len() < MAX_PENDING);
        let mut bytes = match pending {
            _ if starts => header.to_vec(),
            Some((bytes, _)) => bytes,
            None => {
                return self.slice_header.map(|slice| syntax.fragment(&slice, flags & END, body));
            }
        };
        bytes.extend_from_slice(body);

        let mut headers = Vec::new();
        let is_compound = hides_units(syntax, &bytes);
        if let Some(slices) = detach_headers(syntax, &bytes, &mut headers) {
            detached.append(&mut headers);
            self.slice_header = Some([slices[0], slices[1]]);
            return Some(if ends {
                slices.to_vec()
            } else {
                syntax.fragment(slices, START, &slices[len..])
            });
        }
        if starts && ends && !is_compound {
            return Some(bytes);
        }
        match ends {
            true => detached.append(&mut headers),
            false => self.pending = Some((bytes, number)),
        }
        is_compound.then(Vec::new)
    }
}

/// Whether what passes for one unit begins with a start code, or is a header with others after it.
fn hides_units(syntax: Syntax, unit: &[u8]) -> bool {
    !syntax.is_slice(unit) && unit.windows(3).any(|bytes| bytes == [0, 0, 1])
}

/// Adds the units before the first slice to `detached`. Returns the rest, if any of a slice's data is there.
fn detach_headers<'a>(
    syntax: Syntax,
    bytes: &'a [u8],
    detached: &mut Vec<Vec<u8>>,
) -> Option<&'a [u8]> {
    for (at, unit) in split_at_start_codes(bytes) {
        if syntax.is_slice(unit) {
            return Some(&bytes[at..]).filter(|slices| slices.len() > syntax.header_len());
        }
        detached.push(unit.to_vec());
    }
    None
}

/// An aggregation packet with every unit that is in `units`.
fn aggregate(header: &[u8], units: &[&[u8]]) -> Vec<u8> {
    let mut payload = header.to_vec();
    for (_, unit) in units.iter().flat_map(|unit| split_at_start_codes(unit)) {
        payload.extend((unit.len() as u16).to_be_bytes());
        payload.extend_from_slice(unit);
    }
    payload
}
