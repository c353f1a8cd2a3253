//! Completes what a packet says of its frame, in the formats where only some packets say it.
//!
//! A frame's layer, and whether it is a key frame, show in its first slice. Headers such as parameter
//! sets may come before that, and wait for it. From here on every packet is told as VP8's are.

use trestle_wire::payload::{Role, Unit};

use crate::cache::{Cache, Entry, PacketInfo};

/// More packets than this before a frame's first slice are not waited on.
const MAX_LEADING: usize = 16;

/// The numbers of the headers that lead up to `number` and pass `test`, nearest first.
fn leading(
    cache: &Cache,
    number: u64,
    test: impl Fn(&PacketInfo) -> bool,
) -> impl Iterator<Item = u64> {
    let leads = move |number: &u64| {
        cache
            .packet(*number)
            .is_some_and(|packet| packet.info.unit.role == Role::Aside && test(&packet.info))
    };
    let is_media = |number: &u64| !matches!(cache.entry(*number), Some(Entry::Padding));
    (0..number).rev().take(MAX_LEADING).filter(is_media).take_while(leads)
}

/// The last packet up to `newest` that routes can decide on.
pub(super) fn last_settled(cache: &Cache, newest: u64) -> u64 {
    leading(cache, newest + 1, |_| true).last().map_or(newest, |first| first - 1)
}

/// Completes `info`, given the nearest packet `before` it, and the headers that led up to it.
/// Those that are not yet `released` become part of its frame whatever their timestamps, since cameras
/// give them that of the frame before. Returns the number at which its frame starts, as far as it shows.
pub(super) fn settle(
    info: &mut PacketInfo,
    before: Option<PacketInfo>,
    cache: &mut Cache,
    released: u64,
) -> u64 {
    let own = info.unit;
    let before =
        before.filter(|before| before.timestamp == info.timestamp).map(|before| before.unit);
    let before = before.filter(|before| !(before.ends_frame && own.role == Role::Aside));
    if let Some(frame) = before.filter(|before| before.role != Role::Aside) {
        let (role, ends_frame, spatial) = (Role::Rest, own.ends_frame, own.spatial);
        info.unit =
            Unit { role, ends_frame, spatial, starts_frame: false, refresh_point: false, ..frame };
        return info.number;
    }
    if own.role == Role::Aside {
        (info.unit.starts_frame, info.unit.ends_frame) = (before.is_none(), false);
        return info.number;
    }
    let belongs =
        |header: &PacketInfo| header.timestamp == info.timestamp || header.number > released;
    let headers = leading(cache, info.number, belongs).last().unwrap_or(info.number)..info.number;
    let mut frame = own;
    headers
        .clone()
        .filter_map(|number| cache.packet(number))
        .for_each(|packet| frame.merge(packet.info.unit));
    let part = |number: u64, unit: Unit| {
        let starts_frame =
            number == headers.start && (own.role == Role::First || unit.starts_frame);
        let refresh_point = starts_frame && frame.refresh_point;
        Unit { starts_frame, refresh_point, role: unit.role, ends_frame: unit.ends_frame, ..frame }
    };
    for number in headers.clone() {
        if let Some(Entry::Media(packet)) = cache.entry_mut(number) {
            (packet.info.unit, packet.info.timestamp) =
                (part(number, packet.info.unit), info.timestamp);
        }
    }
    info.unit = part(info.number, own);
    headers.start
}
