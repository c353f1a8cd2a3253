//! H.261 (RFC 4587).
//!
//! ```text
//! |SBIT |EBIT |I|V| GOBN  |   MBAP  |  QUANT  |  HMVD   |  VMVD   |
//! ```

use super::bits::Bits;
use super::{Picture, Resolution};

pub(super) const HEADER_LEN: usize = 4;
const PICTURE_START: u32 = 0x10;

/// The picture that a payload starts. H.261 has no picture types. An encoder answers a request for a
/// fast update with an intra picture that sets the freeze picture release bit (section 4.3.3 of H.261).
pub(super) fn picture(payload: &[u8]) -> Option<Picture> {
    let (header, data) = payload.split_first_chunk::<HEADER_LEN>()?;
    let mut bits = Bits::new(data);
    bits.skip((header[0] >> 5).into())?;
    (bits.read(20)? == PICTURE_START).then_some(())?;
    bits.skip(5 + 2)?; // temporal reference, split screen and document camera
    let (releases, cif, all_intra) = (bits.flag()?, bits.flag()?, header[0] & 2 != 0);
    Some(Picture {
        intra: releases || all_intra,
        size: Resolution::of_cif_family(if cif { 3 } else { 2 }),
    })
}
