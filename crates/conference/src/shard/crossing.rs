//! What of a source crosses to another node.
//!
//! An encoding crosses while a slot there follows or awaits it. Frames above the highest layer that is wanted
//! go without their payloads, so that numbering and the gates work there as they do here. Of any other encoding
//! only a sample crosses with each review, by which a slot that turns to the source can choose at once.
//! Audio crosses unless it is muted, since every node ranks the voices.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use trestle_wire::payload::{Kind, Role, TOP_LAYER};

use super::owner::LINGER;
use super::{Body, Form, Relayed, Sample};
use crate::conference::{Conference, SourceKey};
use crate::host::{DropReason, Io};

/// A little under the interval of reviews, which come sooner when something changes.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(240);

/// As many frames as a stream's cache holds, and as many ticks of the video clock.
const THINNED_FRAMES: usize = 64;
const THINNED_TICKS: u32 = 2 * 90_000;

/// One source's way to one node.
#[derive(Debug)]
pub(crate) struct Crossing {
    node: u64,
    /// For each encoding.
    flows: Vec<Flow>,
}

#[derive(Debug, Clone, Default)]
struct Flow {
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

impl Flow {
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

impl Crossing {
    /// All of it crosses for a while, so that a viewer who is seated just now misses no key frame.
    pub(crate) fn linger(&mut self, encoding: usize, now: Instant) {
        self.flows[encoding].lingering = Some((TOP_LAYER, now + LINGER));
    }
}

impl Conference {
    /// Brings a source's crossings in line with the nodes that there are, and with what they want.
    pub(crate) fn plan_crossings(&mut self, key: SourceKey, now: Instant) {
        let source = &mut self.sources[key];
        source.crossings.retain(|crossing| self.nodes.contains_key(&crossing.node));
        for &node in self.nodes.keys() {
            let at =
                source.crossings.iter().position(|crossing| crossing.node == node).unwrap_or_else(
                    || {
                        source.crossings.push(Crossing {
                            node,
                            flows: vec![Flow::default(); source.encodings.len()],
                        });
                        source.crossings.len() - 1
                    },
                );
            for (index, flow) in source.crossings[at].flows.iter_mut().enumerate() {
                let there =
                    source.followers.iter().filter(|follower| follower.address.node == node);
                let wanted =
                    there.filter_map(|follower| Some(follower.demand.of(index)?.top_layer)).max();
                if wanted < flow.wanted {
                    flow.lingering = flow.top_layer(now).map(|layer| (layer, now + LINGER));
                }
                flow.wanted = wanted;
            }
        }
    }

    /// Passes a packet on to the nodes that want it.
    pub(super) fn cross(
        &mut self,
        key: SourceKey,
        packet: Relayed,
        payload: &[u8],
        io: &mut Io<'_>,
    ) {
        for at in 0..self.sources[key].crossings.len() {
            let source = &mut self.sources[key];
            let is_heard = source.terms.kind == Kind::Audio && !source.muted;
            let Crossing { node, flows } = &mut source.crossings[at];
            let (node, flow) = (*node, &mut flows[packet.encoding]);
            let Some(top_layer) = flow.top_layer(io.now).or(is_heard.then_some(0)) else {
                flow.unsent =
                    Some(packet).filter(|_| packet.media.is_some() && !packet.late).or(flow.unsent);
                continue;
            };
            let form = flow.form(&packet, top_layer);
            flow.unsent = None;
            let payload = if form == Form::Whole && packet.media.is_some() { payload } else { &[] };
            let body = Body::Packet(Relayed { form, ..packet }, io.now);
            if !self.send_far(&self.nodes[&node], (key, body), payload, io) {
                io.dropped(DropReason::Overload);
            }
        }
    }

    pub(crate) fn send_samples(&mut self, key: SourceKey, io: &mut Io<'_>) {
        let (source, mut samples) = (&mut self.sources[key], Vec::new());
        for Crossing { node, flows } in &mut source.crossings {
            for (flow, encoding) in flows.iter_mut().zip(&source.encodings) {
                let is_due = flow.sampled.is_none_or(|at| io.now >= at + SAMPLE_INTERVAL);
                if let Some(packet) =
                    flow.unsent.take_if(|_| is_due).filter(|_| encoding.stream.is_some())
                {
                    flow.sampled = Some(io.now);
                    let packet = Relayed { form: Form::Sampled, ..packet };
                    samples.push((
                        *node,
                        Sample {
                            packet,
                            meter: encoding.meter.reading(io.now),
                            cadence: encoding.cadence,
                        },
                    ));
                }
            }
        }
        for (node, sample) in samples {
            self.send_far(&self.nodes[&node], (key, Body::Sample(sample.into())), &[], io);
        }
    }
}
