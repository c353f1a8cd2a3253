//! Notes to the shards of another node, as bytes. One goes once to a node, however many shards it is for.
//!
//! Nodes have no common monotonic clock, so times cross by the wall clock.

use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use trestle_wire::NtpTime;
use trestle_wire::payload::TOP_LAYER;

use crate::clock::WallClock;
use crate::demand::{Decoders, Demand};
use crate::host::Io;
use crate::keys::{Address, SourceKey};
use crate::note::{BacklogPart, Body, Description, Note, Relayed, Sample};

/// Changes with anything that is serialized here. [`crate::translate_note`] must then learn of it.
pub const TRUNK_VERSION: u32 = 2;

/// A payload follows it.
#[derive(Serialize, Deserialize)]
struct Message {
    worker: usize,
    shard: u64,
    source: SourceKey,
    body: WireBody,
}

#[derive(Serialize, Deserialize)]
enum WireBody {
    Packet(Relayed),
    Sample(Box<Sample>),
    /// With `live_since` and `dominant_since`.
    Description(Arc<Description>, [Option<NtpTime>; 2]),
    Level(u8),
    Gone,
    Demand(Box<Demand>),
    Hello,
    /// A node that does not know these drops them, and so never takes a fallback for a source of its own.
    FallbackDescription(Arc<Description>, [Option<NtpTime>; 2]),
    FallbackDemand(Box<Demand>, Decoders),
    Backlog(Box<BacklogPart>),
}

/// Sends a note to some shards of one other node. Returns whether it will get there.
pub(super) fn send(
    to: &[Address],
    note: Note,
    payload: &[u8],
    clock: WallClock,
    io: &mut Io<'_>,
) -> bool {
    let may_drop = note.is_packet();
    let body = match note.body {
        Body::Packet(packet, _) => WireBody::Packet(packet),
        Body::Sample(sample) => WireBody::Sample(sample),
        Body::Description(description) => {
            let times = [description.live_since, description.dominant_since];
            let times = times.map(|at| at.map(|at| clock.at(at)));
            match description.is_fallback {
                true => WireBody::FallbackDescription(description, times),
                false => WireBody::Description(description, times),
            }
        }
        Body::Level(level) => WireBody::Level(level),
        Body::Gone => WireBody::Gone,
        Body::Demand(demand) => match demand.decoders {
            decoders if decoders.limits().is_some() => WireBody::FallbackDemand(demand, decoders),
            _ => WireBody::Demand(demand),
        },
        Body::Hello => WireBody::Hello,
        Body::Backlog(part) => WireBody::Backlog(part),
    };
    let message =
        Message { worker: note.from.worker, shard: note.from.room, source: note.source, body };
    io.host.relay_to_node(to, may_drop, &|out| {
        // Nothing in a message can fail to be written.
        _ = postcard::to_io(&message, &mut *out);
        out.extend_from_slice(payload);
    })
}

/// Reads what a shard on `node` has sent. `None` if it is malformed.
pub(super) fn decode(
    node: u64,
    bytes: &[u8],
    clock: WallClock,
    now: Instant,
) -> Option<(Note, &[u8])> {
    let is_sound = |packet: &Relayed| packet.media.is_none_or(|unit| unit.layer <= TOP_LAYER);
    let has_media =
        |own: &Description| !own.terms.formats.is_empty() && !own.terms.encodings.is_empty();
    let (Message { worker, shard, source, body }, payload) =
        postcard::take_from_bytes(bytes).ok()?;
    let is_fallback = matches!(body, WireBody::FallbackDescription(..));
    let body = match body {
        WireBody::Packet(packet) if is_sound(&packet) => Body::Packet(packet, now),
        WireBody::Sample(sample) if is_sound(&sample.packet) => Body::Sample(sample),
        WireBody::Description(mut description, times)
        | WireBody::FallbackDescription(mut description, times)
            if has_media(&description) =>
        {
            let own = Arc::make_mut(&mut description);
            own.is_fallback = is_fallback;
            [own.live_since, own.dominant_since] =
                times.map(|at| at.map(|at| clock.instant_of(at)));
            Body::Description(description)
        }
        WireBody::Backlog(part) if part.packets.iter().all(|it| is_sound(&it.packet)) => {
            Body::Backlog(part)
        }
        WireBody::Backlog(_)
        | WireBody::Packet(_)
        | WireBody::Sample(_)
        | WireBody::Description(..)
        | WireBody::FallbackDescription(..) => return None,
        WireBody::FallbackDemand(demand, decoders) => {
            Body::Demand(Demand { decoders, ..*demand }.into())
        }
        WireBody::Level(level) => Body::Level(level),
        WireBody::Gone => Body::Gone,
        WireBody::Demand(demand) => Body::Demand(demand),
        WireBody::Hello => Body::Hello,
    };
    Some((Note { from: Address { node, worker, room: shard }, source, body }, payload))
}
