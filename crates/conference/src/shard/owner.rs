//! What the owner of a source does for its mirrors.

use std::sync::Arc;
use std::time::{Duration, Instant};

use trestle_wire::payload::Kind;
use trestle_wire::rtp::Header;

use super::{Address, Body, Demand, Description, Form, Note, Relayed, Sample};
use crate::conference::{Conference, SourceKey};
use crate::feedback::key_frames::Cause;
use crate::host::{DropReason, Io};
use crate::ingress::{Arrival, Source};

/// Payloads go on for this long after a shard's last viewer has gone, and go to every shard for this
/// long when a stream starts. So a viewer that is seated just then misses no key frame.
pub(super) const LINGER: Duration = Duration::from_secs(1);

/// A shard that mirrors a source, as the owner knows it.
#[derive(Debug)]
pub(crate) struct Follower {
    pub(super) address: Address,
    pub(crate) demand: Demand,
    whole_until: Option<Instant>,
}

impl Follower {
    pub(crate) fn new(address: Address) -> Self {
        Self { address, demand: Demand::default(), whole_until: None }
    }

    pub(crate) fn linger(&mut self, now: Instant) {
        self.whole_until = Some(now + LINGER);
    }

    /// Why it needs a key frame of an encoding that has `seen` so many, unless one may be on its way there.
    pub(crate) fn key_frame_cause(&self, encoding: usize, seen: u32) -> Option<Cause> {
        self.demand.of(encoding).filter(|demand| demand.key_frames_seen == seen)?.key_frame
    }
}

impl Source {
    /// The newest packet of each of its video streams.
    pub(super) fn samples(&self, now: Instant) -> impl Iterator<Item = Sample> {
        let video = self.encodings.iter().enumerate().filter(|_| self.terms.kind == Kind::Video);
        video.filter_map(move |(index, encoding)| {
            let stream = encoding.stream.as_ref()?;
            let (mark, _) = stream.newest;
            let packet = Relayed {
                encoding: index,
                epoch: stream.epoch,
                traits: stream.traits(),
                header: Header {
                    marker: mark.unit.ends_frame,
                    payload_type: stream.format.payload_type,
                    sequence_number: mark.number as u16,
                    timestamp: mark.timestamp,
                    ssrc: stream.ssrc,
                },
                media: Some(mark.unit),
                size: stream.cache.packet(mark.number).map_or(0, |packet| packet.payload.len()),
                audio_level: None,
                overhead: encoding.overhead as u16,
                form: Form::Sampled,
                key_frames_seen: encoding.key_frames_seen,
                late: false,
            };
            Some(Sample { packet, meter: encoding.meter.reading(now), cadence: encoding.cadence })
        })
    }
}

impl Conference {
    pub(crate) fn new_followers(&self) -> Vec<Follower> {
        self.peers.iter().map(|peer| Follower::new(peer.address)).collect()
    }

    pub(super) fn description(&self, key: SourceKey) -> Arc<Description> {
        let source = &self.sources[key];
        Arc::new(Description {
            id: source.id.clone(),
            leg: source.leg,
            terms: source.terms.clone(),
            live_since: source.live_since,
            took_floor: source.took_floor,
            muted: source.muted,
            csrc: source.csrc,
            streams: (source.encodings.iter())
                .map(|encoding| encoding.stream.as_ref().map(|_| encoding.references.timestamps()))
                .collect(),
            contexts: source.encodings.iter().map(|encoding| encoding.context.clone()).collect(),
            clock: source.clock.clone(),
            trade_off: source.trade_off.indices(),
        })
    }

    /// Brings the mirrors of a source up to date.
    pub(crate) fn describe(&mut self, key: SourceKey, io: &mut Io<'_>) {
        self.sources[key].described = true;
        if !self.sources[key].followers.is_empty() {
            let description = self.description(key);
            self.tell_followers(key, || Body::Description(description.clone()), io);
        }
    }

    /// Ends the mirrors of a source.
    pub(crate) fn withdraw(&self, key: SourceKey, io: &mut Io<'_>) {
        self.tell_followers(key, || Body::Gone, io);
    }

    pub(crate) fn relay_level(&self, key: SourceKey, level: u8, io: &mut Io<'_>) {
        self.tell_followers(key, || Body::Level(level), io);
    }

    fn tell_followers(&self, key: SourceKey, body: impl Fn() -> Body, io: &mut Io<'_>) {
        let followers = &self.sources[key].followers;
        for follower in
            followers.iter().filter(|follower| follower.address.node == self.address.node)
        {
            self.tell(follower.address, key, body(), io);
        }
        for shards in self.nodes.values().filter(|_| !followers.is_empty()) {
            self.send_far(shards, (key, body()), &[], io);
        }
    }

    /// Passes a packet that an encoding has stored on to the mirrors.
    pub(crate) fn relay(
        &mut self,
        (key, index): (SourceKey, usize),
        new: &Arrival<'_>,
        io: &mut Io<'_>,
    ) {
        let source = &mut self.sources[key];
        let Some(stream) = &source.encodings[index].stream else { return };
        let packet = Relayed {
            encoding: index,
            epoch: stream.epoch,
            traits: stream.traits(),
            header: new.header,
            media: new.media.ok().map(|(_, unit)| unit),
            size: new.size,
            audio_level: new.audio_level,
            overhead: new.overhead,
            form: Form::Whole,
            key_frames_seen: source.encodings[index].key_frames_seen,
            late: stream.newest.0.number as u16 != new.header.sequence_number,
        };
        let is_audio = source.terms.kind == Kind::Audio;
        for follower in
            source.followers.iter().filter(|follower| follower.address.node == self.address.node)
        {
            let lingers = follower.whole_until.is_some_and(|until| io.now < until);
            let (form, payload) = match is_audio || follower.demand.watched || lingers {
                true => (Form::Whole, new.payload),
                false => (Form::Hollow, &[][..]),
            };
            let body = Body::Packet(Relayed { form, ..packet }, new.at);
            if !io.host.relay(
                follower.address,
                Note { from: self.address, source: key, body },
                payload,
            ) {
                io.dropped(DropReason::Overload);
            }
        }
        self.cross(key, packet, new.payload, io);
    }

    pub(super) fn heed_demand(
        &mut self,
        key: SourceKey,
        from: Address,
        demand: Demand,
        now: Instant,
    ) {
        let Some(Source { followers, encodings, described, .. }) = self.sources.get_mut(key) else {
            return;
        };
        let Some(follower) = followers.iter_mut().find(|other| other.address == from) else {
            return;
        };
        for (index, encoding) in encodings.iter_mut().enumerate() {
            for timestamp in demand.of(index).iter().flat_map(|demand| &demand.held).flatten() {
                *described &= !encoding.propose_reference(*timestamp, now);
            }
        }
        let before = std::mem::replace(&mut follower.demand, demand);
        if before.watched {
            follower.linger(now);
        }
        match follower.demand.wants_new_key_frame(&before) {
            true => self.review_now(key, now),
            false => self.review_soon(key, now),
        }
        self.plan_crossings(key, now);
    }
}
