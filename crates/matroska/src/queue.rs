//! The whole frames of one track, which wait so that both tracks can be written in order of capture.

use std::collections::VecDeque;

use trestle_wire::payload::Kind;

use crate::block::Block;
use crate::clock::{Clock, Placement, Stamp};
use crate::depacketizer::Description;
use crate::reorder::{Arrival, Sink};

/// Far more than a second of any real stream.
const MAX_FRAMES: usize = 1024;
const MAX_BYTES: usize = 16 << 20;

#[derive(Debug)]
pub(crate) struct Frame {
    /// Its timestamp, and when it began to arrive.
    pub(crate) stamp: Stamp,
    pub(crate) block: Block,
    /// Only a key frame of video has one.
    pub(crate) description: Option<Box<Description>>,
}

#[derive(Debug)]
pub(crate) struct Queue {
    clock: Clock,
    frames: VecDeque<Frame>,
    bytes: usize,
}

impl Queue {
    pub(crate) fn new(kind: Kind) -> Self {
        Self { clock: Clock::new(kind), frames: VecDeque::new(), bytes: 0 }
    }

    pub(crate) fn report(&mut self, report: Stamp) {
        self.clock.report(report);
    }

    /// From capture to arrival, lately.
    pub(crate) fn delay(&self) -> f64 {
        self.clock.delay()
    }

    /// Returns whether there was room.
    pub(crate) fn push(&mut self, frame: Frame) -> bool {
        let bytes = self.bytes + frame.block.data().len();
        let fits = self.frames.len() < MAX_FRAMES && bytes <= MAX_BYTES;
        if fits {
            self.bytes = bytes;
            self.frames.push_back(frame);
        }
        fits
    }

    /// When the first frame was captured, if it was captured or has arrived by `horizon`.
    pub(crate) fn due(&self, horizon: f64) -> Option<f64> {
        let frame = self.frames.front()?;
        Some(self.place(frame).time()).filter(|time| time.min(frame.stamp.time) <= horizon)
    }

    pub(crate) fn pop(&mut self) -> Option<Frame> {
        let frame = self.frames.pop_front()?;
        self.bytes -= frame.block.data().len();
        self.clock.advance(self.place(&frame));
        Some(frame)
    }

    fn place(&self, frame: &Frame) -> Placement {
        self.clock.place(frame.stamp, frame.description.is_some())
    }
}

/// An audio packet is a whole frame, and the next one's time shows what was lost.
impl Sink for Queue {
    fn packet(&mut self, Arrival { header, payload, at, .. }: Arrival<'_>) {
        if crate::sound::is_opus(payload) {
            let stamp = Stamp { timestamp: header.timestamp, time: at };
            self.push(Frame { stamp, block: Block::of(payload), description: None });
        }
    }

    fn loss(&mut self) {}
}
