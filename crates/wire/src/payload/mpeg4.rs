//! MPEG-4 Visual (RFC 6416). A payload is a piece of the bare stream, and a header starts one.

use super::context::{Context, SEQUENCE_SET};
use super::{Role, Unit};

const GROUP: u8 = 0xB3;
const PLANE: u8 = 0xB6;
const LAYERS: std::ops::RangeInclusive<u8> = 0x20..=0x2F;

/// The places and kinds of the start codes in a payload that begins with one.
fn start_codes(payload: &[u8]) -> impl Iterator<Item = (usize, u8)> {
    let headers = if payload.starts_with(&[0, 0, 1]) { payload } else { &[] };
    headers
        .windows(4)
        .enumerate()
        .filter(|(_, code)| code[..3] == [0, 0, 1])
        .map(|(at, code)| (at, code[3]))
}

pub(super) fn inspect(payload: &[u8], marker: bool) -> Unit {
    let mut unit = Unit { role: Role::Rest, ..Unit::aside(marker) };
    for (at, kind) in start_codes(payload) {
        unit.role = Role::Aside;
        if LAYERS.contains(&kind) {
            unit.sets = SEQUENCE_SET;
        } else if kind == PLANE {
            let intra = payload.get(at + 4).is_some_and(|first| first >> 6 == 0);
            return Unit { role: Role::First, refresh_point: intra, ..unit };
        }
    }
    unit
}

/// Keeps the configuration: all that comes before the first group or plane.
pub(super) fn learn(payload: &[u8], context: &mut Context) {
    let end = start_codes(payload).find(|(_, kind)| [GROUP, PLANE].contains(kind));
    let configuration = &payload[..end.map_or(payload.len(), |(at, _)| at)];
    if start_codes(configuration).any(|(_, kind)| LAYERS.contains(&kind)) {
        context.keep(0, 0, configuration);
    }
}
