//! RTP packets (RFC 3550 section 5.1).
//!
//! ```text
//! |V=2|P|X|  CC   |M|     PT      |       sequence number         |
//! |                           timestamp                           |
//! |                             SSRC                              |
//! |                      CSRC, CC times                           |
//! |       extension profile       |       length in words         |  if X
//! |                    extensions, then payload                   |
//! |                       padding                 | padding count |  if P
//! ```

mod extension;

use arrayvec::ArrayVec;

pub use extension::{Extension, Extensions};

use crate::{Malformed, Ssrc};

/// The length of a header with no CSRC and no extension.
pub const FIXED_HEADER_LEN: usize = 12;

/// The fields of the fixed header that a sender chooses.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Header {
    /// For video, the last packet of a frame; for audio, the first of a talk spurt.
    pub marker: bool,
    /// The format of the payload, by the number agreed in SDP.
    pub payload_type: u8,
    /// Rises by one for each packet.
    pub sequence_number: u16,
    /// The sampling instant, in the format's clock.
    pub timestamp: u32,
    /// The stream.
    pub ssrc: Ssrc,
}

/// A parsed packet, borrowed from its datagram.
#[derive(Debug, Clone, Copy)]
pub struct Packet<'a> {
    /// The fixed header.
    pub header: Header,
    /// The first contributing source.
    pub csrc: Option<Ssrc>,
    /// The header extensions.
    pub extensions: Extensions<'a>,
    /// The payload without padding; empty in a padding-only packet.
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Parses one datagram.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Malformed> {
        let (head, body) = datagram.split_at(header_len(datagram).ok_or(Malformed)?);
        let word =
            |at: usize| u32::from_be_bytes([head[at], head[at + 1], head[at + 2], head[at + 3]]);
        // A count of zero is not allowed, and is what devices write that set P on every packet.
        let padding = if head[0] & 0x20 == 0 { 0 } else { *body.last().ok_or(Malformed)? };
        let csrcs = usize::from(head[0] & 0xF);
        Ok(Self {
            header: Header {
                marker: head[1] & 0x80 != 0,
                payload_type: head[1] & 0x7F,
                sequence_number: word(0) as u16,
                timestamp: word(4),
                ssrc: Ssrc(word(8)),
            },
            csrc: (csrcs > 0).then(|| Ssrc(word(FIXED_HEADER_LEN))),
            extensions: match &head[FIXED_HEADER_LEN + 4 * csrcs..] {
                [high, low, _, _, block @ ..] => {
                    Extensions::new(u16::from_be_bytes([*high, *low]), block)
                }
                _ => Extensions::default(),
            },
            payload: &body[..body.len().checked_sub(padding.into()).ok_or(Malformed)?],
        })
    }
}

/// The length of a packet's header, which SRTP leaves in the clear.
pub fn header_len(datagram: &[u8]) -> Option<usize> {
    let first = *datagram.first().filter(|first| *first >> 6 == 2)?;
    let mut len = FIXED_HEADER_LEN + 4 * usize::from(first & 0xF);
    if first & 0x10 != 0 {
        let &[_, _, high, low] = datagram.get(len..len + 4)? else { return None };
        len += 4 + 4 * usize::from(u16::from_be_bytes([high, low]));
    }
    (len <= datagram.len()).then_some(len)
}

/// Zeroes the value of the header extension `id`, if the packet has it.
pub fn blank_extension(datagram: &mut [u8], id: u8) {
    let value = Packet::parse(datagram).ok().and_then(|packet| packet.extensions.get(id));
    if let Some(value) = value {
        let (start, len) = (value.as_ptr().addr() - datagram.as_ptr().addr(), value.len());
        datagram[start..start + len].fill(0);
    }
}

/// Whether a datagram on a shared port is RTCP rather than RTP (RFC 5761 section 4).
pub fn is_rtcp(datagram: &[u8]) -> bool {
    matches!(datagram, [_, 192..=223, ..])
}

/// The most contributing sources that are written.
pub const MAX_CSRCS: usize = 8;

/// Room for the fixed header, the CSRCs, every [`Extension`] and a payload descriptor.
pub type Head = ArrayVec<u8, 128>;

impl Header {
    /// Writes this header, with one-byte extensions (RFC 8285 section 4.2), into an empty `out`.
    ///
    /// An extension needs an id from 1 to 14 and a value of 1 to 16 bytes.
    #[inline]
    pub fn write(
        &self,
        csrc: Option<Ssrc>,
        extensions: &[(u8, &[u8])],
        padded: bool,
        out: &mut Head,
    ) {
        self.write_mixed(csrc.as_slice(), extensions, padded, out);
    }

    /// The same with a list of contributing sources, which is cut to [`MAX_CSRCS`].
    #[inline]
    pub fn write_mixed(
        &self,
        csrcs: &[Ssrc],
        extensions: &[(u8, &[u8])],
        padded: bool,
        out: &mut Head,
    ) {
        let csrcs = &csrcs[..csrcs.len().min(MAX_CSRCS)];
        let mut fixed = [0; FIXED_HEADER_LEN];
        fixed[0] = 0x80
            | u8::from(padded) << 5
            | u8::from(!extensions.is_empty()) << 4
            | csrcs.len() as u8;
        fixed[1] = u8::from(self.marker) << 7 | self.payload_type;
        fixed[2..4].copy_from_slice(&self.sequence_number.to_be_bytes());
        fixed[4..8].copy_from_slice(&self.timestamp.to_be_bytes());
        fixed[8..].copy_from_slice(&self.ssrc.0.to_be_bytes());
        append(out, &fixed);
        for csrc in csrcs {
            append(out, &csrc.0.to_be_bytes());
        }
        if !extensions.is_empty() {
            extension::write(extensions, out);
        }
    }
}

/// Appends bytes that the bridge itself chose, and that [`Head`] is sized for.
#[inline]
pub(crate) fn append(head: &mut Head, bytes: &[u8]) {
    head.try_extend_from_slice(bytes).expect("Head has room for all that the bridge writes");
}
