//! What the packets on either side of a hole tell about what is in it.

use trestle_wire::payload::PictureId;

use crate::cache::{Cache, Entry, PacketInfo};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Gap {
    /// It holds the end of the frame before it.
    pub(crate) tail: bool,
    /// It holds the start of the frame after it.
    pub(crate) head: bool,
    /// How many whole frames it holds, if that can be known.
    pub(crate) frames: Option<u16>,
    /// One of those may be of the base layer.
    pub(crate) hides_base: bool,
}

impl Gap {
    /// The gap of `missing` packets between two that arrived.
    pub(crate) fn between(before: &PacketInfo, after: &PacketInfo, missing: usize) -> Self {
        let (tail, head) = (!before.unit.ends_frame, !after.unit.starts_frame);
        let frames = match before.picture.zip(after.picture) {
            _ if before.same_frame(after) => Some(0),
            Some((from, to)) => Some((to.wrapping_sub(from) & PictureId::MASK).saturating_sub(1)),
            None => (missing <= usize::from(tail) + usize::from(head)).then_some(0),
        };
        let bases = before.base.zip(after.base);
        let all_bases_seen = bases
            .is_some_and(|(from, to)| to.wrapping_sub(from) == u8::from(after.unit.layer == 0));
        Self { tail, head, frames, hides_base: frames != Some(0) && !all_bases_seen }
    }
}

/// The lowest layer that the loss of packet `number` can have harmed. `None` if no other frame needs it.
pub(super) fn harm_of(cache: &Cache, number: u64) -> Option<u8> {
    let harm = |info: &PacketInfo| (!info.unit.discardable).then_some(info.unit.layer);
    match cache.entry(number) {
        Some(Entry::Media(packet)) => return harm(&packet.info),
        Some(Entry::Padding) => return None,
        Some(Entry::Missing) | None => {}
    }
    let [Some(before), Some(after)] = cache.neighbours(number) else { return Some(0) };
    let gap = Gap::between(before, after, (after.number - before.number - 1) as usize);
    let whole = (gap.frames != Some(0)).then_some(u8::from(!gap.hides_base));
    let parts = [harm(before).filter(|_| gap.tail), harm(after).filter(|_| gap.head), whole];
    parts.into_iter().flatten().min()
}
