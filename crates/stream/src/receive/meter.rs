//! Measures the bit rate, packet rate and frame rate of each temporal layer of a stream.

use std::time::{Duration, Instant};

use trestle_wire::payload::Unit;
use trestle_wire::{Gross, Net};

use super::arrival::Arrival;
use crate::layers::{LAYERS, LayerSet};

const BUCKET: Duration = Duration::from_millis(250);

/// Two seconds in all: long enough that one key frame does not look like a new rate.
const BUCKETS: usize = 8;

/// A younger stream is measured as if it were this old, since it is mostly its first key frame.
const LEAST_SPAN: Duration = Duration::from_millis(500);

/// From this age a measurement is good enough to pause a receiver on.
const TRUSTED_AGE: Duration = Duration::from_millis(1500);

/// The ticks in a second of video, the fewest that tell its pace, and the most that are a step and no jump.
const VIDEO_CLOCK: f64 = 90_000.0;
const LEAST_TICKS: u32 = 18_000;
const LONGEST_STEP: i32 = 450_000;

/// The rates of some layers together.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Load {
    /// The bit rate of the payloads.
    pub net: Net,
    /// The part of that which is key frames, past their first packets.
    pub keys: Net,
    /// Packets a second.
    pub packet_rate: f64,
    /// Frames a second, as they arrive.
    pub frame_rate: f64,
    /// Frames a second of the video's own clock, which a burst on the way does not change.
    pub pace: f64,
}

impl Load {
    /// The rate with `overhead` bytes on each packet.
    #[inline]
    pub fn gross(&self, overhead: u16) -> Gross {
        self.net.gross(self.packet_rate, overhead)
    }
}

impl std::iter::Sum for Load {
    fn sum<I: Iterator<Item = Self>>(loads: I) -> Self {
        loads.fold(Self::default(), |sum, load| Self {
            net: sum.net + load.net,
            keys: sum.keys + load.keys,
            packet_rate: sum.packet_rate + load.packet_rate,
            frame_rate: sum.frame_rate + load.frame_rate,
            pace: sum.pace.max(load.pace),
        })
    }
}

#[derive(Debug, Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
struct Tally {
    bytes: u32,
    key_bytes: u32,
    packets: u32,
    frames: u32,
    /// How far the timestamps advanced.
    ticks: u32,
}

/// What each layer of a stream has carried in the last two seconds.
#[derive(Debug)]
#[non_exhaustive]
pub struct Meter {
    started: Instant,
    /// The number of the newest bucket, counted from `started`.
    newest: usize,
    buckets: [[Tally; LAYERS]; BUCKETS],
    /// The layers that the buckets held when they were last written to.
    layers: LayerSet,
    in_key_frame: bool,
    latest_timestamp: Option<u32>,
}

/// A copy of a meter that can be sent to another machine.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Reading {
    age: Duration,
    newest: usize,
    /// Those of each layer up to the top one.
    tallies: Vec<[Tally; BUCKETS]>,
    layers: LayerSet,
}

impl Meter {
    /// Its present state.
    pub fn reading(&self, now: Instant) -> Reading {
        let tallies = (0..=self.top_layer().into())
            .map(|layer: usize| self.buckets.map(|bucket| bucket[layer]));
        Reading {
            age: now - self.started,
            newest: self.newest,
            tallies: tallies.collect(),
            layers: self.layers,
        }
    }

    pub(super) fn of(reading: &Reading, now: Instant) -> Self {
        let tally = |bucket: usize, layer: usize| {
            reading.tallies.get(layer).map(|all| all[bucket]).unwrap_or_default()
        };
        Self {
            started: now.checked_sub(reading.age).unwrap_or(now),
            newest: reading.newest,
            buckets: std::array::from_fn(|bucket| {
                std::array::from_fn(|layer| tally(bucket, layer))
            }),
            layers: reading.layers & LayerSet::ALL,
            in_key_frame: false,
            latest_timestamp: None,
        }
    }

    pub(super) fn new(now: Instant) -> Self {
        Self {
            started: now,
            newest: 0,
            buckets: <_>::default(),
            layers: LayerSet::only(0),
            in_key_frame: false,
            latest_timestamp: None,
        }
    }

