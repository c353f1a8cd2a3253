//! Reference picture selection (RFC 4585 section 6.3.3, RFC 7741 section 5.1).
//!
//! A sender may predict from a picture once it is acknowledged, so a middlebox acknowledges only what
//! every receiver has.

use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use trestle_stream::PacketInfo;
use trestle_wire::payload::{FormatTerms, PictureId};
use trestle_wire::rtcp::Feedback;

use crate::loss::LossReports;
use crate::request::Addressee;

/// On top of a round trip: the time that a receiver takes to notice a loss and say so.
const COMPLAINT_TIME: Duration = Duration::from_millis(100);

/// A picture that not everyone has acknowledged in this time never will be.
const CANDIDACY: Duration = Duration::from_secs(1);

/// The pictures that one receiver has lately acknowledged, oldest first.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Acknowledged(ArrayVec<u16, 4>);

impl Acknowledged {
    /// Takes an RPSI for the picture that this packet is of. Returns whether that is news.
    pub fn insert(&mut self, packet: &PacketInfo) -> bool {
        let Some(picture) = packet.picture.filter(|_| !self.has(packet)) else { return false };
        if self.0.is_full() {
            self.0.remove(0);
        }
        self.0.push(picture);
        true
    }

    /// Whether the picture that this packet is of is among them.
    pub fn has(&self, packet: &PacketInfo) -> bool {
        packet.picture.is_some_and(|picture| self.0.contains(&picture))
    }
}

/// A picture that the sender is to be told of, once every receiver has it.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Candidate {
    packet: PacketInfo,
    since: Instant,
}

impl Candidate {
    /// One of its packets.
    pub fn packet(&self) -> &PacketInfo {
        &self.packet
    }

    /// For a receiver without RPSI that was sent all of the picture: whether it has reported no loss in the
    /// time that a report takes. `delay` is the round trip, and any wait in a pacer.
    pub fn is_undisputed(&self, loss: &LossReports, delay: Duration, now: Instant) -> bool {
        now >= self.since + delay + COMPLAINT_TIME && loss.is_clean_since(self.since)
    }
}

/// The pictures of one encoding that may come to be acknowledged.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct References {
    /// VP8 has two long-term buffers, so few are ever of use.
    candidates: ArrayVec<Candidate, 8>,
    /// The packet number of the last picture that everyone had.
    agreed: u64,
    /// That picture's id as its sender wrote it, and since when the sender is owed it.
    owed: Option<(PictureId, Instant)>,
}

impl References {
    /// Oldest first.
    pub fn candidates(&self) -> &[Candidate] {
        &self.candidates
    }

    /// After a key frame or a restart, the sender's buffers hold none of them.
    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// Makes a candidate of the picture that this packet is of.
    pub fn propose(&mut self, packet: &PacketInfo, now: Instant) {
        let known = self.candidates.iter().any(|candidate| candidate.packet.same_frame(packet));
        if !known && packet.number > self.agreed {
            if self.candidates.is_full() {
                // However fast they come, the older ones get their time to be acknowledged.
                let stale = now >= self.candidates[0].since + CANDIDACY;
                self.candidates.remove(if stale { 0 } else { self.candidates.len() - 1 });
            }
            self.candidates.push(Candidate { packet: *packet, since: now });
        }
    }

    /// Every receiver has this picture.
    pub fn agree(&mut self, candidate: Candidate, now: Instant) {
        self.agreed = candidate.packet.number;
        self.candidates.retain(|other| other.packet.number > candidate.packet.number);
        self.owed = candidate.packet.unit.picture.map(|picture| (picture, now));
    }

    /// Since when the sender is owed an RPSI, if it takes them.
    pub fn due(&self, format: &FormatTerms) -> Option<Instant> {
        self.owed.filter(|_| format.feedback.rpsi()).map(|(_, since)| since)
    }

    /// The RPSI to send now.
    pub fn poll(&mut self, to: &Addressee<'_>) -> Option<Feedback> {
        let (picture, _) = self.owed.take().filter(|_| to.format.feedback.rpsi())?;
        let bits = to.format.codec.write_rpsi(picture)?;
        Some(Feedback::Rpsi { media: to.ssrc, payload_type: to.format.payload_type, bits })
    }
}
