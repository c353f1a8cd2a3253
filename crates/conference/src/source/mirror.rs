//! Keeps a mirror of a source in step with its owner.

use std::sync::Arc;
use std::time::Instant;

use trestle_wire::payload::Kind;

use super::encoding::{Encoding, Mirrored};
use super::{Sender, Source};
use crate::demand::Demand;
use crate::note::{BacklogPart, Description, Relayed, Sample};

/// What a description has changed on a mirror.
pub(crate) struct Described {
    /// Something that decides which slots show it.
    pub(crate) reshaped: bool,
    /// Something that its viewers answer: a reference picture or the trade-off.
    pub(crate) needs_review: bool,
}

/// On the owner's shard.
impl Source {
    /// Whether the mirrors are owed a new description.
    pub(crate) fn has_changed(&self) -> bool {
        self.changed
    }

    pub(crate) fn note_described(&mut self) {
        self.changed = false;
    }

    pub(crate) fn description(&self) -> Arc<Description> {
        let (Sender::Local(leg) | Sender::Remote(_, leg)) = self.sender;
        Arc::new(Description {
            id: self.id.clone(),
            leg,
            terms: self.terms.clone(),
            live_since: self.live_since,
            dominant_since: self.dominant_since,
            is_fallback: self.is_fallback(),
            muted: self.muted,
            csrc: self.csrc,
            streams: self.encodings.iter().map(Encoding::candidate_timestamps).collect(),
            contexts: self.encodings.iter().map(|one| one.receiver().context().clone()).collect(),
            clock: self.clock.clone(),
            trade_off: self.trade_off.indices(),
        })
    }

    /// The newest packet of each of its streams, if it is video.
    pub(crate) fn video_samples(&self, now: Instant) -> impl Iterator<Item = Sample> {
        let video = self.encodings.iter().enumerate().filter(|_| self.kind() == Kind::Video);
        video.filter_map(move |(index, encoding)| encoding.newest_sample(index, now))
    }

    /// Proposes the reference pictures that the viewers on another shard have.
    pub(crate) fn propose_references(&mut self, demand: &Demand, now: Instant) {
        for (index, encoding) in self.encodings.iter_mut().enumerate() {
            for timestamp in demand.of(index).iter().flat_map(|demand| &demand.held).flatten() {
                self.changed |= encoding.propose_reference_at(*timestamp, now);
            }
        }
    }
}

/// On a mirror.
impl Source {
    /// Takes all of a description but its two times, which also change the conference's ranking.
    pub(crate) fn take_description(
        &mut self,
        description: &Description,
        now: Instant,
    ) -> Described {
        let renewed =
            !Arc::ptr_eq(&self.terms, &description.terms) && self.terms != description.terms;
        let before = (self.live_since, self.muted, self.bitstream());
        if renewed {
            self.renew(description.terms.clone(), now);
        }
        let (mut ended, mut proposed) = (false, false);
        for (encoding, pictures) in self.encodings.iter_mut().zip(&description.streams) {
            ended |= pictures.is_none() && encoding.end();
            for timestamp in pictures.iter().flatten() {
                proposed |= encoding.propose_reference_at(*timestamp, now);
            }
        }
        for (encoding, context) in self.encodings.iter_mut().zip(&description.contexts) {
            encoding.set_context(context);
        }
        (self.muted, self.csrc) = (description.muted, description.csrc);
        self.clock.clone_from(&description.clock);
        let after = (description.live_since, self.muted, self.bitstream());
        Described {
            reshaped: renewed || ended || before != after,
            needs_review: self.trade_off.mirror(description.trade_off) || proposed,
        }
    }

    #[inline]
    pub(crate) fn receive_relayed<'a>(
        &mut self,
        packet: &Relayed,
        payload: &'a [u8],
        at: Instant,
        now: Instant,
    ) -> Option<Mirrored<'a>> {
        self.encodings.get_mut(packet.encoding)?.receive_relayed(
            packet,
            payload,
            &self.terms,
            self.muted,
            at,
            now,
        )
    }

    /// Takes a part of the backlog of one of its encodings. Returns whether slots can now start from it.
    pub(crate) fn receive_backlog(
        &mut self,
        part: &BacklogPart,
        is_flowing: bool,
        now: Instant,
    ) -> bool {
        let encoding = self.encodings.get_mut(part.encoding).filter(|_| !self.muted);
        encoding
            .is_some_and(|encoding| encoding.receive_backlog(part, &self.terms, is_flowing, now))
    }

    /// Takes the rates in a sample. Returns whether it has that encoding.
    pub(crate) fn set_rates(&mut self, sample: &Sample, now: Instant) -> bool {
        let encoding = self.encodings.get_mut(sample.packet.encoding);
        encoding.map(|encoding| encoding.set_rates(sample, now)).is_some()
    }

    /// Drops the key frame requests that no slot needs any more.
    pub(crate) fn withdraw_unwatched_requests(&mut self) {
        self.encodings.iter_mut().for_each(Encoding::withdraw_if_unwatched);
    }
}
