//! The entries of codec control messages (RFC 5104 section 4, RFC 9627 section 3.1).
//!
//! Every entry starts with an SSRC. The diagrams show what follows it.

use bytes::{Buf, BufMut};

use super::{ssrc, take};
use crate::{Bitrate, Malformed, Ssrc};

/// Asks for a key frame.
///
/// ```text
/// |    Seq nr.    |                   Reserved                    |
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fir {
    /// The stream.
    pub ssrc: Ssrc,
    /// Rises with each new command, and stays for a repeat.
    pub number: u8,
}

impl Fir {
    pub(super) fn parse(fci: &mut &[u8]) -> Result<Self, Malformed> {
        Ok(Self { ssrc: ssrc(fci)?, number: fci.try_get_u32()?.to_be_bytes()[0] })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.put_u32(self.ssrc.0);
        out.put_slice(&[self.number, 0, 0, 0]);
    }
}

/// A bit rate limit and the overhead that it includes.
///
/// ```text
/// | MxTBR Exp |         MxTBR Mantissa          |Measured Overhead|
/// ```
///
/// The word is kept as it came: one rate has several encodings, and some peers repeat a TMMBR
/// until a TMMBN shows them their own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TmmbEntry {
    /// In a TMMBR the stream; in a TMMBN the owner of the limit.
    pub ssrc: Ssrc,
    /// Exponent, mantissa and overhead.
    pub word: u32,
}

impl TmmbEntry {
    const MANTISSA_BITS: u32 = 17;
    const MAX_OVERHEAD: u16 = 511;

    /// Encodes a limit, rounding the rate down.
    pub fn new(ssrc: Ssrc, bitrate: Bitrate, overhead: u16) -> Self {
        let (mantissa, exponent) = bitrate.to_float(Self::MANTISSA_BITS);
        let overhead = u32::from(overhead.min(Self::MAX_OVERHEAD));
        Self { ssrc, word: exponent << 26 | mantissa << 9 | overhead }
    }

    /// The maximum total media bit rate.
    pub fn bitrate(&self) -> Bitrate {
        Bitrate::from_float(self.word >> 9 & 0x1_FFFF, self.word >> 26)
    }

    /// Bytes of each packet that are not payload.
    pub fn overhead(&self) -> u16 {
        self.word as u16 & Self::MAX_OVERHEAD
    }

    pub(super) fn parse(fci: &mut &[u8]) -> Result<Self, Malformed> {
        Ok(Self { ssrc: ssrc(fci)?, word: fci.try_get_u32()? })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.put_u32(self.ssrc.0);
        out.put_u32(self.word);
    }
}

/// A choice between sharp and smooth pictures.
///
/// ```text
/// |    Seq nr.    |              Reserved               |  Index  |
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TradeOff {
    /// In a TSTR the stream; in a TSTN who asked.
    pub ssrc: Ssrc,
    /// The number of the request.
    pub number: u8,
    /// From 0, the sharpest, to [`Self::SMOOTHEST`].
    pub index: u8,
}

impl TradeOff {
    /// The index that asks for the highest frame rate.
    pub const SMOOTHEST: u8 = 31;

    pub(super) fn parse(fci: &mut &[u8]) -> Result<Self, Malformed> {
        let (ssrc, [number, _, _, index]) = (ssrc(fci)?, fci.try_get_u32()?.to_be_bytes());
        Ok(Self { ssrc, number, index: index & Self::SMOOTHEST })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.put_u32(self.ssrc.0);
        out.put_slice(&[self.number, 0, 0, self.index]);
    }
}

/// Carries H.271 messages.
///
/// ```text
/// |    Seq nr.    |0| Payload Type|            Length             |
/// |                  VBCM octet string ...        |    padding    |
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Vbcm {
    /// The stream.
    pub ssrc: Ssrc,
    /// Rises with each new command, and stays for a repeat.
    pub number: u8,
    /// The RTP payload type that the messages speak of.
    pub payload_type: u8,
    /// The messages, each `| type | size | payload`.
    pub octets: Vec<u8>,
}

