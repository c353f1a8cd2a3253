//! An encoding's packets on their way from the shard that owns it to a mirror.

use std::sync::Arc;
use std::time::Instant;

use trestle_stream::{Arrival, Insertion, Media, Origin, Received, Refusal};
use trestle_wire::payload::{Context, Kind};
use trestle_wire::rtp::Header;

use super::Encoding;
use crate::note::{Form, Relayed, Sample};
use crate::terms::LineTerms;

#[derive(Debug, Clone, Copy)]
pub(super) struct LastRelayed {
    /// The owner's own number for the stream.
    epoch: u32,
    form: Form,
}

/// A packet that a mirror has stored.
pub(crate) struct Mirrored<'a> {
    pub(crate) arrival: Arrival<'a>,
    pub(crate) insertion: Insertion,
    /// It changes who can decode the stream.
    pub(crate) reshaped: bool,
    /// The owner has had a key frame since the last packet.
    pub(crate) new_key_frame: bool,
}

/// On the owner's shard. `index` is that of the encoding in its source.
impl Encoding {
    /// What the mirrors are told of a packet that was just stored.
    #[inline]
    pub(crate) fn relayed(&self, index: usize, new: &Arrival<'_>) -> Option<Relayed> {
        let stream = self.stream()?;
        Some(Relayed {
            encoding: index,
            epoch: stream.epoch(),
            traits: stream.traits(),
            header: new.header,
            media: new.media.ok().map(|media| media.unit),
            size: new.size,
            audio_level: new.audio_level,
            overhead: new.overhead,
            form: Form::Whole,
            key_frames_seen: self.key_frames_seen,
            late: stream.newest().number as u16 != new.header.sequence_number,
        })
    }

    /// One of its packets, with its rates.
    pub(crate) fn sample(&self, packet: Relayed, now: Instant) -> Sample {
        Sample {
            packet: Relayed { form: Form::Sampled, ..packet },
            meter: self.receiver.meter().reading(now),
            frame_interval: self.receiver.frame_interval(),
        }
    }

    /// The same for its newest packet.
    pub(crate) fn newest_sample(&self, index: usize, now: Instant) -> Option<Sample> {
        let stream = self.stream()?;
        let newest = stream.newest();
        let header = Header {
            marker: newest.unit.ends_frame,
            payload_type: stream.format().payload_type,
            sequence_number: newest.number as u16,
            timestamp: newest.timestamp,
            ssrc: stream.ssrc(),
        };
        let payload =
            stream.cache().packet(newest.number).map_or(&[][..], |packet| &packet.payload);
        let media = Media::new(*stream.format(), newest.unit);
        let mut arrival = Arrival::new(header, payload, Ok(media), now);
        arrival.overhead = self.receiver.overhead() as u16;
        Some(self.sample(self.relayed(index, &arrival)?, now))
    }

    /// The timestamps of the pictures that await an RPSI; `None` if it has no stream.
    pub(crate) fn candidate_timestamps(&self) -> Option<Vec<u32>> {
        let candidates = self.reference_candidates().iter();
        self.stream().map(|_| candidates.map(|picture| picture.packet().timestamp).collect())
    }
}

/// On a mirror.
impl Encoding {
    /// Stores a packet that reached this node `at`.
    #[inline]
    pub(crate) fn receive_relayed<'a>(
        &mut self,
        packet: &Relayed,
        payload: &'a [u8],
        terms: &LineTerms,
        is_muted: bool,
        at: Instant,
        now: Instant,
    ) -> Option<Mirrored<'a>> {
        let format = terms.by_payload_type(packet.header.payload_type);
        let media = format.zip(packet.media).map(|(format, unit)| Media::new(*format, unit));
        // A stream whose payloads stop is a new one, so that no slot can run on into it.
        let breaks = self.relayed.is_none_or(|last| {
            last.epoch != packet.epoch
                || (last.form.can_be_forwarded() && !packet.form.can_be_forwarded())
        });
        let mut arrival = Arrival::new(packet.header, payload, media.ok_or(Refusal::Padding), at);
        (arrival.size, arrival.overhead) = (packet.size, packet.overhead);
        (arrival.audio_level, arrival.is_wanted) = (packet.audio_level, self.is_wanted(terms));
        self.is_kept_by_owner &= packet.form.can_be_forwarded();
        let may_keep = packet.form.can_be_forwarded() && !is_muted;
        arrival.keep = may_keep.then(|| self.prefetch_limit(format, terms, now)).flatten();
        arrival.origin =
            if breaks && media.is_some() { Origin::NewStream } else { Origin::Validated };
        if self.relayed.is_some_and(|last| last.form == Form::Sampled) && !breaks {
            if packet.late || media.is_none() {
                return None;
            }
            self.receiver.skip_to(&arrival);
        }
        let seen = std::mem::replace(&mut self.key_frames_seen, packet.key_frames_seen);
        let mut received = self.accept(&arrival, &[], now);
        if matches!(received, Received::Refused(Refusal::Foreign)) && !packet.late {
            // So many notes were dropped that the sequence numbers have jumped.
            arrival.origin = Origin::NewStream;
            received = self.accept(&arrival, &[], now);
        }
        let Received::Stored(stored) = received else { return None };
        if media.is_some() {
            self.relayed = Some(LastRelayed { epoch: packet.epoch, form: packet.form });
        }
        Some(Mirrored {
            arrival,
            insertion: stored.insertion,
            reshaped: self.receiver.adopt(packet.traits) || stored.reshaped,
            new_key_frame: terms.kind == Kind::Video && seen != packet.key_frames_seen,
        })
    }

    pub(crate) fn set_rates(&mut self, sample: &Sample, now: Instant) {
        self.receiver.set_rates(&sample.meter, sample.frame_interval, now);
    }

    pub(crate) fn set_context(&mut self, context: &Arc<Context>) {
        self.receiver.set_context(context);
    }
}
