//! How the VP8 packetizers in real use write the descriptor, as their sources show.

use trestle_wire::payload::PictureId;
use trestle_wire::payload::vp8::Descriptor;

/// Where a packet stands.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Position {
    /// Of its frame, from 0.
    pub(crate) frame: u32,
    pub(crate) key: bool,
    /// Of the packet in its frame, from 0.
    pub(crate) packet: u8,
}

/// Turns a true descriptor, with a 15-bit id that rises by one, into a packetizer's own.
pub(crate) type Habit = fn(Descriptor, Position) -> Descriptor;

fn narrow(value: u32) -> Option<PictureId> {
    Some(PictureId { value: value as u16 & 0x7F, wide: false })
}

fn wide(value: u32) -> Option<PictureId> {
    Some(PictureId::wide(value as u16))
}

/// 7 bits where they are enough.
fn shortest(value: u32) -> Option<PictureId> {
    if value & 0x7FFF < 128 { narrow(value) } else { wide(value) }
}

/// With only S and this id.
fn bare(own: Descriptor, picture: Option<PictureId>) -> Descriptor {
    Descriptor { starts_partition: own.starts_partition, picture, ..Descriptor::default() }
}

fn in_partitions(own: Descriptor, at: Position, last: u8) -> Descriptor {
    Descriptor { starts_partition: at.packet <= last, partition: at.packet.min(last), ..own }
}

fn pion_from(first: u32, own: Descriptor, at: Position) -> Descriptor {
    bare(own, shortest(first + at.frame).filter(|id| id.value != 0))
}

pub(crate) const PION: Habit = |own, at| pion_from(0, own, at);
/// N is clear only on the frames that it means to have acknowledged.
pub(crate) const LINPHONE: Habit = |own, at| Descriptor {
    non_reference: !at.key && at.frame % 45 != 0,
    ..in_partitions(bare(own, own.picture), at, 4)
};

pub(crate) const HABITS: [(&str, Habit); 21] = [
    ("libwebrtc", |own, _| Descriptor { key_idx: None, ..own }),
    ("libwebrtc beside a dependency descriptor", |own, _| Descriptor {
        non_reference: own.non_reference,
        ..bare(own, None)
    }),
    ("pion", PION),
    ("pion as its id comes round", |own, at| pion_from(32_700, own, at)),
    ("pion without ids, mediastreamer2 without AVPF, older FreeSWITCH", |own, _| bare(own, None)),
    ("mediastreamer2 with AVPF", LINPHONE),
    ("mediastreamer2 playing a file", |own, _| Descriptor {
        non_reference: true,
        ..bare(own, None)
    }),
    ("pjsip", |own, at| Descriptor { non_reference: !at.key, ..bare(own, wide(at.frame + 1)) }),
    ("baresip, whose encoder drops frames", |own, at| Descriptor {
        non_reference: !at.key,
        ..in_partitions(bare(own, wide(at.frame + at.frame / 7)), at, 1)
    }),
    ("GStreamer", |own, _| Descriptor { picture: None, key_idx: None, ..own }),
    ("GStreamer with 7 bits", |own, at| Descriptor {
        picture: narrow(at.frame + 100),
        key_idx: None,
        ..own
    }),
    ("GStreamer told of layers that its encoder does not have", |own, at| match own.tid {
        Some(_) => own,
        None => Descriptor {
            tid: Some([0, 2, 1, 2][at.frame as usize % 4] * u8::from(!at.key)),
            tl0_pic_idx: Some((at.frame / 4) as u8),
            layer_sync: at.frame % 8 < 3,
            ..bare(own, own.picture)
        },
    }),
    ("a ninth partition that reads as the first", |own, at| Descriptor {
        starts_partition: at.packet <= 2,
        partition: at.packet.min(2) * 4 % 8,
        ..own
    }),
    ("ffmpeg", |own, at| bare(own, narrow(at.frame))),
    ("aiortc", |own, at| bare(own, shortest(at.frame + 90))),
    ("mediasoup widening 7 bits", |own, at| Descriptor {
        picture: wide((at.frame + 60) % 128),
        ..own
    }),
    ("LiveKit", |own, at| Descriptor { picture: shortest(at.frame + 32_700), ..own }),
    ("Janus after dropping a layer", |own, at| Descriptor { picture: wide(2 * at.frame), ..own }),
    ("an id that stands still", |own, _| Descriptor { picture: wide(7), ..own }),
    ("an id for each packet", |own, at| Descriptor {
        picture: wide(at.frame * 8 + u32::from(at.packet)),
        ..own
    }),
    ("a base index for each frame", |own, at| Descriptor {
        tl0_pic_idx: own.tid.map(|_| at.frame as u8),
        ..own
    }),
];
