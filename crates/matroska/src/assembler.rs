//! Joins ordered video packets into frames, and queues those that are whole and can be decoded.

use trestle_wire::Malformed;
use trestle_wire::payload::{Codec, Kind, Role, Unit};

use crate::block::Block;
use crate::chain::Chain;
use crate::clock::Stamp;
use crate::depacketizer::{self, Depacketizer, Description};
use crate::key_frames::KeyFrames;
use crate::queue::{Frame, Queue};
use crate::reorder::{Arrival, Sink};

/// Several times a key frame of 4K video.
const MAX_FRAME_LEN: usize = 4 << 20;

/// A frame so far.
struct Partial {
    block: Block,
    unit: Unit,
    /// `None` while it holds only headers, whose timestamp may be the frame's before.
    stamp: Option<Stamp>,
    /// Its first headers may be missing.
    follows_loss: bool,
}

pub(crate) struct Assembler {
    codec: Option<Codec>,
    depacketizer: Option<Box<dyn Depacketizer>>,
    unsupported: Option<Codec>,
    partial: Option<Partial>,
    follows_loss: bool,
    chain: Chain,
    key_frames: KeyFrames,
    queue: Queue,
}

impl Assembler {
    pub(crate) fn new() -> Self {
        Self {
            codec: None,
            depacketizer: None,
            unsupported: None,
            partial: None,
            follows_loss: false,
            chain: Chain::default(),
            key_frames: KeyFrames::default(),
            queue: Queue::new(Kind::Video),
        }
    }

    pub(crate) fn queue(&mut self) -> &mut Queue {
        &mut self.queue
    }

    pub(crate) fn unsupported(&self) -> Option<Codec> {
        self.unsupported
    }

    /// Whether to ask for a key frame now. One may be `needed` for a new file.
    pub(crate) fn request_key_frame(&mut self, needed: bool, now: f64) -> bool {
        let needed = needed || self.chain.needs_key_frame();
        self.depacketizer.is_some() && self.key_frames.request(needed, now)
    }

    fn change_codec(&mut self, codec: Codec) {
        (self.codec, self.depacketizer, self.partial) =
            (Some(codec), depacketizer::new(codec), None);
        self.chain.cut();
        if self.depacketizer.is_none() {
            self.unsupported = Some(codec);
        }
    }

    fn add(
        &mut self,
        Arrival { header, codec, payload, at }: Arrival<'_>,
    ) -> Result<(), Malformed> {
        let unit = codec.inspect(payload, header.marker)?;
        let starts = unit.starts_frame || unit.role == Role::First;
        let open = self.partial.as_ref().and_then(|partial| partial.stamp);
        // Not every sender sets the marker.
        if open.is_some_and(|open| starts || open.timestamp != header.timestamp) {
            self.complete();
        }
        let Some(depacketizer) = &mut self.depacketizer else { return Ok(()) };
        let partial = self.partial.get_or_insert_with(|| {
            depacketizer.reset();
            let (block, follows_loss) = (Block::with_capacity(payload.len()), self.follows_loss);
            Partial { block, unit, stamp: None, follows_loss }
        });
        self.follows_loss = false;
        partial.unit.merge(unit);
        match &mut partial.stamp {
            Some(stamp) => stamp.time = stamp.time.min(at),
            None if starts => partial.stamp = Some(Stamp { timestamp: header.timestamp, time: at }),
            None if unit.role == Role::Aside => {}
            None => return Err(Malformed),
        }
        depacketizer.append(payload, &mut partial.block)?;
        if partial.block.data().len() > MAX_FRAME_LEN {
            return Err(Malformed);
        }
        if header.marker && partial.stamp.is_some() {
            self.complete();
        }
        Ok(())
    }

    fn complete(&mut self) {
        let Some(mut partial) = self.partial.take() else { return };
        let (Some(stamp), Some(depacketizer)) = (partial.stamp, &self.depacketizer) else { return };
        if !depacketizer.is_whole() {
            return self.chain.loss();
        }
        let unit = partial.unit;
        let mut description = None;
        if unit.refresh_point || (unit.recovery_point && self.key_frames.go_unanswered()) {
            description = make_key_frame(&**depacketizer, &mut partial).map(Box::new);
            if description.is_none() {
                return self.chain.cut();
            }
            self.chain.restart(&unit, stamp.timestamp);
            self.key_frames.key_frame(stamp.time);
        } else if !self.chain.admit(&unit, stamp.timestamp) {
            return;
        }
        if !self.queue.push(Frame { stamp, block: partial.block, description }) {
            self.chain.cut();
        }
    }
}

/// Gives a key frame the parameter sets that it lacks, so that a player can seek to it.
fn make_key_frame(depacketizer: &dyn Depacketizer, frame: &mut Partial) -> Option<Description> {
    let lacking = depacketizer.lacking_sets(&frame.unit);
    // What was lost may have been newer ones.
    if frame.follows_loss && !lacking.is_empty() {
        return None;
    }
    frame.block.prepend(&lacking);
    depacketizer.describe().filter(|it| it.resolution.width > 0 && it.resolution.height > 0)
}

impl Sink for Assembler {
    fn packet(&mut self, arrival: Arrival<'_>) {
        if arrival.payload.is_empty() {
            return;
        }
        if self.codec != Some(arrival.codec) {
            self.change_codec(arrival.codec);
        }
        self.key_frames.packet(arrival.at);
        if self.add(arrival).is_err() {
            self.loss();
        }
    }

    fn loss(&mut self) {
        (self.partial, self.follows_loss) = (None, true);
        self.chain.loss();
    }
}
