//! What a receiver's decoder can take, by the limits of its formats.

use trestle_wire::payload::Mismatch;

use super::ladder::Rung;
use crate::bitrate::Net;
use crate::ingress::Source;
use crate::terms::{FormatTerms, LineTerms};

/// A measured frame rate wobbles around the nominal one that a limit speaks of.
pub(super) const FRAME_RATE_TOLERANCE: f64 = 1.1;
/// A level allows far more bits than most streams take. Its limit is put to a sender only from this share on.
const NEAR_LIMIT: f64 = 0.8;

impl FormatTerms {
    pub(crate) fn takes_size_of(&self, rung: &Rung) -> bool {
        rung.resolution.zip(self.max_macroblocks).is_none_or(|(size, limit)| size.fits(limit))
    }

    pub(crate) fn takes_pace_of(&self, rung: &Rung) -> bool {
        rung.resolution.zip(self.max_macroblock_rate).is_none_or(|(size, limit)| {
            f64::from(size.macroblocks()) * rung.load.pace
                <= f64::from(limit) * FRAME_RATE_TOLERANCE
        })
    }

    /// Its limit on the bit rate, if `source` comes near it.
    pub(super) fn bitrate_limit_for(&self, source: &Source) -> Option<Net> {
        let limit = Net::kbps(self.max_kilobits?.into());
        (source.ladder.0.last()?.load.net > limit.scaled(NEAR_LIMIT)).then_some(limit)
    }

    /// Whether none of its limits holds back anything of `source`.
    pub(crate) fn takes_all_of(&self, source: &Source) -> bool {
        source.ladder.0.last().is_none_or(|top| self.takes_size_of(top) && self.takes_pace_of(top))
    }
}

impl LineTerms {
    /// The format in which to send a source: the first that takes all of it, or else the roomiest that
    /// takes its codec and profile.
    pub(crate) fn format_for(&self, source: &Source) -> Result<&FormatTerms, Mismatch> {
        let sent = source.sent();
        let first = self.taking(sent)?;
        let takers = self.formats.iter().filter(|own| own.profile.takes(own.codec, sent).is_ok());
        let room = |format: &&FormatTerms| {
            [format.max_macroblocks, format.max_macroblock_rate]
                .map(|most| most.unwrap_or(u32::MAX))
        };
        let whole = takers.clone().find(|format| format.takes_all_of(source));
        Ok(whole.or_else(|| takers.rev().max_by_key(room)).unwrap_or(first))
    }
}
