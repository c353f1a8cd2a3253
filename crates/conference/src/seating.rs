//! Which source sits in which of a leg's slots (last-N). It changes nothing itself.
//!
//! Pins come first. Then the slots show the sources that rank highest, and a source stays in its slot for as
//! long as it is among those. A slot that is left takes a silent source, so that its first key frame is not
//! missed.

use trestle_wire::payload::Kind;

use crate::keys::SourceKey;
use crate::leg::Leg;
use crate::ranking::{Ranking, picture_rank};
use crate::settings::{RatePolicy, Settings};
use crate::slot::Slot;
use crate::source::{Source, Sources};
use crate::tap::Tap;

/// The source for each m-line of a leg.
type Seats = [Option<SourceKey>];

fn is_for_slides(slot: &Slot) -> bool {
    slot.terms().slides && slot.kind() == Kind::Video
}

/// One leg, and the sources that it could be shown.
#[derive(Clone, Copy)]
pub(crate) struct Seating<'a> {
    leg: &'a Leg,
    sources: &'a Sources,
    ranking: &'a Ranking,
    /// There is a mixer, which can also transcode any audio.
    can_mix: bool,
}

impl<'a> Seating<'a> {
    pub(crate) fn new(
        leg: &'a Leg,
        sources: &'a Sources,
        ranking: &'a Ranking,
        can_mix: bool,
    ) -> Self {
        Self { leg, sources, ranking, can_mix }
    }

    /// Whether a slot could carry `source` at all.
    pub(crate) fn can_carry(self, slot: &Slot, source: &Source) -> bool {
        let transcodes = self.can_mix && slot.kind() == Kind::Audio;
        let can_take = |part: &Source| part.can_be_sent_to(slot.terms());
        slot.kind() == source.kind()
            && source.leg() != Some(self.leg.key())
            && !source.is_fallback()
            && (transcodes || self.sources.parts_of(source).any(can_take))
    }

    /// The source in a slot, whichever of its parts that carries.
    fn occupant(self, slot: &Slot) -> Option<SourceKey> {
        self.sources.main_of(slot.seated()?)
    }

    /// The part of its source that a slot should change to, if any. It keeps a fallback that it has, since
    /// each change costs a key frame, but does not wait for one for long where the main source would do.
    pub(crate) fn better_part(self, slot: &Slot, settings: &Settings) -> Option<SourceKey> {
        let (seated, key) = (slot.seated()?, self.occupant(slot)?);
        let main = Some(&self.sources[key]).filter(|main| !main.fallbacks().is_empty())?;
        let can_take = |part: &SourceKey| self.sources[*part].can_be_sent_to(slot.terms());
        let has_failed = |part: &SourceKey| self.sources[*part].has_failed();
        let stays = can_take(&seated)
            && !has_failed(&seated)
            && (seated != key || self.serves(slot, main, settings));
        let others = main.fallbacks().iter().copied().chain([key]).filter(|_| !stays);
        others.filter(can_take).min_by_key(has_failed).filter(|part| *part != seated)
    }

    /// Whether a slot can have what it needs of a main source, at no cost to the other viewers of that.
    fn serves(self, slot: &Slot, main: &Source, settings: &Settings) -> bool {
        let rungs = main.ladder().rungs();
        let Some(format) = main.format_for(slot.terms()).ok().filter(|_| !rungs.is_empty()) else {
            return true;
        };
        let binds = || {
            let stated = self.leg.own_limit(slot).tuples(slot.overhead());
            (rungs.len() == 1 && slot.requests().trade_off().requested().is_some())
                || stated.chain(slot.tuples()).any(|it| main.would_be_lowered_by(it, settings))
        };
        rungs.iter().any(|rung| rung.fits_size(format) && rung.fits_macroblock_rate(format))
            && (slot.terms().webrtc || settings.rate_policy == RatePolicy::Slowest || !binds())
    }

