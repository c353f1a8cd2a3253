//! Which source sits in which slot.
//!
//! Pins come first. Then a leg's slots show the sources that rank highest, and a source stays in its
//! slot for as long as it is among those. Voices rank by who talks. Pictures rank screens first, then
//! by who last had the floor, and then by who has been sending longest. A slot that is left takes a
//! silent source, so that its first key frame is not missed.

use std::cmp::Reverse;
use std::time::Instant;

use trestle_wire::payload::Kind;

use crate::conference::{Conference, LegKey, SlotKey, SourceKey};
use crate::forward::Slot;
use crate::host::Io;
use crate::ingress::Source;

/// The source for each m-line of a leg.
type Seats = [Option<SourceKey>];

impl Slot {
    fn is_for_slides(&self) -> bool {
        self.terms().slides && self.terms().kind == Kind::Video
    }
}

impl Conference {
    /// Whether a slot of `leg` could carry `source` at all. A mixer can transcode any audio.
    pub(crate) fn can_carry(&self, leg: LegKey, slot: &Slot, source: &Source) -> bool {
        let transcodes =
            self.mixing.enabled && [slot.terms().kind, source.terms.kind] == [Kind::Audio; 2];
        source.leg != leg
            && (transcodes || source.may_send().any(|sent| slot.terms().taking(sent).is_ok()))
    }

    /// Whether it should, unasked. A slot for slides shows nothing else.
    fn suits(&self, leg: LegKey, slot: &Slot, source: SourceKey) -> bool {
        self.sources.get(source).is_some_and(|source| {
            !source.muted
                && (source.terms.slides || !slot.is_for_slides())
                && self.can_carry(leg, slot, source)
        })
    }

    pub(crate) fn pinned(&self, leg: LegKey, slot: &Slot) -> Option<SourceKey> {
        let pin = slot.wishes.pin.as_ref()?;
        let is_pinned = |source: &Source| source.id == *pin && self.can_carry(leg, slot, source);
        self.sources.iter().find(|(_, source)| is_pinned(source)).map(|(source, _)| source)
    }

    /// Seats every leg afresh, after a source came, went, began or fell silent.
    pub(crate) fn seat_everyone(&mut self, io: &mut Io<'_>) {
        self.seat_everyone_of(None, io);
    }

    /// The same, if only the sources of one kind have changed their order.
    pub(crate) fn seat_everyone_of(&mut self, kind: Option<Kind>, io: &mut Io<'_>) {
        let sources = &self.sources;
        self.pictures.sort_by_key(|key| (standing(&sources[*key]), sources[*key].live_since));
        let kinds = [Kind::Audio, Kind::Video]
            .into_iter()
            .filter(|own| kind.is_none_or(|kind| kind == *own));
        let unsettled =
            self.legs.keys().filter(|leg| kinds.clone().any(|kind| !self.is_settled(*leg, kind)));
        for leg in unsettled.collect::<Vec<_>>() {
            if self.seat(leg, io.now) {
                self.plan(leg, io);
            }
        }
    }

    /// A quick look that spares most legs the whole choice: every slot has a source that is sending,
    /// and none that is left out ranks above one of those.
    fn is_settled(&self, key: LegKey, kind: Kind) -> bool {
        let leg = &self.legs[key];
        let slots =
            || leg.slots().map(|(_, slot)| slot).filter(move |slot| slot.terms().kind == kind);
        let mixed = slots().any(|slot| slot.mixed);
        if kind == Kind::Audio && (mixed || self.wants_mix(key, leg).is_some()) {
            return mixed && self.wants_mix(key, leg).is_some();
        }
        let is_served = |slot: &Slot| {
            let source = slot.source.and_then(|source| self.sources.get(source));
            // The source that it is pinned to may be back from a hold.
            let stands_in = |source: &Source| {
                slot.wishes.pin.as_ref().is_some_and(|pin| *pin != source.id)
                    && self.pinned(key, slot).is_some()
            };
            source.is_some_and(|source| {
                source.is_live() && self.can_carry(key, slot, source) && !stands_in(source)
            })
        };
        if !slots().all(is_served) {
            return false;
        }
        let free = || slots().filter(|slot| slot.wishes.pin.is_none());
        let mut unseen = free().count();
        for source in self.ranking(kind) {
            if unseen == 0 {
                break;
            }
            match slots().find(|slot| slot.source == Some(source)) {
                Some(slot) => unseen -= usize::from(slot.wishes.pin.is_none()),
                None if free().any(|slot| self.suits(key, slot, source)) => return false,
                None => {}
            }
        }
        true
    }

