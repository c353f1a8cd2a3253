//! What of a source crosses to another node.
//!
//! An encoding crosses while a slot there follows or awaits it. Frames above the highest layer that is wanted
//! go without their payloads, so that numbering and the gates work there as they do here. Of any other encoding
//! only a sample crosses with each review, by which a slot that turns to the source can choose at once.
//! Audio crosses unless it is muted, since every node ranks the voices.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use trestle_wire::payload::{Role, TOP_LAYER};

use crate::note::{Form, Relayed};

/// Payloads go on for this long after a shard's last viewer has gone, and go to every shard for this
/// long when a stream starts. So a viewer that is seated just then misses no key frame.
pub(super) const LINGER: Duration = Duration::from_secs(1);

/// A little under the interval of reviews, which come sooner when something changes.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(240);

/// As many frames as a stream's cache holds, and as many ticks of the video clock.
const THINNED_FRAMES: usize = 64;
const THINNED_TICKS: u32 = 2 * 90_000;

/// One encoding's way to one node.
#[derive(Debug, Clone, Default)]
pub(super) struct Crossing {
    /// The highest layer that is wanted there.
    wanted: Option<u8>,
    /// A higher one that still crosses, and until when.
    lingering: Option<(u8, Instant)>,
    /// The timestamps of the last frame, and of those that went without payloads, newest first.
    frame: Option<u32>,
    thinned: VecDeque<u32>,
    /// The newest packet, if it has not crossed.
    unsent: Option<Relayed>,
    sampled: Option<Instant>,
}

impl Crossing {
    /// Takes the highest layer that is wanted there, if any is.
    pub(super) fn want(&mut self, wanted: Option<u8>, now: Instant) {
        if wanted < self.wanted {
            self.lingering = self.top_layer(now).map(|layer| (layer, now + LINGER));
        }
        self.wanted = wanted;
    }

    /// Its newest packet has crossed by other means, so a sample of that would break the stream.
    pub(super) fn drop_sample(&mut self) {
        self.unsent = None;
    }

    /// All of it crosses for a while.
    pub(super) fn linger(&mut self, now: Instant) {
        self.lingering = Some((TOP_LAYER, now + LINGER));
    }

    /// How a packet crosses, if it does. One that `is_heard` does so whether or not it is wanted.
    pub(super) fn admit(&mut self, packet: &Relayed, is_heard: bool, now: Instant) -> Option<Form> {
        let Some(top_layer) = self.top_layer(now).or(is_heard.then_some(0)) else {
            self.unsent =
                Some(*packet).filter(|_| packet.media.is_some() && !packet.late).or(self.unsent);
            return None;
        };
        self.unsent = None;
        Some(self.form(packet, top_layer))
    }

    /// The packet to send as a sample, if one is due and the encoding still `has_stream`.
    pub(super) fn poll_sample(&mut self, has_stream: bool, now: Instant) -> Option<Relayed> {
        let is_due = self.sampled.is_none_or(|at| now >= at + SAMPLE_INTERVAL);
        let packet = self.unsent.take_if(|_| is_due).filter(|_| has_stream)?;
        self.sampled = Some(now);
        Some(packet)
    }

    fn top_layer(&self, now: Instant) -> Option<u8> {
        self.wanted.max(self.lingering.filter(|(_, until)| now < *until).map(|(layer, _)| layer))
    }

    /// All packets of a frame cross alike. That needs each to name its layer, as in VP8.
    fn form(&mut self, packet: &Relayed, top_layer: u8) -> Form {
        let (Some(unit), timestamp) = (packet.media, packet.header.timestamp) else {
            return Form::Whole;
        };
        let new_frame = !packet.late && self.frame.replace(timestamp) != Some(timestamp);
        if new_frame {
            self.thinned.retain(|old| (1..THINNED_TICKS).contains(&timestamp.wrapping_sub(*old)));
        }
        if new_frame
            && unit.role == Role::Complete
            && unit.starts_frame
            && !unit.refresh_point
            && unit.layer > top_layer
        {
            self.thinned.truncate(THINNED_FRAMES - 1);
            self.thinned.push_front(timestamp);
        }
        if unit.layer > 0 && self.thinned.contains(&timestamp) {
            Form::Thinned
        } else {
            Form::Whole
        }
    }
}