    /// About how many comparisons it takes to find that the leg `is_settled`, or else to seat it.
    pub(crate) fn effort(self, is_settled: bool) -> usize {
        let formats = self.leg.slots().map(|(_, slot)| slot.terms().formats.len());
        match is_settled {
            true => self.leg.line_count().pow(2),
            false => formats.sum::<usize>() * (self.sources.count() + 1),
        }
    }

    /// Whether it should, unasked. A slot for slides shows nothing else.
    fn suits(self, slot: &Slot, source: SourceKey) -> bool {
        self.sources.get(source).is_some_and(|source| {
            !source.is_muted()
                && (source.terms().slides || !is_for_slides(slot))
                && self.can_carry(slot, source)
        })
    }

    /// The source with this id, if the slot can carry it.
    pub(crate) fn pinnable(self, slot: &Slot, id: &str) -> Option<SourceKey> {
        let is_it = |source: &Source| source.id() == id && self.can_carry(slot, source);
        self.sources.iter().find(|(_, source)| is_it(source)).map(|(key, _)| key)
    }

    fn pinned(self, slot: &Slot) -> Option<SourceKey> {
        self.pinnable(slot, slot.preferences().pin.as_ref()?)
    }

    /// The sources of a kind that are sending, the most wanted first.
    pub(crate) fn live(self, kind: Kind) -> impl Iterator<Item = SourceKey> {
        self.ranking.of_kind(kind).iter().copied().filter(move |key| self.sources[*key].is_live())
    }

    /// Whether the leg is shown nothing but what it has pinned.
    fn takes_only_pins(self) -> bool {
        matches!(self.leg.tap(), Some(Tap::Sources { .. }))
    }

    /// The m-line of the leg's one audio slot, if that should have a mix. For one other voice there is no need.
    pub(crate) fn mixed_line(self) -> Option<usize> {
        let mut slots = self.leg.slots_of_kind(Kind::Audio);
        let (line, slot) = slots.next().filter(|_| self.can_mix && !self.takes_only_pins())?;
        // A tap has even one voice mixed, so that its sound is one stream whoever comes and goes.
        let has_voices = !self.ranking.of_kind(Kind::Audio).is_empty();
        if self.leg.tone().is_some() || (self.leg.tap().is_some() && has_voices) {
            return Some(line);
        }
        slots.next().is_none().then_some(())?;
        // Voices that have paused count too, so that a slot does not go to and fro with them.
        let voices = self.ranking.of_kind(Kind::Audio).iter().map(|voice| &self.sources[*voice]);
        let others =
            voices.filter(|voice| voice.leg() != Some(self.leg.key()) && !voice.is_muted());
        (self.pinned(slot).is_none() && others.take(2).count() == 2).then_some(line)
    }

    /// A quick look that spares most legs the whole choice: every slot has a source that is sending,
    /// and none that is left out ranks above one of those.
    pub(crate) fn is_settled(self, kind: Kind) -> bool {
        let slots = || self.leg.slots_of_kind(kind).map(|(_, slot)| slot);
        if self.takes_only_pins() {
            let seated = |slot| self.occupant(slot).map(|source| self.sources[source].id());
            return slots().all(|slot| seated(slot) == slot.preferences().pin.as_deref());
        }
        let mixed = slots().any(Slot::is_mixed);
        if kind == Kind::Audio && (mixed || self.mixed_line().is_some()) {
            return mixed && self.mixed_line().is_some();
        }
        let is_served = |slot: &Slot| {
            // The source that it is pinned to may be back from a hold.
            let stands_in = |source: &Source| {
                slot.preferences().pin.as_ref().is_some_and(|pin| pin != source.id())
                    && self.pinned(slot).is_some()
            };
            let source = self.occupant(slot).map(|source| &self.sources[source]);
            source.is_some_and(|source| {
                source.is_live() && self.can_carry(slot, source) && !stands_in(source)
            })
        };
        if !slots().all(is_served) {
            return false;
        }
        let free = || slots().filter(|slot| !slot.is_pinned());
        let mut unseen = free().count();
        for source in self.live(kind) {
            if unseen == 0 {
                break;
            }
            match slots().find(|slot| self.occupant(slot) == Some(source)) {
                Some(slot) => unseen -= usize::from(!slot.is_pinned()),
                None if free().any(|slot| self.suits(slot, source)) => return false,
                None => {}
            }
        }
        true
    }

