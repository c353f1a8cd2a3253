//! The conference's side of its mixer: what it is told, and where its frames go.
//!
//! Orders may be lost on the way. So the list of listeners is always sent whole, and again every second.

use std::time::{Duration, Instant};

use slotmap::{Key, KeyData};
use trestle_mix::{FRAME, Hears, Id, Listener, Order, Output, Packet, SHORT_PACKET, USUAL_DELAY};

use trestle_wire::payload::{Codec, Kind};

use crate::bitrate::{Gross, Net};
use crate::conference::{Conference, LegKey, SlotKey, SourceKey, Timer};
use crate::forward::Slot;
use crate::host::{DropReason, Io};
use crate::ingress::Arrival;
use crate::leg::Leg;
use crate::shard::Address;
use crate::timers::Alarm;

const REMINDER: Duration = Duration::from_secs(1);

/// What a slot gets from the mixer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Feed {
    pub(crate) codec: Codec,
    /// The one source that is transcoded for it; `None` for a mix of all.
    pub(crate) only: Option<SourceKey>,
    /// The peer's `a=maxptime` is under a frame, so it gets each in two packets.
    pub(crate) short: bool,
}

impl Feed {
    fn packet_time(self) -> Duration {
        if self.short { SHORT_PACKET } else { FRAME }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Mixing {
    pub(crate) enabled: bool,
    /// The slots that have a feed.
    slots: Vec<(SlotKey, Feed)>,
    /// How many of them are mixes.
    mixes: usize,
    alarm: Alarm,
    told: Option<Instant>,
}

fn id_of(key: impl Key) -> Id {
    key.data().as_ffi()
}

impl Slot {
    /// The payload rate of its feed.
    pub(crate) fn feed_payload_rate(&self) -> Net {
        self.feed.map_or(Net::ZERO, |feed| Net::of(trestle_mix::bitrate(feed.codec)))
    }

    pub(crate) fn feed_rate(&self) -> Gross {
        let packet_rate = self.feed.map_or(0.0, |feed| 1.0 / feed.packet_time().as_secs_f64());
        self.feed_payload_rate().gross(packet_rate, self.overhead())
    }
}

impl Conference {
    /// Says that the host runs a mixer for this conference, which it knows as `own`. Without one, every
    /// audio slot carries one source in its own codec.
    pub fn enable_mixing(&mut self, own: Address) {
        (self.address, self.mixing.enabled) = (own, true);
    }

    /// Whether a leg's one audio slot should have a mix. For one other voice there is no need.
    pub(crate) fn wants_mix(&self, key: LegKey, leg: &Leg) -> Option<usize> {
        let mut slots = leg.slots().filter(|(_, slot)| slot.terms().kind == Kind::Audio);
        let (line, slot) =
            slots.next().filter(|_| self.mixing.enabled && slots.next().is_none())?;
        // Voices that have paused count too, so that a slot does not go to and fro with them.
        let others = self
            .voices
            .iter()
            .map(|voice| &self.sources[*voice])
            .filter(|voice| voice.leg != key && !voice.muted);
        (self.pinned(key, slot).is_none() && others.take(2).count() == 2).then_some(line)
    }

    /// What a slot needs of the mixer, as it is now seated.
    pub(crate) fn feed_for(&self, leg: &Leg, slot: &Slot) -> Option<Feed> {
        let terms = slot.terms();
        let codec = terms.formats[0].codec;
        let only = slot.source.filter(|key| {
            self.sources.get(*key).is_some_and(|source| {
                let can_be_forwarded = terms.taking(source.sent()).is_ok()
                    && terms.allows_packets_of(source.packet_time());
                !source.muted && !can_be_forwarded
            })
        });
        let short = !terms.allows_packets_of(FRAME);
        let wanted =
            slot.is_open() && codec.kind() == Kind::Audio && (slot.mixed || only.is_some());
        let open = || {
            leg.session(slot.terms().session).is_some_and(|session| session.reachable)
                && !leg.has_stopped(slot)
        };
        (wanted && self.mixing.enabled && open()).then_some(Feed { codec, only, short })
    }

    /// Notes that a slot's feed has changed, or that the slot has gone.
    pub(crate) fn refeed(&mut self, key: SlotKey, feed: Option<Feed>, now: Instant) {
        let mixing = &mut self.mixing;
        mixing.slots.retain(|(other, _)| *other != key);
        mixing.slots.extend(feed.map(|feed| (key, feed)));
        mixing.mixes = mixing.slots.iter().filter(|(_, feed)| feed.only.is_none()).count();
        // A crowd that joins is told of once in a frame.
        self.timers.arm(
            &mut mixing.alarm,
            Timer::Mixer,
            mixing.told.map_or(now, |at| now.max(at + FRAME)),
        );
    }

    pub(crate) fn tell_mixer(&mut self, at: Instant, io: &mut Io<'_>) {
        let mixing = &mut self.mixing;
        if !mixing.alarm.rings(at) {
            return;
        }
        let listener = |(key, feed): &(SlotKey, Feed)| Listener {
            slot: slot_id(*key),
            codec: feed.codec,
            hears: feed
                .only
                .map_or(Hears::AllBut(id_of(key.leg)), |source| Hears::Only(id_of(source))),
        };
        let short = mixing.slots.iter().filter(|(_, feed)| feed.short);
        // In this order, so that a new listener's first packets are short already.
        let orders = [
            Order::ShortPackets(short.map(|(key, _)| slot_id(*key)).collect()),
            Order::Listeners(mixing.slots.iter().map(listener).collect()),
        ];
        let told = orders.into_iter().all(|order| io.host.mix(self.address, order));
        mixing.told = Some(io.now);
        if !told || !mixing.slots.is_empty() {
            self.timers.arm(
                &mut mixing.alarm,
                Timer::Mixer,
                io.now + if told { REMINDER } else { FRAME },
            );
        }
    }

    /// Takes an audio packet that a source has stored, before any slot has had it.
    pub(crate) fn hear_voice(&mut self, key: SourceKey, new: &Arrival<'_>, io: &mut Io<'_>) {
        // The highest bit says whether the sender takes it for speech.
        let level = new.audio_level.map(|level| level & 0x7F);
        if let Some(level) = level {
            self.hear_level(key, (level, Duration::ZERO), io);
        }
        let source = &self.sources[key];
        let (Ok((format, _)), Some(stream)) = (new.media, source.streams().next()) else { return };
        let to_measure = level.is_none() && source.mirror.is_none();
        let to_hear =
            self.mixing.mixes > 0 || !self.mixing.slots.is_empty() && self.is_transcoded(key);
        if self.mixing.enabled && !source.muted && (to_measure || to_hear) {
            let packet = Packet {
                voice: id_of(key),
                owner: source.mirror.is_none().then(|| id_of(source.leg)),
                epoch: stream.epoch,
                codec: format.codec,
                timestamp: new.header.timestamp,
                arrived: new.at,
                level,
                payload: new.payload.to_vec(),
            };
            let order = Order::Numbered { sequence_number: new.header.sequence_number, packet };
            if !io.host.mix(self.address, order) {
                io.dropped(DropReason::Overload);
            }
        }
    }

    fn is_transcoded(&self, key: SourceKey) -> bool {
        self.mixing.slots.iter().any(|(_, feed)| feed.only == Some(key))
    }

    /// Takes what the mixer has made of one frame's time.
    pub fn receive_mix(&mut self, output: &Output, io: &mut Io<'_>) {
        let source_key = |id: Id| SourceKey::from(KeyData::from_ffi(id));
        for portion in &output.portions {
            let speakers = portion
                .speakers
                .iter()
                .map(|id| source_key(*id))
                .filter(|key| self.sources.contains_key(*key));
            let speakers: Vec<_> = speakers.collect();
            let csrcs: Vec<_> = speakers.iter().filter_map(|key| self.sources[*key].csrc).collect();
            // A new offer may have lowered the limit since the portion was made.
            let duration = portion.duration();
            let fits = |slot: &Slot| slot.feed.is_some_and(|feed| duration <= feed.packet_time());
            for key in portion.slots.iter().map(|id| slot_key(*id)) {
                let found = self.legs.get_mut(key.leg).and_then(|leg| leg.egress(key.line, io));
                if let Some((slot, mut egress)) = found.filter(|(slot, _)| fits(slot)) {
                    slot.send_mix((portion, output.at), (&speakers, &csrcs), &mut egress);
                }
            }
        }
        for (key, level) in output.levels.iter().map(|(id, level)| (source_key(*id), *level)) {
            if self.sources.get(key).is_some_and(|source| source.mirror.is_none()) {
                self.relay_level(key, level, io);
                self.hear_level(key, (level, USUAL_DELAY), io);
            }
        }
    }
}

/// A leg's key is its version above its index, and no index is near 2^24. An offer has at most 128 m-lines.
fn slot_id(key: SlotKey) -> Id {
    id_of(key.leg) | (key.line as Id) << 24
}

fn slot_key(id: Id) -> SlotKey {
    SlotKey { leg: KeyData::from_ffi(id & !(0xFF << 24)).into(), line: (id >> 24 & 0xFF) as usize }
}
