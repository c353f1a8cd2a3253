//! What turns the timestamps and running numbers of an incoming stream into those of an outgoing one.

use trestle_wire::payload::{Codec, Indices, Kind, RunningNumbers};

use super::history::Position;
use super::sink::{Outgoing, Sending};
use crate::cache::{Packet, PacketInfo};

/// These stay as they are for a whole route. That of the PictureID falls with each withheld frame, and so
/// is part of a [`Position`].
#[derive(Debug, Clone, Copy)]
pub(super) struct Offsets {
    codec: Codec,
    first_index: u64,
    timestamp: u32,
    base: u8,
    key: u8,
}

impl Offsets {
    /// Those that give the packet `first` this `index` and `timestamp`, and the running numbers after `last`.
    pub(super) fn new(
        codec: Codec,
        first: &PacketInfo,
        index: u64,
        timestamp: u32,
        last: Indices,
    ) -> Self {
        let following =
            |last: u8, own: Option<u8>| last.wrapping_add(1).wrapping_sub(own.unwrap_or(0));
        Self {
            codec,
            first_index: index,
            timestamp: timestamp.wrapping_sub(first.timestamp),
            base: following(last.base, first.base),
            key: following(last.key, first.unit.key_index),
        }
    }

    #[inline]
    pub(super) fn timestamp(&self, incoming: u32) -> u32 {
        incoming.wrapping_add(self.timestamp)
    }

    #[inline]
    pub(super) fn numbers(&self, info: &PacketInfo, picture_offset: u16) -> RunningNumbers {
        RunningNumbers::new(
            info.picture.map(|picture| picture.wrapping_add(picture_offset)),
            info.base.map(|base| base.wrapping_add(self.base)),
            info.unit.key_index.map(|key| key.wrapping_add(self.key)),
        )
    }

    #[inline]
    pub(super) fn apply<'a>(
        &self,
        packet: &'a Packet,
        at: Position,
        sending: Sending,
    ) -> Outgoing<'a> {
        let info = &packet.info;
        Outgoing {
            index: at.index,
            timestamp: self.timestamp(info.timestamp),
            marker: match self.codec.kind() {
                Kind::Audio => packet.marker || at.index == self.first_index,
                Kind::Video => info.unit.ends_frame,
            },
            sending,
            in_red: at.in_red,
            // The unit may have been read elsewhere, and need not fit the payload that came with it.
            body: packet.payload.get(info.unit.descriptor_len.into()..).unwrap_or_default(),
            padding: 0,
            original: Some(packet),
            is_replayed: false,
            descriptor: Some((self.codec, self.numbers(info, at.picture_offset))),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use trestle_wire::payload::Unit;

    use super::*;

    #[test]
    fn a_payload_that_is_shorter_than_its_descriptor_has_no_body() {
        let unit = Unit { descriptor_len: 6, ..Unit::default() };
        let info = PacketInfo { number: 1, timestamp: 0, picture: None, base: None, unit };
        let (arrived, payload) = (Instant::now(), vec![0; 4]);
        let packet = Packet { info, marker: true, audio_level: None, padding: 0, arrived, payload };
        let at = Position { number: 1, index: 1, picture_offset: 0, in_red: false };
        let offsets = Offsets::new(Codec::Vp8, &info, 1, 0, Indices::default());
        assert!(offsets.apply(&packet, at, Sending::First).body.is_empty());
    }
}
