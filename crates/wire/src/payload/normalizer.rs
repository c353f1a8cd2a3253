//! Puts right what senders get wrong in their payloads, so that the rest of a bridge can believe them.

use super::repack::{Repacker, Syntax};
use super::vp8_check::Vp8Check;
use super::{Codec, Unit};
use crate::rtp::Header;

/// Headers that wait for a slice. A picture has a handful; past this the oldest goes.
const MAX_DETACHED: usize = 32;

/// Follows the payloads of one stream.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Normalizer {
    vp8: Vp8Check,
    repacker: Repacker,
    /// NAL units that were taken out of payloads, each as a payload of its own.
    detached: Vec<Vec<u8>>,
}

impl Normalizer {
    /// The payload to use in place of one that breaks its format's rules. An empty one holds no media.
    #[inline]
    pub fn repack(&mut self, codec: Codec, header: &Header, payload: &[u8]) -> Option<Vec<u8>> {
        let repacked =
            self.repacker.repack(Syntax::of(codec)?, header, payload, &mut self.detached);
        self.detached.drain(..self.detached.len().saturating_sub(MAX_DETACHED));
        repacked
    }

    /// Corrects what a payload says of its frame, by the frame itself and by what came before.
    #[inline]
    pub fn verify(&mut self, codec: Codec, header: &Header, payload: &[u8], unit: &mut Unit) {
        if codec == Codec::Vp8 {
            self.vp8.verify(header, payload, unit);
        }
        for own in self.detached.iter().filter_map(|nal| codec.inspect(nal, false).ok()) {
            unit.sets_detached |= own.sets != 0;
            unit.recovery_point |= own.recovery_point;
        }
    }

    /// The headers that were taken out of payloads since the last call, for the stream's [`super::Context`].
    #[inline]
    pub fn take_detached(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.detached)
    }
}
