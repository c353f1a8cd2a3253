//! Which frames can be decoded from those that were kept before them.

use trestle_wire::payload::{PictureId, Unit};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum State {
    /// Only a key frame will do.
    #[default]
    Broken,
    Whole,
    /// Packets were lost. The next frame's numbers may show that they held no frame.
    InDoubt,
    /// A frame was lost. The base layer goes on for as long as its own numbers do.
    BaseLayer,
}

#[derive(Debug, Default)]
pub(crate) struct Chain {
    state: State,
    picture: Option<PictureId>,
    base_index: Option<u8>,
    /// The timestamp of the key frame that mended the chain, until a frame is shown after it. Those
    /// that are shown before it refer to what was lost.
    mended_at: Option<u32>,
}

impl Chain {
    pub(crate) fn needs_key_frame(&self) -> bool {
        matches!(self.state, State::Broken | State::BaseLayer)
    }

    /// Packets are missing, or a frame was not whole.
    pub(crate) fn loss(&mut self) {
        if self.state == State::Whole {
            self.state = State::InDoubt;
        }
    }

    /// A frame that was admitted has not been kept.
    pub(crate) fn cut(&mut self) {
        self.state = State::Broken;
    }

    pub(crate) fn restart(&mut self, key: &Unit, timestamp: u32) {
        self.mended_at = (self.state != State::Whole && !key.starts_frame).then_some(timestamp);
        (self.state, self.picture, self.base_index) = (State::Whole, key.picture, key.base_index);
    }

    /// Whether a whole frame that is no key frame can be decoded.
    pub(crate) fn admit(&mut self, frame: &Unit, timestamp: u32) -> bool {
        if self.mended_at.is_some_and(|key| (timestamp.wrapping_sub(key) as i32) < 0) {
            return false;
        }
        self.mended_at = None;
        if self.state == State::InDoubt {
            let follows =
                frame.picture.zip(self.picture).is_some_and(|(it, last)| it.since(last) == 1);
            self.state = if follows { State::Whole } else { State::BaseLayer };
        }
        if self.state == State::BaseLayer {
            if frame.layer > 0 {
                return false;
            }
            if self.base_index.is_none_or(|last| frame.base_index != Some(last.wrapping_add(1))) {
                self.state = State::Broken;
            }
        }
        self.picture = frame.picture;
        if frame.layer == 0 {
            self.base_index = frame.base_index;
        }
        self.state != State::Broken
    }
}
