//! The jitter buffer of one voice: packets in any order go in, and an unbroken run of samples comes out.
//!
//! It keeps the delay at which the latest of the recent packets was just in time. A sender's clock
//! drift and a change in its jitter are both made up by playing a little faster or slower.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use trestle_wire::payload::Codec;

use crate::codec::{Decoder, samples_in, sampling_rate};
use crate::shorten::{samples_needed, shorten};
use crate::timeline::{Place, Stamp, Timeline};
use crate::{FRAME, Level, Packet};

/// In seconds. A frame is mixed at its start, so a packet must be there a frame's time before it is
/// played, and a little more.
const LEAD: f64 = FRAME.as_secs_f64() + 0.004;

/// The latest packet is remembered for this long or twice as long.
const MEMORY: Duration = Duration::from_secs(2);

/// The speed is off by at most this, which is a twelfth of a semitone, and by this much for each
/// second that the delay is.
const MAX_SKEW: f64 = 0.005;
const SKEW_FOR_ERROR: f64 = 0.5;

/// In seconds. Delay that is this much too long is cut: out of a silence, or else a period at a time.
const SKIP: f64 = 0.03;

/// Sound loses at most one period in this time, which makes it about a tenth faster.
const SHORTENING_GAP: Duration = Duration::from_millis(100);

/// In seconds. Delay that is this much too long would take too long to cut so, and packets are dropped.
const MAX_EXCESS: f64 = 0.6;

/// In seconds. No more jitter than this is waited for.
const MAX_DELAY: f64 = 0.4;

/// In seconds. A longer gap is a pause and not a loss.
const MAX_CONCEALMENT: f64 = 0.1;

/// In seconds. A timestamp this far from the last has jumped.
const JUMP: f64 = 1.0;

/// A second of Opus's shortest packets, and a second at its highest rate.
const MAX_PACKETS: usize = 400;
const MAX_BYTES: usize = 64_000;

/// A packet that its sender calls this quiet or more is not decoded, unless its voice is in a mix.
const INAUDIBLE: Level = 60;

struct Waiting {
    /// In samples from the voice's first packet.
    start: i64,
    samples: usize,
    timestamp: u32,
    level: Option<Level>,
    payload: Vec<u8>,
}

pub(crate) struct Playout {
    pub(crate) codec: Codec,
    rate: f64,
    decoder: Decoder,
    /// In order.
    packets: VecDeque<Waiting>,
    timeline: Timeline,
    /// Samples that are ready, and the place after the last of them. `None` in a pause.
    ready: Vec<f32>,
    end: Option<i64>,
    /// Where the last real audio ended.
    real_end: i64,
    /// The place and the RTP timestamp of the packet that it was of.
    decoded: (i64, u32),
    /// The least and the most that packets have taken, in seconds from any one offset: in this period
    /// and the last. A period began at the instant.
    transit: [(f64, f64); 2],
    period: Instant,
    /// Whether the next frame is to be shortened, and when the last such was.
    hurry: bool,
    hurried: Instant,
    epoch: Instant,
}

impl Playout {
    pub(crate) fn new(first: &Packet) -> Option<Self> {
        Some(Self {
            codec: first.codec,
            rate: sampling_rate(first.codec) as f64,
            decoder: Decoder::new(first.codec)?,
            packets: VecDeque::new(),
            timeline: Timeline::new(sampling_rate(first.codec), first.codec.clock_rate()),
            ready: Vec::new(),
            end: None,
            real_end: i64::MIN,
            decoded: (0, first.timestamp),
            transit: [(0.0, 0.0); 2],
            period: first.arrived,
            hurry: false,
            hurried: first.arrived,
            epoch: first.arrived,
        })
    }

    fn seconds(&self, at: Instant) -> f64 {
        at.saturating_duration_since(self.epoch).as_secs_f64()
    }

    /// Where a packet starts, unless it is of no use.
    fn place(
        &mut self,
        packet: &Packet,
        sequence_number: Option<u16>,
        samples: usize,
    ) -> Option<i64> {
        let (arrived, (least, most)) = (self.seconds(packet.arrived), self.span());
        let stamp = Stamp {
            sequence_number,
            timestamp: packet.timestamp,
            samples: samples as i64,
            earliest: ((arrived - most) * self.rate) as i64,
            latest: ((arrived - least) * self.rate) as i64,
        };
        match self.timeline.place(&stamp) {
            Place::Newest(start) => Some(start),
            // A straggler must not pass for a jump in the sender's clock.
            Place::Late(start) => {
                (((stamp.earliest - start) as f64) < MAX_DELAY * self.rate).then_some(start)
            }
            Place::Duplicate => None,
        }
    }

    pub(crate) fn push(&mut self, packet: Packet, sequence_number: Option<u16>) {
        let Some(samples) = samples_in(self.codec, &packet.payload) else { return };
        let Some(start) = self.place(&packet, sequence_number, samples) else { return };
        let transit = self.seconds(packet.arrived) - start as f64 / self.rate;
        if (transit - self.transit[0].1).abs() > JUMP
            || (self.end.is_none() && self.packets.is_empty() && self.has_slipped(transit))
        {
            self.packets.clear();
            (self.end, self.real_end, self.transit) = (None, i64::MIN, [(transit, transit); 2]);
        } else if packet.arrived >= self.period + MEMORY {
            (self.transit, self.period) = ([(transit, transit), self.transit[0]], packet.arrived);
        }
        self.transit[0] = (self.transit[0].0.min(transit), self.transit[0].1.max(transit));

        let at = self.packets.partition_point(|other| other.start < start);
        let known = self.packets.get(at).is_some_and(|other| other.start == start);
        if start < self.real_end || known || self.is_full() {
            return;
        }
        // Its time has been filled in, and nothing real has been played since: play on from it.
        self.end = self.end.map(|end| end.min(start));
        let Packet { timestamp, level, payload, .. } = packet;
        self.packets.insert(at, Waiting { start, samples, timestamp, level, payload });
    }

