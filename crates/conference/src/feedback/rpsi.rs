//! Reference picture selection (RFC 4585 section 6.3.3, RFC 7741 section 5.1).
//!
//! A sender may predict from a picture once it is acknowledged, so the bridge acknowledges only what
//! every receiver has.

use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use trestle_wire::payload::PictureId;

use super::receive::Heard;
use crate::conference::Conference;
use crate::forward::Slot;
use crate::ingress::{Encoding, Mark, Stream};
use crate::leg::Leg;

/// On top of a round trip: the time that a receiver takes to notice a loss and say so.
const COMPLAINT_TIME: Duration = Duration::from_millis(100);

/// A picture that not everyone has acknowledged in this time never will be.
const CANDIDACY: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Candidate {
    mark: Mark,
    since: Instant,
}

/// The pictures of one encoding that may come to be acknowledged.
#[derive(Debug, Default)]
pub(crate) struct References {
    /// Oldest first. VP8 has two long-term buffers, so few are ever of use.
    pub(crate) candidates: ArrayVec<Candidate, 8>,
    /// The packet number of the last picture that everyone had.
    agreed: u64,
    /// That picture's id as its sender wrote it, and since when the sender is owed it.
    pub(super) owed: Option<(PictureId, Instant)>,
}

impl References {
    /// After a key frame or a restart, the sender's buffers hold none of them.
    pub(crate) fn clear(&mut self) {
        *self = Self::default();
    }

    pub(crate) fn propose(&mut self, mark: &Mark, now: Instant) {
        let known = self.candidates.iter().any(|candidate| candidate.mark.same_frame(mark));
        if !known && mark.number > self.agreed {
            if self.candidates.is_full() {
                // However fast they come, the older ones get their time to be acknowledged.
                let stale = now >= self.candidates[0].since + CANDIDACY;
                self.candidates.remove(if stale { 0 } else { self.candidates.len() - 1 });
            }
            self.candidates.push(Candidate { mark: *mark, since: now });
        }
    }

    pub(crate) fn timestamps(&self) -> Vec<u32> {
        self.candidates.iter().map(Candidate::timestamp).collect()
    }

    /// Everyone has this picture.
    pub(super) fn agree(&mut self, candidate: Candidate, now: Instant) {
        self.agreed = candidate.mark.number;
        self.candidates.retain(|other| other.mark.number > candidate.mark.number);
        self.owed = candidate.mark.unit.picture.map(|picture| (picture, now));
    }
}

impl Encoding {
    /// Proposes a picture that another shard has proposed. Returns whether it is new here.
    pub(crate) fn propose_reference(&mut self, timestamp: u32, now: Instant) -> bool {
        let is_known = |all: &References| all.candidates.iter().any(|c| c.timestamp() == timestamp);
        let Some(stream) = self.stream.as_ref().filter(|_| !is_known(&self.references)) else {
            return false;
        };
        let oldest = stream.cache.first().max(stream.key_frame.map_or(0, |key| key.number));
        let mut packets = (oldest..stream.cache.end()).rev().filter_map(|n| stream.cache.packet(n));
        if let Some(packet) = packets.find(|packet| packet.mark.timestamp == timestamp) {
            self.references.propose(&packet.mark, now);
        }
        is_known(&self.references)
    }
}

impl Candidate {
    /// Names the picture on every shard.
    pub(crate) fn timestamp(&self) -> u32 {
        self.mark.timestamp
    }

    /// Whether a slot's receiver has this picture. For one without RPSI the bridge stands in: it has
    /// the picture if it was sent all of it and reported no loss in the time that a report takes.
    pub(crate) fn is_held_by(&self, slot: &Slot, leg: &Leg, stream: &Stream, now: Instant) -> bool {
        let Some(route) = slot.route() else { return false };
        if route.format().feedback.rpsi() {
            return self.mark.picture.is_some_and(|picture| route.acknowledged.contains(&picture));
        }
        route.forwarded(&self.mark)
            && stream
                .whole_frame(self.mark.number)
                .is_some_and(|frame| route.has_passed(*frame.end()))
            && now >= self.since + leg.link.longest_wait() + leg.rtt.get() + COMPLAINT_TIME
            && slot.requests.loss.last.is_none_or(|reported| reported < self.since)
    }
}

impl Conference {
    pub(super) fn on_rpsi(&mut self, heard: Heard, payload_type: u8, bits: &[u8]) -> bool {
        let route = heard.slot(&mut self.legs).and_then(Slot::route_mut);
        let Some(route) = route.filter(|route| route.format().payload_type == payload_type) else {
            return false;
        };
        let place = route.place;
        let mark = place.find(&self.sources).and_then(|(_, _, stream)| {
            let id = route.format().codec.read_rpsi(bits)?;
            let mark =
                route.find_picture(stream, id.value, if id.wide { u16::MAX } else { 0x7F })?;
            stream.key_frame.is_none_or(|key| mark.number >= key.number).then_some(*mark)
        });
        let Some((mark, picture)) = mark.and_then(|mark| Some((mark, mark.picture?))) else {
            return false;
        };
        if route.acknowledged.contains(&picture) {
            return false;
        }
        if route.acknowledged.is_full() {
            route.acknowledged.remove(0);
        }
        route.acknowledged.push(picture);
        let source = &mut self.sources[place.source];
        source.encodings[place.encoding].references.propose(&mark, heard.now);
        source.described = false;
        self.review_soon(place.source, heard.now);
        true
    }
}
