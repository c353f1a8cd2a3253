//! H.264 in packetization modes 0 and 1 (RFC 6184), and its scalable extension in one stream (RFC 6190).
//!
//! ```text
//! NAL header  |F|NRI|  type   |       STAP-A (24): then lengths and units
//! FU-A (28)   |F|NRI|   28    |S|E|R|  type   |
//! types 14, 20 and 30 go on   |R|I|   PRID    |N| DID |  QID  | TID |U|D|O| RR|
//! ```

use super::bits::Bits;
use super::context::{Context, PICTURE_SET, SEQUENCE_SET};
use super::nal::{Nal, RECOVERY_POINT, each_aggregated};
use super::profile::Tools;
use super::{Role, TOP_LAYER, Unit, h264_sets};
use crate::Malformed;

const IDR: u8 = 5;
const SEI: u8 = 6;
const SPS: u8 = 7;
const PPS: u8 = 8;
const PREFIX: u8 = 14;
const SUBSET_SPS: u8 = 15;
const SCALABLE_SLICE: u8 = 20;
const STAP_A: u8 = 24;
const FU_A: u8 = 28;
const PACSI: u8 = 30;

/// A slice header that starts a picture, all of whose slices are intra.
const INTRA_PICTURE: u8 = 0x88;
/// SEI messages of annex G.
const SCALABILITY_INFO: usize = 24;
const TEMPORAL_SWITCHING_POINT: usize = 35;

fn kind(nal: &Nal<'_>) -> u8 {
    nal.header[0] & 0x1F
}

fn each_nal<'a>(payload: &'a [u8], mut each: impl FnMut(Nal<'a>)) -> Result<(), Malformed> {
    let mut single = |nal: &'a [u8]| {
        let (first, body) = nal.split_first().ok_or(Malformed)?;
        each(Nal { header: [*first, 0], body: Some(body), whole: Some(nal) });
        Ok(())
    };
    match payload {
        [first, rest @ ..] if first & 0x1F == STAP_A => each_aggregated(rest, single),
        [first, fragment, rest @ ..] if first & 0x1F == FU_A => {
            let body = (fragment & 0x80 != 0).then_some(rest);
            each(Nal { header: [first & 0xE0 | fragment & 0x1F, 0], body, whole: None });
            Ok(())
        }
        // The others from 25 to 29 are of the interleaved mode. Cameras put data of their own in 31.
        [first, ..] if matches!(first & 0x1F, 0 | 25..=29 | 31) => Err(Malformed),
        _ => single(payload),
    }
}

/// Without `scalable` there are no layers, and pictures that nothing refers to count as layer 1.
pub(super) fn inspect(payload: &[u8], marker: bool, scalable: bool) -> Result<Unit, Malformed> {
    let mut unit = Unit::aside(marker);
    each_nal(payload, |nal| {
        let mut own = Unit::aside(marker);
        match (kind(&nal), nal.body) {
            (kind @ 1..=IDR, _) => {
                own.role = if matches!(kind, 3 | 4) { Role::Rest } else { nal.slice_role() };
                own.refresh_point = kind == IDR && own.role == Role::First;
                own.discardable = !scalable && nal.header[0] & 0x60 == 0;
                own.recovery_point =
                    !own.discardable && matches!(nal.body, Some([INTRA_PICTURE, ..]));
                (own.layer, own.sync_point) = (own.discardable.into(), own.discardable);
            }
            (SPS, _) => own.sets = SEQUENCE_SET,
            (PPS, _) => own.sets = PICTURE_SET,
            (SEI, _) => {
                own.step_point = scalable && nal.sei_message(TEMPORAL_SWITCHING_POINT).is_some();
                own.recovery_point = nal.sei_message(RECOVERY_POINT).is_some();
            }
            (PREFIX | SCALABLE_SLICE | PACSI, Some([_, spatial, temporal, ..])) if scalable => {
                own.spatial = spatial & 0x7F;
                (own.layer, own.above_top) =
                    ((temporal >> 5).min(TOP_LAYER), temporal >> 5 > TOP_LAYER);
            }
            _ => {}
        }
        if kind(&nal) == SCALABLE_SLICE {
            own.role = Role::Rest;
        }
        unit.merge(own);
    })?;
    unit.needs_mode_1 = matches!(payload[0] & 0x1F, STAP_A | FU_A);
    Ok(unit)
}

pub(super) fn learn(payload: &[u8], context: &mut Context) {
    _ = each_nal(payload, |nal| {
        let bytes = || nal.unescaped();
        match (kind(&nal), nal.whole) {
            (kind @ (SPS | SUBSET_SPS), Some(whole)) => {
                let bytes = bytes();
                let Some(id) = bytes.get(3..).and_then(|rest| Bits::new(rest).golomb()) else {
                    return;
                };
                context.keep(if kind == SPS { 0 } else { 1 }, id, whole);
                if kind == SPS {
                    context.set_tools(Tools::of_h264(bytes[0], bytes[1]));
                    context.resolution = h264_sets::picture_size(&bytes);
                }
            }
            (PPS, Some(whole)) => {
                let bytes = bytes();
                Bits::new(&bytes).golomb().into_iter().for_each(|id| context.keep(2, id, whole));
                if h264_sets::uses_baseline_only_tools(&bytes) == Some(true) {
                    context.note_slice_groups();
                }
            }
            (SEI, _) => {
                if let Some([first, ..]) = nal.sei_message(SCALABILITY_INFO).as_deref() {
                    context.nested = first & 0x80 != 0;
                }
            }
            _ => {}
        }
    });
}
