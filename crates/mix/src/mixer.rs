//! Chooses the loudest voices, and makes one encoded mix for each set of listeners who hear the same.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use trestle_wire::payload::Codec;

use crate::codec::{Encoder, sampling_rate};
use crate::limiter::Limiter;
use crate::resample::Resampler;
use crate::tone::Player;
use crate::voice::{QUIET, Voice};
use crate::{
    FRAME_SAMPLES, Hears, Id, Listener, MAX_SPEAKERS, Notes, Order, Output, Packet, Portion,
    Position, Positions, RATE, level_of,
};

/// A voice that has sent nothing for this long is forgotten.
const VOICE_TIMEOUT: Duration = Duration::from_secs(5);

/// The most voices. Each takes about 50 kB.
const MAX_VOICES: usize = 4096;

/// A voice takes another's place if it is this many dB louder, and a free place if it is over the floor.
const MARGIN: f32 = 3.0;
const FLOOR: f32 = 70.0;

/// Changing encoders makes a small click, so a speaker keeps its own for this long after its last word.
const LINGER: Duration = Duration::from_secs(3);

/// But no more legs than this have their own, so that a crowd that all talks costs little more.
const MAX_LINGERING: usize = 2 * MAX_SPEAKERS;

/// What one encoder encodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Programme {
    /// All the speakers, for everyone who is not one of them.
    Everyone,
    Own(Hears),
}

/// Slots whose notes began with the same order hear the same, and so can share an encoder.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Tone {
    notes: Notes,
    order: u64,
}

struct Channel {
    tone: Option<(Tone, Player)>,
    programme: Programme,
    codec: Codec,
    /// It encodes each frame in two halves.
    short: bool,
    slots: Vec<Id>,
    limiter: Limiter,
    /// With the samples that it has yet to take. `None` where the codec runs at the mix's rate.
    resampler: Option<(Resampler, Vec<f32>)>,
    encoder: Encoder,
}

/// The mixer of one conference.
#[derive(Default)]
pub struct Mixer {
    voices: BTreeMap<Id, Voice>,
    listeners: Vec<Listener>,
    /// The slots that get short packets.
    short: BTreeSet<Id>,
    tones: BTreeMap<Id, Tone>,
    tone_orders: u64,
    speakers: ArrayVec<Id, MAX_SPEAKERS>,
    /// The legs that are among the speakers or lately were, and when they last were.
    speaking: Vec<(Id, Instant)>,
    channels: Vec<Channel>,
    /// The channels no longer fit the listeners.
    outdated: bool,
}

impl Mixer {
    /// Takes an order. A packet that cannot be used is dropped.
    pub fn take(&mut self, order: Order) {
        match order {
            Order::Listeners(listeners) => {
                self.outdated |= self.listeners != listeners;
                self.listeners = listeners;
            }
            Order::ShortPackets(slots) => {
                let short = BTreeSet::from_iter(slots);
                self.outdated |= self.short != short;
                self.short = short;
            }
            Order::Tones(slots) => {
                self.tone_orders += 1;
                let tone = |(slot, notes)| {
                    let playing = self.tones.get(&slot).filter(|tone| tone.notes == notes);
                    (slot, playing.copied().unwrap_or(Tone { notes, order: self.tone_orders }))
                };
                let tones = BTreeMap::from_iter(slots.into_iter().map(tone));
                self.outdated |= self.tones != tones;
                self.tones = tones;
            }
            Order::Packet(packet) => self.hear(packet, None),
            Order::Numbered { sequence_number, packet } => self.hear(packet, Some(sequence_number)),
        }
    }

    fn hear(&mut self, packet: Packet, sequence_number: Option<u16>) {
        let goes_on =
            |voice: &Voice| (voice.epoch, voice.playout.codec) == (packet.epoch, packet.codec);
        if !self.voices.get(&packet.voice).is_some_and(goes_on) {
            self.voices.remove(&packet.voice);
            let new = (self.voices.len() < MAX_VOICES).then(|| Voice::new(&packet)).flatten();
            self.voices.extend(new.map(|voice| (packet.voice, voice)));
        }
        if let Some(voice) = self.voices.get_mut(&packet.voice) {
            (voice.heard, voice.unlabelled) = (packet.arrived, packet.level.is_none());
            voice.playout.push(packet, sequence_number);
        }
    }

    /// Whether it has neither voices nor listeners, and need not be run.
    pub fn is_idle(&self) -> bool {
        self.voices.is_empty() && self.listeners.is_empty()
    }

    /// Makes the frame that is due `at`. Call it for every frame, with times a frame apart.
    pub fn mix(&mut self, at: Instant) -> Output {
        self.voices.retain(|_, voice| at < voice.heard + VOICE_TIMEOUT);
        let concealed = self.voices.values_mut().map(|voice| u32::from(voice.advance(at))).sum();
        let measured =
            self.voices.iter().filter(|(_, voice)| voice.unlabelled && !voice.playout.is_paused());
        let levels = measured.map(|(id, voice)| (*id, voice.level)).collect();
        self.choose_speakers(at);
        if std::mem::take(&mut self.outdated) {
            self.assign_channels();
        }
        for (id, voice) in &mut self.voices {
            voice.render(
                self.channels
                    .iter()
                    .any(|channel| channel.programme.has(*id, voice, &self.speakers)),
            );
        }
        let encode = |channel: &mut Channel| channel.encode(&self.voices, &self.speakers);
        Output {
            at,
            portions: self.channels.iter_mut().filter_map(encode).flatten().collect(),
            levels,
            concealed,
        }
    }

