//! Which source sits in which slot.
//!
//! A pin comes first. Then a source stays where it is for as long as it is sending. Free slots take
//! the sources that have been sending longest, and failing that a silent one, so that its first
//! key frame is not missed.

use std::time::Instant;

use trestle_wire::payload::Kind;

use crate::conference::{Conference, LegKey, SlotKey, SourceKey};
use crate::forward::Slot;
use crate::host::Io;
use crate::ingress::Source;

/// Picks a source for a slot, given the seats that are already taken on its leg.
type Choice<'a> = dyn Fn(&Slot, &[Option<SourceKey>]) -> Option<SourceKey> + 'a;

impl Slot {
    /// Whether this slot of `leg` could carry `source` at all.
    pub(crate) fn can_carry(&self, leg: LegKey, source: &Source) -> bool {
        source.leg != leg && source.codecs().any(|codec| self.terms().by_codec(codec).is_some())
    }

    /// Whether it should, unasked. A slot for slides shows nothing else.
    fn suits(&self, leg: LegKey, source: &Source) -> bool {
        let for_slides = self.terms().slides && self.terms().kind == Kind::Video;
        self.can_carry(leg, source) && !source.muted && (source.terms.slides || !for_slides)
    }
}

impl Conference {
    /// Seats every leg afresh, after a source came, went, began or fell silent.
    pub(crate) fn seat_everyone(&mut self, io: &mut Io<'_>) {
        let unsettled = self.legs.iter().filter(|(key, leg)| {
            leg.slots().any(|(_, slot)| {
                let source = slot.source.and_then(|source| self.sources.get(source));
                !source.is_some_and(|source| source.is_live() && slot.can_carry(*key, source))
            })
        });
        for leg in unsettled.map(|(key, _)| key).collect::<Vec<_>>() {
            if self.seat(leg, io.now) {
                self.plan(leg, io);
            }
        }
    }

    /// Chooses the source of each of a leg's slots. Returns whether anything changed.
    pub(crate) fn seat(&mut self, key: LegKey, now: Instant) -> bool {
        let mut changed = false;
        for (line, chosen) in self.choose_seats(key).into_iter().enumerate() {
            let Some(slot) = self.legs[key].slot_mut(line).filter(|slot| slot.source != chosen)
            else {
                continue;
            };
            changed = true;
            let (before, demanding) =
                (std::mem::replace(&mut slot.source, chosen), slot.has_demands());
            if let Some(source) = chosen {
                let viewers = &mut self.sources[source].viewers;
                if !viewers.contains(&SlotKey { leg: key, line }) {
                    viewers.push(SlotKey { leg: key, line });
                }
            }
            for source in before.into_iter().chain(chosen) {
                self.review_for_viewer(source, demanding, now);
            }
        }
        changed
    }

    /// The source for each m-line of a leg.
    fn choose_seats(&self, key: LegKey) -> Vec<Option<SourceKey>> {
        let leg = &self.legs[key];
        let mut seats = vec![None; leg.lines.len()];
        let mut fill = |choose: &Choice<'_>| {
            for (line, slot) in leg.slots() {
                seats[line] = seats[line].or_else(|| choose(slot, &seats));
            }
        };
        let free = |slot: &Slot, seats: &[Option<SourceKey>], source: SourceKey| {
            self.sources.get(source).is_some_and(|found| slot.suits(key, found))
                && !seats.contains(&Some(source))
        };
        fill(&|slot, _| {
            let pin = slot.wishes.pin.as_ref()?;
            let pinned = |source: &Source| source.id == *pin && slot.can_carry(key, source);
            self.sources.iter().find(|(_, source)| pinned(source)).map(|(source, _)| source)
        });
        fill(&|slot, seats| {
            slot.source.filter(|s| free(slot, seats, *s) && self.sources[*s].is_live())
        });
        // Slots that hold a silent source choose last, so that it keeps its place if it can.
        let holds_one = |slot: &Slot| slot.source.is_some_and(|s| self.sources.contains_key(s));
        let longest_live =
            |slot: &Slot, seats: &[_]| self.live.iter().copied().find(|s| free(slot, seats, *s));
        fill(&|slot, seats| longest_live(slot, seats).filter(|_| !holds_one(slot)));
        fill(&longest_live);
        fill(&|slot, seats| slot.source.filter(|source| free(slot, seats, *source)));
        fill(&|slot, seats| self.sources.keys().find(|source| free(slot, seats, *source)));
        self.pair_voices_with_faces(key, &mut seats);
        seats
    }

    /// A receiver keeps its n-th audio slot in step with its n-th video slot, so the voices are moved
    /// to where their faces are. Moving audio costs nothing, as it needs no key frame.
    fn pair_voices_with_faces(&self, key: LegKey, seats: &mut [Option<SourceKey>]) {
        let of_kind =
            |kind| self.legs[key].slots().filter(move |(_, slot)| slot.terms().kind == kind);
        let movable = || of_kind(Kind::Audio).filter(|(_, slot)| slot.wishes.pin.is_none());
        let source = |seat: Option<SourceKey>| self.sources.get(seat?);
        for ((video, _), (audio, slot)) in of_kind(Kind::Video).zip(of_kind(Kind::Audio)) {
            let Some(face) = source(seats[video]).filter(|_| slot.wishes.pin.is_none()) else {
                continue;
            };
            let belongs = |voice: &Source| {
                voice.sender() == face.sender() && voice.terms.slides == face.terms.slides
            };
            let fits =
                |slot: &Slot, seat| source(seat).is_none_or(|voice| slot.can_carry(key, voice));
            let found = movable().find(|(line, other)| {
                source(seats[*line]).is_some_and(belongs)
                    && fits(slot, seats[*line])
                    && fits(other, seats[audio])
            });
            if let Some((line, _)) = found {
                seats.swap(audio, line);
            }
        }
    }
}
