//! What the packets on either side of a hole tell about what is in it.

use trestle_wire::payload::PictureId;

use super::cache::Mark;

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
    pub(crate) fn between(before: &Mark, after: &Mark, missing: usize) -> Self {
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