    fn bucket_at(&self, now: Instant) -> usize {
        (now.saturating_duration_since(self.started).as_millis() / BUCKET.as_millis()) as usize
    }

    pub(super) fn count(&mut self, unit: &Unit, new: &Arrival<'_>) {
        let (bytes, at, timestamp) = (new.size, new.at, new.header.timestamp);
        let bucket = self.bucket_at(at);
        if bucket >= self.newest + BUCKETS {
            // After a pause, the silence says nothing about the rate to come.
            *self = Self::new(at);
        } else if bucket > self.newest {
            (self.newest + 1..=bucket).for_each(|n| self.buckets[n % BUCKETS] = <_>::default());
            self.newest = bucket;
            let seen = |layer: &u8| self.buckets.iter().any(|b| b[usize::from(*layer)].packets > 0);
            let layers = LayerSet::ALL.iter().filter(seen).map(LayerSet::only);
            self.layers = layers.fold(LayerSet::only(0), |all, layer| all | layer);
        }
        self.layers = self.layers | LayerSet::only(unit.layer);
        let tally = &mut self.buckets[self.newest % BUCKETS][usize::from(unit.layer)];
        tally.bytes = tally.bytes.saturating_add(bytes as u32);
        if unit.starts_frame {
            self.in_key_frame = unit.refresh_point;
        } else if self.in_key_frame && unit.layer == 0 {
            tally.key_bytes = tally.key_bytes.saturating_add(bytes as u32);
        }
        match timestamp.wrapping_sub(*self.latest_timestamp.get_or_insert(timestamp)) as i32 {
            step if (-LONGEST_STEP..=0).contains(&step) => {}
            step => {
                tally.ticks = tally.ticks.saturating_add(if (0..=LONGEST_STEP).contains(&step) {
                    step as u32
                } else {
                    0
                });
                self.latest_timestamp = Some(timestamp);
            }
        }
        tally.packets += 1;
        tally.frames += u32::from(unit.starts_frame);
    }

    /// The layers that the stream has lately had.
    pub fn layers(&self) -> LayerSet {
        self.layers
    }

    /// The highest of those.
    #[inline]
    pub fn top_layer(&self) -> u8 {
        self.layers.iter().next_back().unwrap_or(0)
    }

    /// Whether the stream is old enough to have had a frame of each of its layers.
    pub fn has_shown_its_layers(&self, now: Instant) -> bool {
        now >= self.started + LEAST_SPAN
    }

    /// Whether the stream is old enough for its first key frame not to skew its rates.
    pub fn is_trusted(&self, now: Instant) -> bool {
        now >= self.started + TRUSTED_AGE
    }

    /// The load of the layers up to and including `top`.
    pub fn load(&self, top: u8, now: Instant) -> Load {
        let oldest = (self.bucket_at(now) + 1).saturating_sub(BUCKETS);
        let span = now.saturating_duration_since(self.started + BUCKET * oldest as u32);
        let seconds = span.max(LEAST_SPAN).as_secs_f64();
        let (mut bytes, mut key_bytes, mut packets, mut frames, mut ticks) =
            (0.0, 0.0, 0.0, 0.0, 0u32);
        for bucket in (oldest..=self.newest).map(|n| &self.buckets[n % BUCKETS]) {
            for tally in &bucket[..=top.into()] {
                bytes += f64::from(tally.bytes);
                key_bytes += f64::from(tally.key_bytes);
                packets += f64::from(tally.packets);
                frames += f64::from(tally.frames);
            }
            ticks = bucket.iter().fold(ticks, |sum, tally| sum.saturating_add(tally.ticks));
        }
        Load {
            net: Net::bps((bytes * 8.0 / seconds) as u64),
            keys: Net::bps((key_bytes * 8.0 / seconds) as u64),
            packet_rate: packets / seconds,
            frame_rate: frames / seconds,
            pace: if ticks < LEAST_TICKS {
                0.0
            } else {
                (frames - 1.0).max(0.0) * VIDEO_CLOCK / f64::from(ticks)
            },
        }
    }
}
