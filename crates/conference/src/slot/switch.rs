//! Which stream flows in a slot, and which one it waits to switch to.

use std::time::Instant;

use trestle_feedback::KEY_FRAME_PATIENCE;
use trestle_stream::KeyFrame;

use super::subscription::Subscription;
use crate::keys::StreamKey;
use crate::source::{HOLD, Sources};

/// A stream that a slot switches to at its next key frame.
#[derive(Debug, Clone, Copy)]
pub(super) struct Awaited {
    pub(super) stream: StreamKey,
    /// The highest temporal layer.
    pub(super) cap: u8,
    pub(super) since: Instant,
    /// It may start from the stream's backlog instead.
    pub(super) may_replay: bool,
}

/// A packet that a slot can start from.
#[derive(Debug, Clone, Copy)]
pub(super) struct Start {
    pub(super) number: u64,
    pub(super) seen: Instant,
}

impl Awaited {
    /// A key frame that was already being held when the wait began will do.
    pub(super) fn start(&self, sources: &Sources) -> Option<Start> {
        let (source, _, stream) = sources.find(self.stream)?;
        // Audio can start anywhere, so it starts where its speaker did, but never within a mute.
        let onset = source.activity().began(self.since);
        let onset = onset.zip(source.live_since()).map(|(onset, unmuted)| onset.max(unmuted));
        if let Some(number) = onset.and_then(|at| stream.cache().first_since(at)) {
            return Some(Start { number, seen: self.since });
        }
        let usable = |key: &KeyFrame| {
            key.seen + HOLD > self.since && key.number >= stream.cache().first_whole()
        };
        let unanswered = !stream.format().takes_key_frame_requests()
            || stream.last_arrival() >= self.since + KEY_FRAME_PATIENCE;
        let recovery_point = stream.recovery_point().filter(|point| unanswered && usable(point));
        let key = stream.key_frame().filter(usable).or(recovery_point)?;
        Some(Start { number: key.number, seen: key.seen })
    }
}

#[derive(Debug, Default)]
pub(super) enum State {
    #[default]
    Idle,
    Forwarding(Subscription),
    /// `from` keeps flowing until `to` delivers a key frame.
    Switching {
        from: Option<Subscription>,
        to: Awaited,
    },
    /// The stream is finishing its frame.
    Stopping(Subscription),
}

impl State {
    pub(super) fn take(&mut self) -> (Option<Subscription>, Option<Awaited>) {
        match std::mem::take(self) {
            Self::Idle => (None, None),
            Self::Forwarding(flowing) | Self::Stopping(flowing) => (Some(flowing), None),
            Self::Switching { from, to } => (from, Some(to)),
        }
    }

    pub(super) fn flowing(&self) -> Option<&Subscription> {
        match self {
            Self::Forwarding(flowing) | Self::Stopping(flowing) => Some(flowing),
            Self::Switching { from, .. } => from.as_ref(),
            Self::Idle => None,
        }
    }

    pub(super) fn flowing_mut(&mut self) -> Option<&mut Subscription> {
        match self {
            Self::Forwarding(flowing) | Self::Stopping(flowing) => Some(flowing),
            Self::Switching { from, .. } => from.as_mut(),
            Self::Idle => None,
        }
    }

    pub(super) fn awaited(&self) -> Option<&Awaited> {
        if let Self::Switching { to, .. } = self { Some(to) } else { None }
    }
}
