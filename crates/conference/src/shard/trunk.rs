//! Notes to the shards of another node, as bytes. One goes once to a node, however many shards it is for.
//!
//! Nodes have no common monotonic clock, so times cross by the wall clock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use trestle_wire::NtpTime;
use trestle_wire::payload::TOP_LAYER;

use super::{Address, Body, Demand, Description, Note, Relayed, Sample};
use crate::conference::{Conference, SourceKey, WallClock};
use crate::host::{DropReason, Io};

/// Changes with anything that is serialized here. Nodes of two versions make no trunk.
pub const TRUNK_VERSION: u32 = 2;

/// A payload follows it.
#[derive(Serialize, Deserialize)]
struct Message {
    worker: usize,
    room: u64,
    source: SourceKey,
    body: Told,
}

#[derive(Serialize, Deserialize)]
enum Told {
    Packet(Relayed),
    Sample(Box<Sample>),
    /// With `live_since` and `took_floor`.
    Description(Arc<Description>, [Option<NtpTime>; 2]),
    Level(u8),
    Gone,
    Demand(Box<Demand>),
    Hello,
}

impl WallClock {
    /// To the microsecond, so that one instant comes back as one.
    fn instant_of(&self, time: NtpTime) -> Instant {
        let micros = (time.seconds_since(self.time) * 1e6).round();
        let span = Duration::from_micros(micros.abs() as u64);
        let instant = if micros < 0.0 {
            self.instant.checked_sub(span)
        } else {
            self.instant.checked_add(span)
        };
        instant.unwrap_or(self.instant)
    }
}

impl Conference {
    /// Sends a note to some shards of one other node. Returns whether it will get there.
    pub(super) fn send_far(
        &self,
        to: &[Address],
        (source, body): (SourceKey, Body),
        payload: &[u8],
        io: &mut Io<'_>,
    ) -> bool {
        let may_drop = body.is_packet();
        let body = match body {
            Body::Packet(packet, _) => Told::Packet(packet),
            Body::Sample(sample) => Told::Sample(sample),
            Body::Description(description) => {
                let times = [description.live_since, description.took_floor];
                Told::Description(description, times.map(|at| at.map(|at| self.clock.at(at))))
            }
            Body::Level(level) => Told::Level(level),
            Body::Gone => Told::Gone,
            Body::Demand(demand) => Told::Demand(demand),
            Body::Hello => Told::Hello,
        };
        let message =
            Message { worker: self.address.worker, room: self.address.room, source, body };
        io.host.relay_far(to, may_drop, &|out| {
            // Nothing in a message can fail to be written.
            _ = postcard::to_io(&message, &mut *out);
            out.extend_from_slice(payload);
        })
    }

    /// Takes what a shard on `node` has given to [`crate::Host::relay_far`].
    pub fn receive_far(&mut self, node: u64, bytes: &[u8], io: &mut Io<'_>) {
        let is_sound = |packet: &Relayed| packet.media.is_none_or(|unit| unit.layer <= TOP_LAYER);
        let Ok((Message { worker, room, source, body }, payload)) =
            postcard::take_from_bytes(bytes)
        else {
            return io.dropped(DropReason::Malformed);
        };
        let body = match body {
            Told::Packet(packet) if is_sound(&packet) => Body::Packet(packet, io.now),
            Told::Sample(sample) if is_sound(&sample.packet) => Body::Sample(sample),
            Told::Description(mut description, times) if description.is_sound() => {
                let own = Arc::make_mut(&mut description);
                [own.live_since, own.took_floor] =
                    times.map(|at| at.map(|at| self.clock.instant_of(at)));
                Body::Description(description)
            }
            Told::Packet(_) | Told::Sample(_) | Told::Description(..) => {
                return io.dropped(DropReason::Malformed);
            }
            Told::Level(level) => Body::Level(level),
            Told::Gone => Body::Gone,
            Told::Demand(demand) => Body::Demand(demand),
            Told::Hello => Body::Hello,
        };
        self.receive_note(Note { from: Address { node, worker, room }, source, body }, payload, io);
    }
}

impl Description {
    fn is_sound(&self) -> bool {
        !self.terms.formats.is_empty() && !self.terms.encodings.is_empty()
    }
}
