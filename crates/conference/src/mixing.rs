//! The conference's side of its audio mixer: which slots it feeds, and which packets it is given.
//!
//! Orders may be lost on the way. So the list of listeners is always sent whole, and again every second.

use std::time::{Duration, Instant};

use slotmap::{Key, KeyData};
use trestle_mix::{
    FRAME, Hears, Id, Level, Listener, Order, Output, Packet, Position, USUAL_DELAY,
};
use trestle_stream::Arrival;
use trestle_wire::NtpTime;
use trestle_wire::payload::Kind;

use crate::host::Io;
use crate::keys::{Address, SlotKey, SourceKey};
use crate::leg::{Leg, Legs};
use crate::metrics::DropReason;
use crate::slot::{Feed, MixedFrame, Slot};
use crate::source::{Source, Sources};
use crate::timers::{Alarm, Timers};

const REMINDER: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(crate) struct Mixing {
    enabled: bool,
    /// The slots that have a feed.
    slots: Vec<(SlotKey, Feed)>,
    /// How many of them are mixes.
    mixes: usize,
    timer: Timers<()>,
    alarm: Alarm,
    told: Option<Instant>,
}

impl Mixing {
    pub(crate) fn enable(&mut self) {
        self.enabled = true;
    }

    pub(crate) fn is_enabled(&self) -> bool {
        self.enabled
    }

    /// What a slot needs of the mixer, as it is now seated.
    fn feed_for(&self, leg: &Leg, slot: &Slot, sources: &Sources) -> Option<Feed> {
        let terms = Some(slot.terms()).filter(|terms| self.enabled && terms.kind == Kind::Audio)?;
        let needs_transcoding = |source: &Source| {
            let can_be_forwarded = terms.taking(source.bitstream()).is_ok()
                && terms.allows_packets_of(source.packet_time());
            !source.is_muted() && !can_be_forwarded
        };
        let only = slot.seated().filter(|key| sources.get(*key).is_some_and(needs_transcoding));
        let wanted = slot.is_open() && (slot.is_mixed() || only.is_some());
        let feed = Feed {
            codec: terms.formats[0].codec,
            only,
            short: !terms.allows_packets_of(FRAME),
            tone: leg.tone().filter(|_| slot.is_mixed()),
        };
        (wanted && leg.reaches(slot) && !leg.has_stopped(slot)).then_some(feed)
    }

    /// Gives each of a leg's slots the feed that it needs.
    pub(crate) fn update_feeds(&mut self, leg: &mut Leg, sources: &Sources, now: Instant) {
        for line in 0..leg.line_count() {
            let feed = leg.line(line).and_then(|line| self.feed_for(leg, &line.slot, sources));
            if leg.slot_mut(line).is_some_and(|slot| slot.set_feed(feed)) {
                self.set_feed(SlotKey { leg: leg.key(), line }, feed, now);
            }
        }
        leg.time_tone(now);
    }

    /// Notes that a slot's feed has changed, or that the slot has gone.
    pub(crate) fn set_feed(&mut self, key: SlotKey, feed: Option<Feed>, now: Instant) {
        self.slots.retain(|(other, _)| *other != key);
        self.slots.extend(feed.map(|feed| (key, feed)));
        self.mixes = self.slots.iter().filter(|(_, feed)| feed.only.is_none()).count();
        // A crowd that joins is told of once in a frame.
        self.timer.arm(&mut self.alarm, (), self.told.map_or(now, |at| now.max(at + FRAME)));
    }

    pub(crate) fn next_timer(&self) -> Option<Instant> {
        self.timer.next()
    }

    /// Tells the mixer of the shard at `own` who listens, if that is due.
    pub(crate) fn on_timer(&mut self, own: Address, io: &mut Io<'_>) {
        if !self.timer.pop(io.now).is_some_and(|(at, ())| self.alarm.fires(at)) {
            return;
        }
        let listener = |(key, feed): &(SlotKey, Feed)| Listener {
            slot: slot_id(*key),
            codec: feed.codec,
            hears: feed
                .only
                .map_or(Hears::AllBut(id_of(key.leg)), |source| Hears::Only(id_of(source))),
        };
        let short = self.slots.iter().filter(|(_, feed)| feed.short);
        let tones = self.slots.iter().filter_map(|(key, feed)| Some((slot_id(*key), feed.tone?)));
        // In this order, so that a new listener's first packets are short already.
        let orders = [
            Order::ShortPackets(short.map(|(key, _)| slot_id(*key)).collect()),
            Order::Tones(tones.collect()),
            Order::Listeners(self.slots.iter().map(listener).collect()),
        ];
        let told = orders.into_iter().all(|order| io.host.mix(own, order));
        self.told = Some(io.now);
        if !told || !self.slots.is_empty() {
            self.timer.arm(&mut self.alarm, (), io.now + if told { REMINDER } else { FRAME });
        }
    }

