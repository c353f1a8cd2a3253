//! H.263 in the format of RFC 2190, and in that of RFC 4629, which H.263+ needs.
//!
//! ```text
//! RFC 2190   |F|P|SBIT |EBIT | ...     4 bytes, or with F 8, or with F and P 12
//! RFC 4629   |   RR    |P|V|   PLEN    |PEBIT|    P stands for two zero bytes of a start code
//! ```

use super::bits::Bits;
use super::{Picture, Resolution};

pub(super) const HEADER_LEN: usize = 4;
pub(super) const PLUS_HEADER_LEN: usize = 2;

/// The bits of a picture start code after its first two bytes.
const START_CODE_END: u32 = 0x20;
const EXTENDED_TYPE: u32 = 7;
const CUSTOM_FORMAT: u32 = 6;

/// The picture that a payload of RFC 2190 starts.
pub(super) fn picture(payload: &[u8]) -> Option<Picture> {
    let header_len = [4, 4, 8, 12][usize::from(payload.first()? >> 6)];
    read_header(payload.get(header_len..)?.strip_prefix(&[0, 0])?)
}

/// The picture that a payload of RFC 4629 starts.
pub(super) fn plus_picture(payload: &[u8]) -> Option<Picture> {
    let (&[first, second], rest) = payload.split_first_chunk()?;
    let extra = usize::from(first >> 1 & 1) + usize::from((first & 1) << 5 | second >> 3);
    read_header(rest.get(extra..).filter(|_| first & 4 != 0)?)
}

/// Section 5.1 of H.263.
fn read_header(data: &[u8]) -> Option<Picture> {
    let mut bits = Bits::new(data);
    (bits.read(6)? == START_CODE_END).then_some(())?;
    bits.skip(8 + 5)?; // temporal reference, and the flags before the source format
    let format = bits.read(3)?;
    if format != EXTENDED_TYPE {
        return Some(Picture { intra: !bits.flag()?, size: Resolution::of_cif_family(format) });
    }
    let format = if bits.read(3)? == 1 { bits.read(18)? >> 15 } else { 0 };
    let intra = bits.read(9)? >> 6 == 0;
    let mut custom = || {
        let multipoint = bits.flag()?;
        bits.skip(if multipoint { 2 + 4 } else { 4 })?;
        let (width, height) = (bits.read(9)? as u16, bits.read(10)? as u16 & 0x1FF);
        Some(Resolution { width: (width + 1) * 4, height: height * 4 })
    };
    Some(Picture {
        intra,
        size: if format == CUSTOM_FORMAT { custom() } else { Resolution::of_cif_family(format) },
    })
}
