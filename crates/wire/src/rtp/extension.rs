//! Header extensions (RFC 8285).
//!
//! ```text
//! profile 0xBEDE:  |  ID   | len-1 |  value...
//! profile 0x100x:  |      ID       |      len      |  value...
//! ```

use super::{Head, append};

const ONE_BYTE_PROFILE: u16 = 0xBEDE;
const TWO_BYTE_PROFILE: u16 = 0x1000;

/// The extensions that the bridge understands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extension {
    /// How loud an audio packet is (RFC 6464).
    AudioLevel,
    /// The m-line that a packet belongs to (RFC 9143).
    Mid,
    /// The simulcast encoding that a packet belongs to (RFC 8852).
    Rid,
    /// The encoding that a resend repairs (RFC 8852).
    RepairedRid,
    /// Counts the packets of all streams on a transport, for transport-wide feedback.
    TransportNumber,
    /// When the packet left, for a receiver that estimates the rate itself.
    SendTime,
}

impl Extension {
    /// Every extension, in the order of their discriminants.
    pub const ALL: [Self; 6] = [
        Self::AudioLevel,
        Self::Mid,
        Self::Rid,
        Self::RepairedRid,
        Self::TransportNumber,
        Self::SendTime,
    ];

    /// Those that are written as a packet leaves, and so differ each time that it is sent.
    pub const STAMPS: [Self; 2] = [Self::TransportNumber, Self::SendTime];

    /// The name in `a=extmap`.
    pub fn uri(self) -> &'static str {
        match self {
            Self::AudioLevel => "urn:ietf:params:rtp-hdrext:ssrc-audio-level",
            Self::Mid => "urn:ietf:params:rtp-hdrext:sdes:mid",
            Self::Rid => "urn:ietf:params:rtp-hdrext:sdes:rtp-stream-id",
            Self::RepairedRid => "urn:ietf:params:rtp-hdrext:sdes:repaired-rtp-stream-id",
            Self::TransportNumber => {
                "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01"
            }
            Self::SendTime => "http://www.webrtc.org/experiments/rtp-hdrext/abs-send-time",
        }
    }
}

/// The extensions of one packet, as `(id, value)`. Iteration ends at the first broken element.
#[derive(Debug, Clone, Copy, Default)]
pub struct Extensions<'a> {
    two_byte: bool,
    rest: &'a [u8],
}

impl<'a> Extensions<'a> {
    pub(super) fn new(profile: u16, block: &'a [u8]) -> Self {
        let two_byte = profile & 0xFFF0 == TWO_BYTE_PROFILE;
        Self { two_byte, rest: if two_byte || profile == ONE_BYTE_PROFILE { block } else { &[] } }
    }

    /// The value under `id`.
    pub fn get(mut self, id: u8) -> Option<&'a [u8]> {
        self.find(|(found, _)| *found == id).map(|(_, value)| value)
    }
}

impl<'a> Iterator for Extensions<'a> {
    type Item = (u8, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let start = self.rest.iter().position(|&byte| byte != 0)?;
        let (id, len, rest) = match (self.two_byte, &self.rest[start..]) {
            (true, [id, len, rest @ ..]) => (*id, *len, rest),
            (false, [first @ 0x10..=0xEF, rest @ ..]) => (first >> 4, (first & 0xF) + 1, rest),
            _ => return None,
        };
        let (value, rest) = rest.split_at_checked(len.into())?;
        self.rest = rest;
        Some((id, value))
    }
}

#[inline]
pub(super) fn write(extensions: &[(u8, &[u8])], out: &mut Head) {
    let len: usize = extensions.iter().map(|(_, value)| 1 + value.len()).sum();
    let [high, low] = ONE_BYTE_PROFILE.to_be_bytes();
    append(out, &[high, low, 0, len.div_ceil(4) as u8]);
    for (id, value) in extensions {
        out.push(id << 4 | (value.len() as u8 - 1));
        append(out, value);
    }
    append(out, &[0; 3][..len.next_multiple_of(4) - len]);
}
