//! What a receiver's NACK, PLI and SLI say of its picture (RFC 4585 sections 6.2.1, 6.3.1 and 6.3.2).
//!
//! A key frame costs every receiver of the encoding. So a PLI that follows loss above the base layer is left
//! to the next sync frame.

use std::time::{Duration, Instant};

/// A PLI is taken to be about the packets that were NACKed within this time.
const NACK_MEMORY: Duration = Duration::from_secs(2);

/// A receiver that says again this soon that its picture is lost is believed, whatever it NACKed.
const SECOND_PLI: Duration = Duration::from_secs(5);

/// The lowest temporal layer that a loss harmed; `None` if no other frame needs what was lost.
pub type Harm = Option<u8>;

/// The losses that one receiver has reported of one stream.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct LossReports {
    /// The worst of the recent NACKs, and when the last came.
    nacked: Option<(Harm, Instant)>,
    /// When a PLI was last left to a sync frame.
    deferred: Option<Instant>,
    /// When loss of any kind was last reported.
    last: Option<Instant>,
}

impl LossReports {
    /// Takes a NACK, with the worst harm of the packets that it names.
    pub fn on_nack(&mut self, harm: Harm, now: Instant) {
        let worst = self.recent_harm(now).flatten().into_iter().chain(harm).min();
        (self.nacked, self.last) = (Some((worst, now)), Some(now));
    }

    /// Takes a PLI. Returns the harm that it is taken to be about.
    pub fn on_pli(&mut self, now: Instant) -> Harm {
        let insists = self.deferred.is_some_and(|at| now < at + SECOND_PLI);
        let harm = self.recent_harm(now).filter(|_| !insists).unwrap_or(Some(0));
        if harm != Some(0) {
            self.deferred = Some(now);
        }
        self.last = Some(now);
        harm
    }

    /// Takes an SLI, which itself names the picture that was harmed.
    pub fn on_sli(&mut self, now: Instant) {
        self.last = Some(now);
    }

    /// Whether it has reported no loss from `time` on.
    pub fn is_clean_since(&self, time: Instant) -> bool {
        self.last.is_none_or(|reported| reported < time)
    }

    fn recent_harm(&self, now: Instant) -> Option<Harm> {
        self.nacked.filter(|(_, at)| now < *at + NACK_MEMORY).map(|(harm, _)| harm)
    }
}
