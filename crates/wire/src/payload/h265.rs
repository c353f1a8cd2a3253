//! H.265 in one stream, in decoding order (RFC 7798).
//!
//! ```text
//! NAL header  |F|   type    |  layer id |TID+1|     aggregation (48): then lengths and units
//! FU (49)     then |S|E|   type    |
//! ```

use super::bits::Bits;
use super::context::{Context, PICTURE_SET, SEQUENCE_SET, VIDEO_SET};
use super::nal::{Nal, RECOVERY_POINT, each_aggregated};
use super::profile::Tools;
use super::{Resolution, Role, TOP_LAYER, Unit};
use crate::Malformed;

const CRA: u8 = 21;
const VPS: u8 = 32;
const SPS: u8 = 33;
const PPS: u8 = 34;
const PREFIX_SEI: u8 = 39;
const AGGREGATION: u8 = 48;
const FRAGMENT: u8 = 49;

/// After this a decoder starts afresh at a CRA picture, as it does at an IDR picture.
pub(super) const END_OF_SEQUENCE: [u8; 2] = [36 << 1, 1];

fn kind(first: u8) -> u8 {
    first >> 1 & 0x3F
}

fn each_nal<'a>(payload: &'a [u8], mut each: impl FnMut(Nal<'a>)) -> Result<(), Malformed> {
    let mut single = |nal: &'a [u8]| {
        let (header, body) = nal.split_first_chunk().ok_or(Malformed)?;
        each(Nal { header: *header, body: Some(body), whole: Some(nal) });
        Ok(())
    };
    match *payload {
        [first, _, ref rest @ ..] if kind(first) == AGGREGATION => each_aggregated(rest, single),
        [first, second, fragment, ref rest @ ..] if kind(first) == FRAGMENT => {
            let header = [first & 0x81 | (fragment & 0x3F) << 1, second];
            each(Nal { header, body: (fragment & 0x80 != 0).then_some(rest), whole: None });
            Ok(())
        }
        _ => single(payload),
    }
}

pub(super) fn inspect(payload: &[u8], marker: bool) -> Result<Unit, Malformed> {
    let mut unit = Unit::aside(marker);
    each_nal(payload, |nal| {
        let (mut own, [first, second]) = (Unit::aside(marker), nal.header);
        match kind(first) {
            kind @ ..VPS => {
                let temporal = (second & 7).saturating_sub(1);
                own.spatial = (first & 1) << 5 | second >> 3;
                own.role = if own.spatial == 0 { nal.slice_role() } else { Role::Rest };
                (own.layer, own.above_top) = (temporal.min(TOP_LAYER), temporal > TOP_LAYER);
                own.refresh_point = own.role == Role::First && (16..=CRA).contains(&kind);
                own.open_group = kind == CRA;
                // A stepwise point opens only its own sub-layer, and the top layer here stands for several.
                own.step_point =
                    matches!(kind, 2 | 3) || (matches!(kind, 4 | 5) && temporal < TOP_LAYER);
            }
            VPS => own.sets = VIDEO_SET,
            SPS => own.sets = SEQUENCE_SET,
            PPS => own.sets = PICTURE_SET,
            PREFIX_SEI => own.recovery_point = nal.sei_message(RECOVERY_POINT).is_some(),
            _ => {}
        }
        unit.merge(own);
    })?;
    Ok(unit)
}

pub(super) fn learn(payload: &[u8], context: &mut Context) {
    _ = each_nal(payload, |nal| {
        let kind = kind(nal.header[0]);
        let Some(whole) = nal.whole.filter(|_| (VPS..=PPS).contains(&kind)) else { return };
        let bytes = nal.unescaped();
        let bits = &mut Bits::new(&bytes);
        let id = match kind {
            VPS => bits.read(4),
            SPS => read_sps(bits, context),
            _ => bits.golomb(),
        };
        id.into_iter().for_each(|id| context.keep(kind, id, whole));
    });
}

/// Section 7.3.2.2, as far as the picture's size. Returns the set's id.
fn read_sps(bits: &mut Bits<'_>, context: &mut Context) -> Option<u32> {
    bits.skip(4)?;
    let (upper_layers, nested) = (bits.read(3)?, bits.flag()?);
    let profile = bits.read(8)? & 0x1F;
    bits.skip(88)?;
    if upper_layers > 0 {
        let present = bits.read(16)? >> (16 - 2 * upper_layers);
        bits.skip(88 * (present & 0xAAAA).count_ones() + 8 * (present & 0x5555).count_ones())?;
    }
    let (id, chroma) = (bits.golomb()?, bits.golomb()?);
    bits.skip((chroma == 3).into())?;
    let (mut width, mut height) = (bits.golomb()?, bits.golomb()?);
    if bits.flag()? {
        width = bits.crop(width, 1 + u32::from(matches!(chroma, 1 | 2)))?;
        height = bits.crop(height, 1 + u32::from(chroma == 1))?;
    }
    (context.nested, context.tools) = (nested, Tools::of_h265(profile as u8));
    context.resolution =
        Some(Resolution { width: width.try_into().ok()?, height: height.try_into().ok()? });
    Some(id)
}