    /// The sources of a kind that are sending, the most wanted first.
    fn ranking(&self, kind: Kind) -> impl Iterator<Item = SourceKey> {
        let all = if kind == Kind::Audio { &self.voices } else { &self.pictures };
        all.iter().copied().filter(|key| self.sources[*key].is_live())
    }

    /// Chooses the source of each of a leg's slots. Returns whether anything changed.
    pub(crate) fn seat(&mut self, key: LegKey, now: Instant) -> bool {
        let (mixed, mut changed) = (self.wants_mix(key, &self.legs[key]), false);
        for (line, chosen) in self.choose_seats(key, mixed).into_iter().enumerate() {
            let Some(slot) = self.legs[key].slot_mut(line) else { continue };
            changed |= std::mem::replace(&mut slot.mixed, mixed == Some(line)) != slot.mixed;
            if slot.source == chosen {
                continue;
            }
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

    /// The source for each m-line of a leg, but for the one that is `mixed`.
    fn choose_seats(&self, key: LegKey, mixed: Option<usize>) -> Vec<Option<SourceKey>> {
        let leg = &self.legs[key];
        let mut seats = vec![None; leg.lines.len()];
        for (line, slot) in leg.slots() {
            seats[line] = self.pinned(key, slot);
        }
        for (kind, for_slides) in [(Kind::Video, true), (Kind::Video, false), (Kind::Audio, false)]
        {
            let belongs = |(line, slot): &(usize, &Slot)| {
                (slot.terms().kind, slot.is_for_slides()) == (kind, for_slides)
                    && seats[*line].is_none()
                    && mixed != Some(*line)
            };
            let slots: Vec<_> = leg.slots().filter(belongs).collect();
            if !slots.is_empty() {
                self.fill(key, (kind, &slots), &mut seats);
            }
        }
        self.pair_voices_with_faces(key, &mut seats);
        seats
    }

    /// Seats some free slots that are all for the same kind of thing.
    fn fill(&self, key: LegKey, (kind, slots): (Kind, &[(usize, &Slot)]), seats: &mut Seats) {
        let free = |slot: &Slot, seats: &Seats, source: SourceKey| {
            !seats.contains(&Some(source)) && self.suits(key, slot, source)
        };
        let mut ranking: Vec<_> = self.ranking(kind).collect();
        if kind == Kind::Video {
            // Among those that have never spoken, whoever is on show stays.
            let shown =
                |source: &SourceKey| slots.iter().any(|(_, slot)| slot.source == Some(*source));
            ranking.sort_by_cached_key(|source| (standing(&self.sources[*source]), !shown(source)));
        }
        let wanted = ranking
            .iter()
            .filter(|source| slots.iter().any(|(_, slot)| free(slot, seats, **source)));
        let visible: Vec<_> = wanted.copied().take(slots.len()).collect();
        let mut pass = |choose: &dyn Fn(&Slot, &Seats) -> Option<SourceKey>| {
            for (line, slot) in slots {
                seats[*line] = seats[*line].or_else(|| choose(slot, seats));
            }
        };
        pass(&|slot, seats| {
            slot.source.filter(|source| visible.contains(source) && free(slot, seats, *source))
        });
        // Slots that hold a source choose last, so that a silent one keeps its place if it can.
        let holds_one =
            |slot: &Slot| slot.source.is_some_and(|source| self.sources.contains_key(source));
        let best = |slot: &Slot, seats: &Seats| {
            ranking.iter().copied().find(|source| free(slot, seats, *source))
        };
        pass(&|slot, seats| best(slot, seats).filter(|_| !holds_one(slot)));
        pass(&best);
        pass(&|slot, seats| slot.source.filter(|source| free(slot, seats, *source)));
        pass(&|slot, seats| self.sources.keys().find(|source| free(slot, seats, *source)));
    }

    /// A receiver keeps its n-th audio slot in step with its n-th video slot, so the voices are moved
    /// to where their faces are. Moving audio costs nothing, as it needs no key frame.
    fn pair_voices_with_faces(&self, key: LegKey, seats: &mut Seats) {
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
            let fits = |slot: &Slot, seat| {
                source(seat).is_none_or(|voice| self.can_carry(key, slot, voice))
            };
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

/// The lower, the more a picture is wanted.
fn standing(source: &Source) -> (bool, Reverse<Option<Instant>>) {
    (!source.terms.slides, Reverse(source.took_floor))
}