    fn is_full(&self) -> bool {
        let bytes: usize = self.packets.iter().map(|packet| packet.payload.len()).sum();
        self.packets.len() == MAX_PACKETS || bytes >= MAX_BYTES
    }

    /// Whether a sender has not counted a pause as the clock did.
    fn has_slipped(&self, transit: f64) -> bool {
        let (least, most) = self.span();
        !(least - SKIP..most + SKIP).contains(&transit)
    }

    fn span(&self) -> (f64, f64) {
        let [(least, most), (least_before, most_before)] = self.transit;
        (least.min(least_before), most.max(most_before))
    }

    /// The place that should be played at `now`.
    fn due(&self, now: Instant) -> i64 {
        let (least, most) = self.span();
        ((self.seconds(now) - most.min(least + MAX_DELAY) - LEAD) * self.rate) as i64
    }

    /// How fast to play the frame that starts at `now`. If the last one was `quiet`, delay may be cut.
    pub(crate) fn speed(&mut self, quiet: bool, now: Instant) -> f64 {
        let due = self.due(now);
        let Some(end) = self.end else {
            let soon = due + (FRAME.as_secs_f64() * 2.0 * self.rate) as i64;
            if let Some(first) = self.packets.front().filter(|first| first.start < soon) {
                self.ready.clear();
                self.ready.resize((first.start - due).max(0) as usize, 0.0);
                self.end = Some(first.start);
            }
            return 1.0;
        };
        let behind = (due - (end - self.ready.len() as i64)) as f64 / self.rate;
        // A long packet may hold a word, however quiet the frame before it was.
        let is_short = |next: &Waiting| next.samples as f64 <= SKIP * self.rate;
        let in_silence = quiet && self.packets.front().is_some_and(is_short);
        if behind > if in_silence { SKIP } else { MAX_EXCESS } && self.packets.len() > 1 {
            self.packets.pop_front();
            self.end = self.packets.front().map(|next| next.start);
        } else if behind > SKIP && (quiet || now >= self.hurried + SHORTENING_GAP) {
            (self.hurry, self.hurried) = (true, now);
        }
        1.0 + (behind * SKEW_FOR_ERROR).clamp(-MAX_SKEW, MAX_SKEW)
    }

    /// Whether nothing has come for some time, and nothing is being played.
    pub(crate) fn is_paused(&self) -> bool {
        self.end.is_none()
    }

    /// The RTP timestamp of the next sample to be played. `None` in a pause.
    pub(crate) fn timestamp(&self) -> Option<u32> {
        let (start, timestamp) = self.decoded;
        let samples = self.end? - self.ready.len() as i64 - start;
        let ticks = samples as f64 / self.rate * f64::from(self.codec.clock_rate());
        Some(timestamp.wrapping_add(ticks as i64 as u32))
    }

    /// Makes the next packet's samples ready, if it is here and nothing is missing before it.
    fn decode_next(&mut self, heard: bool) -> bool {
        let follows =
            self.packets.front().zip(self.end).is_some_and(|(next, end)| next.start <= end);
        let Some(packet) = follows.then(|| self.packets.pop_front()).flatten() else {
            return false;
        };
        let from = self.ready.len();
        self.ready.resize(from + packet.samples, 0.0);
        if heard || packet.level.is_none_or(|level| level < INAUDIBLE) {
            self.decoder.decode(&packet.payload, &mut self.ready[from..]);
        }
        self.decoded = (packet.start, packet.timestamp);
        self.real_end = packet.start + packet.samples as i64;
        self.end = Some(self.real_end);
        true
    }

    /// Replaces `out` with the next `count` samples. Returns whether some had to be made up in place of
    /// a packet that was lost. Unless they will be `heard`, quiet packets are taken for silence.
    pub(crate) fn pull(&mut self, count: usize, heard: bool, out: &mut Vec<f32>) -> bool {
        if std::mem::take(&mut self.hurry) {
            let rate = sampling_rate(self.codec);
            while self.ready.len() < samples_needed(rate) && self.decode_next(heard) {}
            shorten(&mut self.ready, rate);
        }
        let mut lost = false;
        while let Some(end) = self.end.filter(|_| self.ready.len() < count) {
            if self.decode_next(heard) {
                continue;
            }
            let from = self.ready.len();
            let gap = self.packets.front().map(|next| next.start - end);
            if end.saturating_sub(self.real_end) as f64 >= MAX_CONCEALMENT * self.rate {
                self.end = None;
            } else {
                // Opus carries a rough copy of each packet in the next.
                let next = self.packets.front().filter(|next| gap == Some(next.samples as i64));
                let step = (self.rate / 100.0) as i64;
                let len =
                    next.map_or(gap.map_or(step, |gap| gap.min(step)), |next| next.samples as i64);
                self.ready.resize(from + len as usize, 0.0);
                self.decoder.conceal(next.map(|next| &next.payload[..]), &mut self.ready[from..]);
                (self.end, lost) = (Some(end + len), lost || gap.is_some());
            }
        }
        self.ready.resize(self.ready.len().max(count), 0.0);
        out.clear();
        out.extend(self.ready.drain(..count));
        lost
    }
}
