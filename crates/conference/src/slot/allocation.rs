//! What a slot has been allocated, and enough of its past to keep it from hovering between two rungs.

use std::time::{Duration, Instant};

use super::output::Target;
use crate::ceiling::Ceiling;
use crate::source::Quality;
use crate::view::Restraint;

/// For this long after rate has forced a slot down, a rise needs more room.
const AFTER_FALL: Duration = Duration::from_secs(2);

/// An encoding that is given up this soon after it was taken was too close a fit.
const SHORT_STAY: Duration = Duration::from_secs(30);

/// A rise to such an encoding needs more room for much longer, since each try costs two key frames.
const AFTER_SHORT_STAY: Duration = Duration::from_secs(60);

/// How long the lowest layer flows over a limit while its sender comes down: an encoder takes about
/// a second, and the meter two more to show it.
const GRACE: Duration = Duration::from_secs(4);

/// What one allocation came to for a slot.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Decision {
    /// `None` pauses it.
    pub(crate) target: Option<Target>,
    pub(crate) choice: Choice,
}

/// The rung that was chosen, and why it is no higher.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Choice {
    pub(crate) quality: Option<Quality>,
    pub(crate) restraint: Option<Restraint>,
    /// If that is rate, whether it is the rate of the link.
    pub(crate) congested: bool,
    /// The tightest limits besides the slot's TMMBR, its share of the leg's rate included.
    pub(crate) ceiling: Ceiling,
    /// The slot can be reached and can decode its source. One that cannot has no say in what the
    /// sender is asked.
    pub(crate) has_say: bool,
    /// Even the lowest rung is well over a limit.
    pub(crate) overdrawn: bool,
}

impl Choice {
    pub(crate) fn is_short_of_rate(&self) -> bool {
        self.restraint == Some(Restraint::Bitrate)
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct SlotAllocation {
    choice: Choice,
    /// When rate last forced it down.
    fell: Option<Instant>,
    /// When it last went to a larger encoding.
    rose: Option<Instant>,
    /// The rank of an encoding that the link could not keep up with for long, and when that showed.
    short_stay: Option<(u8, Instant)>,
    overdrawn_since: Option<Instant>,
}

impl SlotAllocation {
    pub(crate) fn choice(&self) -> &Choice {
        &self.choice
    }

    pub(super) fn next(&self, choice: Choice, now: Instant) -> Self {
        let before = self.choice;
        let [rank, old_rank] = [choice, before].map(|choice| choice.quality.map(|rung| rung.rank));
        let stay_was_short = choice.congested
            && rank < old_rank
            && self.rose.is_some_and(|at| now < at + SHORT_STAY);
        let falls = choice.is_short_of_rate() && choice.quality < before.quality;
        Self {
            choice,
            fell: if falls { Some(now) } else { self.fell },
            rose: if rank > old_rank && before.congested { Some(now) } else { self.rose },
            short_stay: old_rank
                .filter(|_| stay_was_short)
                .map(|rank| (rank, now))
                .or(self.short_stay),
            overdrawn_since: choice.overdrawn.then(|| self.overdrawn_since.unwrap_or(now)),
        }
    }

    /// Whether `quality` is above what rate has so far held it to.
    pub(crate) fn would_rise_to(&self, quality: Quality) -> bool {
        self.choice.is_short_of_rate() && self.choice.quality.is_none_or(|held| quality > held)
    }

    /// Whether a rise to an encoding of this rank has lately gone wrong.
    pub(crate) fn is_wary_of(&self, rank: u8, now: Instant) -> bool {
        self.fell.is_some_and(|at| now < at + AFTER_FALL)
            || self
                .short_stay
                .is_some_and(|(tried, at)| rank >= tried && now < at + AFTER_SHORT_STAY)
    }

    /// Whether its sender may still be coming down to its limits.
    pub(crate) fn is_in_grace(&self, now: Instant) -> bool {
        self.overdrawn_since.is_none_or(|since| now < since + GRACE)
    }
}
