//! Counts a stream's frames and base-layer frames.
//!
//! Senders leave PictureID out at 0, skip it for frames that they never sent, or never raise it. So where
//! no packet is missing, the sequence numbers decide and the ids are not looked at. Across a hole the ids
//! say how many frames are in it, if they have been regular. A stream whose ids are not goes on without
//! them from its next key frame: a receiver then follows its sequence numbers.

use trestle_wire::payload::{PictureId, Unit};

use crate::cache::PacketInfo;

/// An id is believed again after so many regular frames.
const PROBATION: u8 = 64;
/// What a frame without an id has, in a stream with them.
const OMITTED: PictureId = PictureId { value: 0, wide: true };

/// The counters of a frame moved further than the missing packets explain: the encoder started again.
#[derive(Debug)]
pub(super) struct Jump;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Numbering {
    /// The frames until each counter is believed again.
    odd_pictures: u8,
    odd_bases: u8,
    /// The frames until it counts as having no upper layers.
    layered: u8,
    /// About the shortest recent step of the timestamp.
    interval: u32,
}

/// How far the sender's own id moved.
fn written_step(from: &PacketInfo, to: &PacketInfo) -> u16 {
    to.unit.picture.unwrap_or(OMITTED).since(from.unit.picture.unwrap_or(OMITTED))
}

fn written_base_step(from: &PacketInfo, to: &PacketInfo) -> Option<u8> {
    Some(to.unit.base_index?.wrapping_sub(from.unit.base_index?))
}

fn moved(picture: Option<u16>, steps: u16) -> Option<u16> {
    picture.map(|picture| picture.wrapping_add(steps) & PictureId::MASK)
}

impl Numbering {
    fn is_one_frame(&self, earlier: &PacketInfo, later: &PacketInfo, missing: u64) -> bool {
        earlier.timestamp == later.timestamp
            && !(earlier.unit.ends_frame && (later.unit.starts_frame || missing > 0))
            && (missing == 0 || self.odd_pictures > 0 || earlier.unit.picture == later.unit.picture)
    }

    /// The frames from one to another, by their ids or else by their timestamps.
    fn frames_between(&self, from: &PacketInfo, to: &PacketInfo) -> u16 {
        if self.odd_pictures == 0 {
            return written_step(from, to);
        }
        let ticks = to.timestamp.wrapping_sub(from.timestamp).saturating_add(self.interval / 2);
        (ticks / self.interval.max(1)).clamp(1, PictureId::MASK.into()) as u16
    }

    /// Whether ids that have been regular leave frames out.
    pub(super) fn skips(&self, from: &Unit, to: &Unit) -> bool {
        let step = from.picture.zip(to.picture).map(|(from, to)| to.since(from));
        self.odd_pictures == 0 && step.is_some_and(|step| step > 1)
    }

    /// Numbers the packet `next`, which comes `missing` packets after `last`.
    #[inline]
    pub(super) fn number_newest(
        &mut self,
        last: &PacketInfo,
        next: &mut PacketInfo,
        missing: u64,
    ) -> Result<(), Jump> {
        let has_none = |info: &PacketInfo| {
            (info.picture, info.unit.picture, info.unit.base_index) == (None, None, None)
        };
        if has_none(last) && has_none(next) {
            return Ok(());
        }
        if next.number == last.number || self.is_one_frame(last, next, missing) {
            if next.unit.picture != last.unit.picture {
                self.odd_pictures = PROBATION;
            }
            (next.picture, next.base) = (last.picture, last.base);
            return Ok(());
        }
        let (key, is_base) = (next.unit.refresh_point, u8::from(next.unit.layer == 0));
        let (frames, bases) = match missing {
            0 => (1, is_base),
            _ => self.steps_across(last, next, missing).ok_or(Jump)?,
        };
        if missing == 0 && !key {
            self.observe(last, next);
        }

        let regular_base = self.odd_bases == 0;
        next.base = match (next.unit.base_index, last.base) {
            (Some(_), Some(base)) if regular_base || !key => Some(base.wrapping_add(bases)),
            (own, _) => own.filter(|_| regular_base && (key || last.unit.base_index.is_none())),
        };
        next.picture = moved(last.picture, frames);
        if key {
            let own =
                next.unit.picture.or(last.unit.picture.filter(|id| id.value == PictureId::MASK));
            // A base index is of no use to a receiver without a picture id.
            let usable = own.filter(|_| self.odd_pictures == 0 || next.base.is_some());
            next.picture = usable.map(|own| next.picture.unwrap_or(own.value));
        }
        Ok(())
    }

