//! The beginnings of H.264's parameter sets (sections 7.3.2.1 and 7.3.2.2). Cameras get the rest of an
//! SPS wrong often enough that nothing may depend on it.

use super::Resolution;
use super::bits::Bits;

/// The profiles whose SPS states its chroma format.
const HIGH_PROFILES: [u32; 13] = [44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244];

pub(super) fn picture_size(sps: &[u8]) -> Option<Resolution> {
    let bits = &mut Bits::new(sps);
    let profile = bits.read(8)?;
    bits.skip(16)?; // constraint flags and level
    bits.golomb()?; // id
    let chroma = if HIGH_PROFILES.contains(&profile) { read_chroma_format(bits)? } else { 1 };
    bits.golomb()?; // the width of frame_num
    match bits.golomb()? {
        0 => bits.skip_golombs(1)?,
        1 => {
            bits.skip(1)?;
            bits.skip_golombs(2)?;
            let cycle = bits.golomb()?;
            bits.skip_golombs(cycle)?;
        }
        _ => {}
    }
    bits.golomb()?; // reference frames
    bits.skip(1)?;
    let (columns, rows) = (bits.golomb()?.checked_add(1)?, bits.golomb()?.checked_add(1)?);
    let fields = if bits.flag()? { 1 } else { 2 };
    bits.skip(fields)?;
    let (mut width, mut height) = (columns.checked_mul(16)?, rows.checked_mul(16 * fields)?);
    if bits.flag()? {
        width = bits.crop(width, 1 + u32::from(matches!(chroma, 1 | 2)))?;
        height = bits.crop(height, fields * (1 + u32::from(chroma == 1)))?;
    }
    Some(Resolution { width: width.try_into().ok()?, height: height.try_into().ok()? })
}

fn read_chroma_format(bits: &mut Bits<'_>) -> Option<u32> {
    let chroma = bits.golomb()?;
    bits.skip((chroma == 3).into())?;
    bits.skip_golombs(2)?; // bit depths
    bits.skip(1)?;
    if bits.flag()? {
        for list in 0..if chroma == 3 { 12 } else { 8 } {
            if bits.flag()? {
                skip_scaling_list(bits, if list < 6 { 16 } else { 64 })?;
            }
        }
    }
    Some(chroma)
}

/// A list ends early where a scale comes to zero.
fn skip_scaling_list(bits: &mut Bits<'_>, len: usize) -> Option<()> {
    let mut scale = 8u8;
    for _ in 0..len {
        let code = bits.golomb()?;
        let step = code.div_ceil(2) as u8;
        scale = if code % 2 == 1 { scale.wrapping_add(step) } else { scale.wrapping_sub(step) };
        if scale == 0 {
            break;
        }
    }
    Some(())
}

/// Whether a PPS has slice groups or redundant pictures, which the constrained baseline profile lacks.
pub(super) fn uses_baseline_only_tools(pps: &[u8]) -> Option<bool> {
    let bits = &mut Bits::new(pps);
    bits.skip_golombs(2)?; // its id, and that of its SPS
    bits.skip(2)?;
    if bits.golomb()? > 0 {
        return Some(true);
    }
    bits.skip_golombs(2)?; // reference counts
    bits.skip(3)?;
    bits.skip_golombs(3)?; // quantizers
    bits.skip(2)?;
    bits.flag()
}