    /// Gives the mixer an audio packet, if it is to be heard there or its level has to be measured.
    pub(crate) fn on_packet(
        &self,
        key: SourceKey,
        source: &Source,
        new: &Arrival<'_>,
        own: Address,
        io: &mut Io<'_>,
    ) {
        let to_measure = new.audio_level.is_none() && !source.is_mirror();
        let to_hear = self.mixes > 0 || self.slots.iter().any(|(_, feed)| feed.only == Some(key));
        if self.enabled
            && !source.is_muted()
            && (to_measure || to_hear)
            && let (Ok(media), Some(stream)) = (&new.media, source.streams().next())
        {
            let packet = Packet {
                voice: id_of(key),
                owner: source.leg().map(id_of),
                epoch: stream.epoch(),
                codec: media.format.codec,
                timestamp: new.header.timestamp,
                arrived: new.at,
                level: stated_level(new),
                payload: new.payload.to_vec(),
            };
            if !io
                .host
                .mix(own, Order::Numbered { sequence_number: new.header.sequence_number, packet })
            {
                io.dropped(DropReason::Overload);
            }
        }
    }
}

/// The level that a packet states. The extension's highest bit says whether the sender takes it for speech.
pub(crate) fn stated_level(packet: &Arrival<'_>) -> Option<Level> {
    packet.audio_level.map(|level| level & 0x7F)
}

/// The levels that the mixer has measured.
pub(crate) fn measured_levels(output: &Output) -> impl Iterator<Item = (SourceKey, Level)> {
    output.levels.iter().map(|(id, level)| (source_key(*id), *level))
}

/// The voice of a position, and the seconds by which it is later in the frame that was due `at` than the mix's
/// sender reports say. `time` is `now`.
pub(crate) fn lag_of<'a>(
    position: &Position,
    at: Instant,
    sources: &'a Sources,
    time: NtpTime,
    now: Instant,
) -> Option<(&'a Source, f64)> {
    let voice = sources.get(source_key(position.voice))?;
    let stream = voice.streams().next()?;
    let ticks = voice.clock().timestamp_at(stream, time, now).wrapping_sub(position.timestamp);
    let age = f64::from(ticks as i32) / f64::from(stream.format().codec.clock_rate());
    let stated_age = now.saturating_duration_since(at) + USUAL_DELAY - FRAME;
    Some((voice, age - stated_age.as_secs_f64()))
}

/// Sends what the mixer has made to the slots that it is for.
pub(crate) fn deliver(output: &Output, legs: &mut Legs, sources: &Sources, io: &mut Io<'_>) {
    for portion in &output.portions {
        let speakers = portion.speakers.iter().map(|id| source_key(*id));
        let speakers: Vec<_> = speakers.filter(|key| sources.get(*key).is_some()).collect();
        let csrcs: Vec<_> = speakers.iter().filter_map(|key| sources[*key].csrc()).collect();
        let frame = MixedFrame { portion, at: output.at, speakers: &speakers, csrcs: &csrcs };
        // A new offer may have lowered the limit since the portion was made.
        let duration = portion.duration();
        let fits = |slot: &Slot| slot.feed().is_some_and(|feed| duration <= feed.packet_time());
        for key in portion.slots.iter().map(|id| slot_key(*id)) {
            let found = legs.get_mut(key.leg).and_then(|leg| leg.egress(key.line, io));
            if let Some((slot, mut egress)) = found.filter(|(slot, _)| fits(slot)) {
                slot.output_mut().send_mix(&frame, &mut egress);
            }
        }
    }
}

fn id_of(key: impl Key) -> Id {
    key.data().as_ffi()
}

fn source_key(id: Id) -> SourceKey {
    KeyData::from_ffi(id).into()
}

/// A leg's key is its version above its index, and no index is near 2^24. An offer has at most 128 m-lines.
fn slot_id(key: SlotKey) -> Id {
    id_of(key.leg) | (key.line as Id) << 24
}

fn slot_key(id: Id) -> SlotKey {
    SlotKey { leg: KeyData::from_ffi(id & !(0xFF << 24)).into(), line: (id >> 24 & 0xFF) as usize }
}