    /// The source for each m-line, but for the one that is `mixed`.
    pub(crate) fn choose(self, mixed: Option<usize>) -> Vec<Option<SourceKey>> {
        let mut seats = vec![None; self.leg.line_count()];
        for (line, slot) in self.leg.slots().filter(|(line, _)| mixed != Some(*line)) {
            seats[line] = self.pinned(slot);
        }
        if self.takes_only_pins() {
            return seats;
        }
        for (kind, for_slides) in [(Kind::Video, true), (Kind::Video, false), (Kind::Audio, false)]
        {
            let free = self.leg.slots_of_kind(kind).filter(|(line, slot)| {
                is_for_slides(slot) == for_slides && seats[*line].is_none() && mixed != Some(*line)
            });
            let slots: Vec<_> = free.collect();
            if !slots.is_empty() {
                self.fill(kind, &slots, &mut seats);
            }
        }
        if mixed.is_none() {
            self.pair_voices_with_faces(&mut seats);
        }
        seats
    }

    /// Seats some free slots that are all for the same kind of thing.
    fn fill(self, kind: Kind, slots: &[(usize, &Slot)], seats: &mut Seats) {
        let free = |slot: &Slot, seats: &Seats, source: SourceKey| {
            self.suits(slot, source) && !seats.contains(&Some(source))
        };
        let mut ranking: Vec<_> = self.live(kind).collect();
        if kind == Kind::Video {
            // Among those that have never spoken, whoever is on show stays.
            let shown = |source: &SourceKey| {
                slots.iter().any(|(_, slot)| self.occupant(slot) == Some(*source))
            };
            ranking.sort_by_cached_key(|source| {
                (picture_rank(&self.sources[*source]), !shown(source))
            });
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
            self.occupant(slot)
                .filter(|source| visible.contains(source) && free(slot, seats, *source))
        });
        // Slots that hold a source choose last, so that a silent one keeps its place if it can.
        let holds_one = |slot: &Slot| self.occupant(slot).is_some();
        let best = |slot: &Slot, seats: &Seats| {
            ranking.iter().copied().find(|source| free(slot, seats, *source))
        };
        pass(&|slot, seats| best(slot, seats).filter(|_| !holds_one(slot)));
        pass(&best);
        pass(&|slot, seats| self.occupant(slot).filter(|source| free(slot, seats, *source)));
        pass(&|slot, seats| {
            self.sources.iter().map(|(key, _)| key).find(|key| free(slot, seats, *key))
        });
    }

    /// A receiver keeps its n-th audio slot in lip sync with its n-th video slot, so the voices are moved
    /// to where their faces are. Moving audio costs nothing, as it needs no key frame.
    fn pair_voices_with_faces(self, seats: &mut Seats) {
        let audio_slots = || self.leg.slots_of_kind(Kind::Audio);
        let source = |seat: Option<SourceKey>| self.sources.get(seat?);
        for ((video, _), (audio, slot)) in self.leg.video_slots().zip(audio_slots()) {
            let Some(face) = source(seats[video]).filter(|_| !slot.is_pinned()) else { continue };
            let belongs = |voice: &Source| {
                voice.sender() == face.sender() && voice.terms().slides == face.terms().slides
            };
            let fits =
                |slot: &Slot, seat| source(seat).is_none_or(|voice| self.can_carry(slot, voice));
            let found = audio_slots().find(|(line, other)| {
                !other.is_pinned()
                    && source(seats[*line]).is_some_and(belongs)
                    && fits(slot, seats[*line])
                    && fits(other, seats[audio])
            });
            if let Some((line, _)) = found {
                seats.swap(audio, line);
            }
        }
    }
}