/// The H.271 message types that the bridge acts on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum H271 {
    /// One or more pictures are wholly or partly lost.
    PicturesLost = 1,
    /// Blocks of one picture are lost.
    BlocksLost = 2,
    /// The sender should start again as if nothing had been received.
    Reset = 5,
}

impl H271 {
    /// Every type.
    pub const ALL: [Self; 3] = [Self::PicturesLost, Self::BlocksLost, Self::Reset];

    /// The type with this number.
    pub fn from_number(number: usize) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| *kind as usize == number)
    }
}

impl Vbcm {
    /// A reset request. Its payload is only the stop bit.
    pub fn reset(ssrc: Ssrc, number: u8, payload_type: u8) -> Self {
        Self { ssrc, number, payload_type, octets: vec![H271::Reset as u8, 1, 0x80] }
    }

    /// The known types among the messages.
    pub fn messages(&self) -> impl Iterator<Item = H271> + '_ {
        /// A type or size is a run of 0xFF bytes and one more, added up.
        fn number(octets: &mut &[u8]) -> Option<usize> {
            let run = octets.iter().position(|&byte| byte != 0xFF)?;
            Some(255 * run + usize::from(octets.split_off(..=run)?[run]))
        }
        let mut octets = &self.octets[..];
        std::iter::from_fn(move || {
            let kind = number(&mut octets)?;
            let size = number(&mut octets).unwrap_or(0);
            octets = octets.get(size..).unwrap_or_default();
            Some(kind)
        })
        .filter_map(H271::from_number)
    }

    pub(super) fn parse(fci: &mut &[u8]) -> Result<Self, Malformed> {
        let (ssrc, number, payload_type) = (ssrc(fci)?, fci.try_get_u8()?, fci.try_get_u8()?);
        let len = usize::from(fci.try_get_u16()?);
        let octets = take(fci, len.next_multiple_of(4))?[..len].to_vec();
        Ok(Self { ssrc, number, payload_type: payload_type & 0x7F, octets })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.put_u32(self.ssrc.0);
        out.put_slice(&[self.number, self.payload_type]);
        out.put_u16(self.octets.len() as u16);
        out.put_slice(&self.octets);
    }
}

/// One layer of a scalable stream.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct LayerIndex {
    /// The temporal layer.
    pub temporal: u8,
    /// The spatial or quality layer. Reserved in VP8.
    pub layer: u8,
}

/// Asks for a point from which more layers can be decoded.
///
/// ```text
/// |    Seq nr.    |C| Payload Type|           Reserved            |
/// |   RES   | TTID|     TLID      |   RES   | CTID|     CLID      |
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lrr {
    /// The stream.
    pub ssrc: Ssrc,
    /// Rises with each new command, and stays for a repeat.
    pub number: u8,
    /// The payload type that gives the indices their meaning.
    pub payload_type: u8,
    /// The layer that the receiver wants to decode.
    pub target: LayerIndex,
    /// The layer that it decodes now. Without one, every layer up to the target is meant.
    pub current: Option<LayerIndex>,
}

impl Lrr {
    pub(super) fn parse(fci: &mut &[u8]) -> Result<Self, Malformed> {
        let ssrc = ssrc(fci)?;
        let [number, format, _, _, ttid, tlid, ctid, clid] = fci.try_get_u64()?.to_be_bytes();
        Ok(Self {
            ssrc,
            number,
            payload_type: format & 0x7F,
            target: LayerIndex { temporal: ttid & 7, layer: tlid },
            current: (format & 0x80 != 0).then_some(LayerIndex { temporal: ctid & 7, layer: clid }),
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let format = u8::from(self.current.is_some()) << 7 | self.payload_type;
        let (target, current) = (self.target, self.current.unwrap_or_default());
        out.put_u32(self.ssrc.0);
        out.put_slice(&[self.number, format, 0, 0]);
        out.put_slice(&[target.temporal, target.layer, current.temporal, current.layer]);
    }
}