    /// Where the speakers of the last frame stand. Each jitter buffer has a delay of its own.
    pub fn positions(&self) -> Positions {
        let position = |&voice: &Id| {
            Some(Position { voice, timestamp: self.voices.get(&voice)?.playout.timestamp()? })
        };
        self.speakers.iter().filter_map(position).collect()
    }

    fn choose_speakers(&mut self, now: Instant) {
        let claim = |(id, voice): (&Id, &Voice)| {
            (voice.claim - if self.speakers.contains(id) { MARGIN } else { 0.0 }, *id)
        };
        let mut claims: Vec<_> =
            self.voices.iter().map(claim).filter(|(claim, _)| *claim < FLOOR).collect();
        claims.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        self.speakers = claims.iter().take(MAX_SPEAKERS).map(|(_, id)| *id).collect();

        let before = self.speaking.len();
        self.speaking.retain(|(_, last)| now < *last + LINGER);
        self.outdated |= self.speaking.len() != before;
        for owner in self.speakers.iter().filter_map(|id| self.voices.get(id)?.owner) {
            match self.speaking.iter_mut().find(|(leg, _)| *leg == owner) {
                Some((_, last)) => *last = now,
                None => {
                    self.speaking.push((owner, now));
                    self.outdated = true;
                }
            }
        }
        self.speaking.sort_by_key(|(_, last)| std::cmp::Reverse(*last));
        self.speaking.truncate(MAX_LINGERING);
    }

    fn assign_channels(&mut self) {
        self.channels.iter_mut().for_each(|channel| channel.slots.clear());
        for Listener { slot, codec, hears } in self.listeners.iter().copied() {
            let programme = match hears {
                Hears::AllBut(leg) if self.speaking.iter().all(|(other, _)| *other != leg) => {
                    Programme::Everyone
                }
                own => Programme::Own(own),
            };
            let (short, tone) = (self.short.contains(&slot), self.tones.get(&slot).copied());
            let fits = |channel: &&mut Channel| {
                (channel.programme, channel.codec, channel.short) == (programme, codec, short)
                    && channel.tone.as_ref().map(|(tone, _)| *tone) == tone
            };
            match self.channels.iter_mut().find(fits) {
                Some(channel) => channel.slots.push(slot),
                None => self.channels.extend(Channel::new(programme, codec, short, tone, slot)),
            }
        }
        self.channels.retain(|channel| !channel.slots.is_empty());
    }
}

impl Programme {
    fn has(self, id: Id, voice: &Voice, speakers: &[Id]) -> bool {
        match self {
            Self::Everyone => speakers.contains(&id),
            Self::Own(Hears::AllBut(leg)) => speakers.contains(&id) && voice.owner != Some(leg),
            Self::Own(Hears::Only(one)) => id == one,
        }
    }
}

impl Channel {
    fn new(
        programme: Programme,
        codec: Codec,
        short: bool,
        tone: Option<Tone>,
        slot: Id,
    ) -> Option<Self> {
        let resampler = match sampling_rate(codec) {
            RATE => None,
            rate => Some((Resampler::new(RATE, rate)?, Vec::new())),
        };
        Some(Self {
            programme,
            codec,
            short,
            tone: tone.map(|tone| (tone, Player::new(tone.notes))),
            slots: vec![slot],
            limiter: Limiter::new(),
            resampler,
            encoder: Encoder::new(codec)?,
        })
    }

    fn encode(
        &mut self,
        voices: &BTreeMap<Id, Voice>,
        speakers: &[Id],
    ) -> Option<ArrayVec<Portion, 2>> {
        let ids = match &self.programme {
            Programme::Own(Hears::Only(one)) => std::slice::from_ref(one),
            _ => speakers,
        };
        let (mut sum, mut audible) = ([0.0; FRAME_SAMPLES], ArrayVec::new());
        for (id, voice) in ids.iter().filter_map(|id| Some((*id, voices.get(id)?))) {
            if self.programme.has(id, voice, speakers) {
                sum.iter_mut().zip(&voice.frame[..]).for_each(|(sum, sample)| *sum += sample);
                let heard = voice.claim < QUIET.into() && !voice.playout.is_paused();
                audible.extend((heard || ids.len() == 1).then_some(id));
            }
        }
        if let Some((_, player)) = &mut self.tone {
            player.add_to(&mut sum);
        }
        self.limiter.apply(&mut sum);
        let level = level_of(&sum);
        let len = sampling_rate(self.codec) / 50;
        if let Some((resampler, waiting)) = &mut self.resampler {
            waiting.extend_from_slice(&sum);
            // It takes a few more samples to fill up.
            let wants = resampler.wants();
            waiting.splice(..0, std::iter::repeat_n(0.0, wants.saturating_sub(waiting.len())));
            resampler.process(&waiting[..wants], &mut sum[..len])?;
            waiting.drain(..wants);
        }
        let portion = |samples: &[f32]| {
            Some(Portion {
                slots: self.slots.clone(),
                codec: self.codec,
                speakers: audible.clone(),
                level,
                payload: self.encoder.encode(samples)?,
            })
        };
        sum[..len].chunks(if self.short { len / 2 } else { len }).map(portion).collect()
    }
}
