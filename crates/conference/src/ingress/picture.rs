//! Completes what a packet says of its frame, in the formats where only some packets say it.
//!
//! A frame's layer, and whether it is a key frame, show in its first slice. Headers such as parameter
//! sets may come before that, and wait for it. From here on every packet is told as VP8's are.

use trestle_wire::payload::{Role, Unit};

use super::cache::{Cache, Entry, Mark};

/// More packets than this before a frame's first slice are not waited on.
const MAX_LEADING: usize = 16;

/// The numbers of the headers that lead up to `number`, nearest first.
fn leading(cache: &Cache, number: u64, timestamp: Option<u32>) -> impl Iterator<Item = u64> {
    let leads = move |number: &u64| {
        let mark = cache.packet(*number).map(|packet| packet.mark);
        mark.is_some_and(|mark| {
            mark.unit.role == Role::Aside && timestamp.is_none_or(|own| own == mark.timestamp)
        })
    };
    (0..number).rev().take(MAX_LEADING).take_while(leads)
}

/// The last packet up to `newest` that slots can decide on.
pub(super) fn last_settled(cache: &Cache, newest: u64) -> u64 {
    newest - leading(cache, newest + 1, None).count() as u64
}

/// Completes `mark`, given the nearest packet `before` it, and the headers that led up to it.
/// Returns the number at which its frame starts, as far as it shows.
pub(super) fn settle(mark: &mut Mark, before: Option<Mark>, cache: &mut Cache) -> u64 {
    let own = mark.unit;
    let before =
        before.filter(|before| before.timestamp == mark.timestamp).map(|before| before.unit);
    if let Some(frame) = before.filter(|before| before.role != Role::Aside) {
        let (role, ends_frame, spatial) = (Role::Rest, own.ends_frame, own.spatial);
        mark.unit =
            Unit { role, ends_frame, spatial, starts_frame: false, refresh_point: false, ..frame };
        return mark.number;
    }
    if own.role == Role::Aside {
        (mark.unit.starts_frame, mark.unit.ends_frame) = (before.is_none(), false);
        return mark.number;
    }
    let headers =
        mark.number - leading(cache, mark.number, Some(mark.timestamp)).count() as u64..mark.number;
    let mut frame = own;
    headers
        .clone()
        .filter_map(|number| cache.packet(number))
        .for_each(|packet| frame.merge(packet.mark.unit));
    let part = |number: u64, unit: Unit| {
        let starts_frame =
            number == headers.start && (own.role == Role::First || unit.starts_frame);
        let refresh_point = starts_frame && frame.refresh_point;
        Unit { starts_frame, refresh_point, role: unit.role, ends_frame: unit.ends_frame, ..frame }
    };
    for number in headers.clone() {
        if let Some(Entry::Media(packet)) = cache.entry_mut(number) {
            packet.mark.unit = part(number, packet.mark.unit);
        }
    }
    mark.unit = part(mark.number, own);
    headers.start
}
