//! A source of another shard's leg, kept in step with its owner.

use std::sync::Arc;
use std::time::Instant;

use trestle_wire::payload::Kind;

use super::{Address, Body, Demand, Description, Form, Relayed, Sample};
use crate::conference::{Conference, LegKey, SourceKey};
use crate::host::{DropReason, Io};
use crate::ingress::{Arrival, Meter, Outcome, Source, Standing};

#[derive(Debug)]
pub(crate) struct Mirror {
    pub(crate) owner: Address,
    /// The leg and the source, as the owner knows them.
    pub(crate) leg: LegKey,
    source: SourceKey,
    /// For each encoding, the owner's epoch and how the last packet came.
    streams: Vec<Option<(u32, Form)>>,
    /// What the owner was last told.
    demand: Demand,
}

impl Conference {
    pub(super) fn new_mirror(
        &mut self,
        owner: Address,
        source: SourceKey,
        Description { id, leg, terms, .. }: &Description,
        io: &Io<'_>,
    ) -> SourceKey {
        let (streams, demand) = (vec![None; terms.encodings.len()], Demand::default());
        let mirror = Some(Mirror { owner, leg: *leg, source, streams, demand });
        let source = Source::new(id.clone(), LegKey::default(), terms.clone(), io.now);
        self.sources.insert(Source { mirror, ..source })
    }

    pub(super) fn mirror_description(
        &mut self,
        key: SourceKey,
        description: &Description,
        is_new: bool,
        io: &mut Io<'_>,
    ) {
        let source = &mut self.sources[key];
        let renewed =
            !Arc::ptr_eq(&source.terms, &description.terms) && source.terms != description.terms;
        let before = (source.live_since, source.muted, source.sent());
        if renewed {
            source.renew(description.terms.clone(), io.now);
        }
        let (mut ended, mut proposed) = (false, false);
        for (encoding, pictures) in source.encodings.iter_mut().zip(&description.streams) {
            if pictures.is_none() && encoding.stream.is_some() {
                encoding.end_stream();
                ended = true;
            }
            for timestamp in pictures.iter().flatten() {
                proposed |= encoding.propose_reference(*timestamp, io.now);
            }
        }
        for (encoding, context) in source.encodings.iter_mut().zip(&description.contexts) {
            encoding.context.clone_from(context);
        }
        (source.muted, source.csrc) = (description.muted, description.csrc);
        source.clock.clone_from(&description.clock);
        let traded = source.trade_off.mirror(description.trade_off);
        self.set_live(key, description.live_since);
        if self.note_floor(key, description.took_floor) {
            self.seat_everyone_of(Some(Kind::Video), io);
        }
        if is_new
            || renewed
            || ended
            || before != (description.live_since, description.muted, self.sources[key].sent())
        {
            self.reseat_for(key, io);
        } else if proposed || traded {
            self.review_soon(key, io.now);
        }
    }

    pub(super) fn mirror_packet(
        &mut self,
        key: SourceKey,
        (packet, at): (&Relayed, Instant),
        payload: &[u8],
        io: &mut Io<'_>,
    ) {
        let Source { mirror: Some(mirror), terms, encodings, .. } = &mut self.sources[key] else {
            return;
        };
        let (index, whole) = (packet.encoding, packet.form.is_of_use());
        let Some((encoding, last)) = encodings.get_mut(index).zip(mirror.streams.get_mut(index))
        else {
            return;
        };
        let media = terms.by_payload_type(packet.header.payload_type).copied().zip(packet.media);
        // A stream that turns hollow is a new one, so that no slot can run on into it.
        let breaks =
            last.is_none_or(|(epoch, form)| epoch != packet.epoch || (form.is_of_use() && !whole));
        let mut arrival = Arrival {
            header: packet.header,
            media: media.ok_or(DropReason::Padding),
            payload,
            size: packet.size,
            audio_level: packet.audio_level,
            overhead: packet.overhead,
            at,
            standing: if breaks && media.is_some() { Standing::First } else { Standing::Vetted },
        };
        let new_key_frame =
            terms.kind == Kind::Video && encoding.key_frames_seen != packet.key_frames_seen;
        if last.is_some_and(|(_, form)| form == Form::Sampled) && !breaks {
            if packet.late || media.is_none() {
                return;
            }
            encoding.leap_to(&arrival);
        }
        encoding.key_frames_seen = packet.key_frames_seen;
        let mut outcome = encoding.accept(&arrival, &[], io.now);
        if matches!(outcome, Outcome::Refused(DropReason::Foreign)) && !packet.late {
            // So many notes were dropped that the numbers have jumped.
            arrival.standing = Standing::First;
            outcome = encoding.accept(&arrival, &[], io.now);
        }
        let (Outcome::Stored { insertion, reshaped }, Some(stream)) =
            (outcome, &mut encoding.stream)
        else {
            return;
        };
        if media.is_some() {
            *last = Some((packet.epoch, packet.form));
        }
        if stream.adopt(packet.traits) || reshaped {
            self.reseat_for(key, io);
        } else if new_key_frame {
            self.review_soon(key, io.now);
        }
        if self.sources[key].terms.kind == Kind::Audio && whole {
            self.hear_voice(key, &arrival, io);
        }
        self.hand_out((key, index), insertion, io);
    }

    pub(super) fn mirror_sample(&mut self, key: SourceKey, sample: &Sample, io: &mut Io<'_>) {
        self.mirror_packet(key, (&sample.packet, io.now), &[], io);
        if let Some(encoding) = self.sources[key].encodings.get_mut(sample.packet.encoding) {
            (encoding.meter, encoding.cadence) = (Meter::of(&sample.meter, io.now), sample.cadence);
            self.review_soon(key, io.now);
        }
    }

    /// Tells the owner what the viewers here need, if that has changed.
    pub(crate) fn send_demand(&mut self, key: SourceKey, demand: Demand, io: &mut Io<'_>) {
        let Source { mirror: Some(mirror), encodings, .. } = &mut self.sources[key] else { return };
        let unwatched = encodings.iter_mut().filter(|encoding| encoding.subscribers.is_empty());
        unwatched.for_each(|encoding| encoding.key_frames.withdraw());
        if demand != mirror.demand {
            let (owner, source) = (mirror.owner, mirror.source);
            mirror.demand.clone_from(&demand);
            self.tell(owner, source, Body::Demand(demand.into()), io);
        }
    }
}