    /// The frames and base-layer frames that a hole adds, if its packets can hold so many.
    fn steps_across(
        &self,
        last: &PacketInfo,
        next: &PacketInfo,
        missing: u64,
    ) -> Option<(u16, u8)> {
        let parts = u64::from(!last.unit.ends_frame) + u64::from(!next.unit.starts_frame);
        let most = (missing + 1).saturating_sub(parts).clamp(1, PictureId::MASK.into()) as u16;
        let is_narrow = |info: &PacketInfo| info.unit.picture.is_some_and(|id| !id.wide);
        let frames = match self.frames_between(last, next) {
            _ if most == 1 || last.picture.is_none() => most,
            frames if self.odd_pictures > 0 => frames.min(most),
            // So many frames may be missing that a 7-bit id has come round.
            _ if most >= 128 && (is_narrow(last) || is_narrow(next)) => return None,
            frames => Some(frames).filter(|frames| (1..=most).contains(frames))?,
        };
        let bases = match written_base_step(last, next) {
            _ if frames >= 256 && last.base.is_some() => return None,
            Some(bases) if self.odd_bases == 0 => {
                Some(bases).filter(|bases| u16::from(*bases) <= frames)?
            }
            // Nothing tells how many of the missing frames are of the base layer.
            _ if frames > 1 && self.layered > 0 && last.base.is_some() => return None,
            _ => ((frames - 1) as u8).wrapping_add(u8::from(next.unit.layer == 0)),
        };
        Some((frames, bases))
    }

    /// Takes two frames with nothing in between.
    fn observe(&mut self, last: &PacketInfo, next: &PacketInfo) {
        let judge = |odd: &mut u8, regular: bool| {
            *odd = if regular { odd.saturating_sub(1) } else { PROBATION }
        };
        judge(&mut self.odd_pictures, written_step(last, next) == 1);
        judge(&mut self.layered, next.unit.layer == 0);
        let expected = u8::from(next.unit.layer == 0);
        judge(
            &mut self.odd_bases,
            written_base_step(last, next).is_none_or(|step| step == expected),
        );
        self.interval = match (next.timestamp.wrapping_sub(last.timestamp), self.interval) {
            (0, interval) => interval,
            (ticks, 0) => ticks,
            (ticks, interval) => ticks.min(interval.saturating_add(interval / 16 + 1)),
        };
    }

    /// Numbers a packet that comes `late`, from the nearest ones on either side of it.
    pub(super) fn number_late(
        &self,
        before: Option<&PacketInfo>,
        late: &mut PacketInfo,
        after: &PacketInfo,
    ) -> Result<(), Jump> {
        let distance =
            |from: &PacketInfo, to: &PacketInfo| to.number.saturating_sub(from.number + 1);
        let sibling =
            before.filter(|before| self.is_one_frame(before, late, distance(before, late)));
        let sibling =
            sibling.or(self.is_one_frame(late, after, distance(late, after)).then_some(after));
        (late.picture, late.base) = match (sibling, before) {
            (Some(sibling), _) => (sibling.picture, sibling.base),
            (None, Some(before)) => {
                let room = before
                    .picture
                    .zip(after.picture)
                    .map(|(from, to)| to.wrapping_sub(from) & PictureId::MASK);
                let most = room
                    .map_or(Some(u16::MAX), |room| room.checked_sub(1).filter(|free| *free > 0));
                let frames = self.frames_between(before, late).clamp(1, most.ok_or(Jump)?);
                let bases = written_base_step(before, late).filter(|_| self.odd_bases == 0);
                let bases = bases
                    .unwrap_or(((frames - 1) as u8).wrapping_add(u8::from(late.unit.layer == 0)));
                (moved(before.picture, frames), before.base.map(|base| base.wrapping_add(bases)))
            }
            (None, None) => {
                let frames = self.frames_between(late, after).max(1);
                let base = after.base.zip(written_base_step(late, after));
                (
                    moved(after.picture, frames.wrapping_neg()),
                    base.map(|(base, back)| base.wrapping_sub(back)),
                )
            }
        };
        Ok(())
    }
}
