//! When each frame that the bridge sent on a slot could be decoded.
//!
//! It sees the packets both before and after the link, so it knows of frames that were lost whole.

use std::collections::HashMap;
use std::time::Duration;

use trestle_wire::payload::Codec;
use trestle_wire::rtp;

#[derive(Debug, Clone)]
pub(crate) struct Shown {
    /// When its first packet left the bridge.
    pub(crate) sent: Duration,
    pub(crate) decodable: Option<Duration>,
    pub(crate) key: bool,
    pub(crate) height: u16,
    /// Down to IP.
    pub(crate) bytes: usize,
    timestamp: u32,
    lacking: usize,
    ended: bool,
    references: Vec<usize>,
}

#[derive(Debug, Default)]
pub(crate) struct Playout {
    pub(crate) frames: Vec<Shown>,
    /// The frame of each packet that has not come.
    awaited: HashMap<u16, usize>,
    /// The last frame of each layer that others may refer to.
    last_of_layer: [Option<usize>; 4],
    /// The newest frame that has been decoded.
    newest: usize,
}

impl Playout {
    pub(super) fn sent(&mut self, packet: &rtp::Packet<'_>, bytes: usize, at: Duration) {
        let unit = Codec::Vp8.inspect(packet.payload, packet.header.marker).unwrap();
        let timestamp = packet.header.timestamp;
        let known =
            self.frames.iter().rev().take(60).position(|frame| frame.timestamp == timestamp);
        let index = known.map_or(self.frames.len(), |age| self.frames.len() - 1 - age);
        if known.is_none() {
            let layer = usize::from(unit.layer);
            if unit.refresh_point {
                self.last_of_layer = [None; 4];
            }
            let reach = if unit.sync_point { 0 } else { layer };
            let references = self.last_of_layer[..=reach].iter().flatten().copied().collect();
            if unit.sync_point || !unit.discardable {
                self.last_of_layer[layer] = (!unit.discardable).then_some(index);
            }
            let size = Codec::Vp8.resolution(packet.payload).filter(|_| unit.refresh_point);
            let height = size
                .map(|size| size.height)
                .or(self.frames.last().map(|last| last.height))
                .unwrap();
            let key = unit.refresh_point;
            self.frames.push(Shown {
                sent: at,
                decodable: None,
                key,
                height,
                bytes: 0,
                timestamp,
                lacking: 0,
                ended: false,
                references,
            });
        }
        let frame = &mut self.frames[index];
        (frame.lacking, frame.bytes) = (frame.lacking + 1, frame.bytes + bytes);
        frame.ended |= unit.ends_frame;
        self.awaited.insert(packet.header.sequence_number, index);
    }

    /// Returns whether the packet was awaited.
    pub(super) fn came(&mut self, number: u16, at: Duration) -> bool {
        let Some(index) = self.awaited.remove(&number) else { return false };
        self.frames[index].lacking -= 1;
        for index in index..self.frames.len().min(index + 300) {
            let frame = &self.frames[index];
            let has_references =
                frame.references.iter().all(|other| self.frames[*other].decodable.is_some());
            if frame.decodable.is_none() && frame.ended && frame.lacking == 0 && has_references {
                self.frames[index].decodable = Some(at);
                self.newest = self.newest.max(index);
            }
        }
        true
    }

    /// Whether frames are coming that cannot be decoded, and if so when the last one could.
    pub(super) fn stuck_since(&self) -> Option<Duration> {
        let later = self.frames.get(self.newest + 1..)?;
        let shown = &self.frames[self.newest];
        later
            .iter()
            .any(|frame| frame.ended && frame.lacking == 0)
            .then(|| shown.decodable.unwrap_or(shown.sent))
    }

    pub(crate) fn between(
        &self,
        from: Duration,
        to: Duration,
    ) -> impl Iterator<Item = &Shown> + Clone {
        self.frames.iter().filter(move |frame| (from..to).contains(&frame.sent))
    }

    /// The longest time without a new picture.
    pub(crate) fn longest_freeze(&self, from: Duration, to: Duration) -> Duration {
        let (mut next, mut longest) = (None::<Duration>, Duration::ZERO);
        let times: Vec<_> = self.between(from, to).filter_map(|frame| frame.decodable).collect();
        // A frame that is decodable only after a later one is never shown.
        for at in times.into_iter().rev().chain([from]) {
            longest = longest.max(next.unwrap_or(to).saturating_sub(at));
            next = Some(next.map_or(at, |next| next.min(at)));
        }
        longest
    }
}
