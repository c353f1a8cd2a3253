//! A route that starts from its stream's backlog.

use std::time::Instant;

use super::Route;
use crate::cache::Packet;
use crate::forward::handover::{Handover, Moment};
use crate::forward::history::Position;
use crate::forward::replay::Replay;
use crate::forward::sink::{Outgoing, Sending};
use crate::receive::Stream;

impl Route {
    /// Starts at the key frame of the stream's backlog. See [`Replay`] for how it goes on.
    pub fn start_replay(
        stream: &Stream,
        cap: u8,
        handover: &Handover,
        now: Instant,
    ) -> Option<Self> {
        let key = stream.cache().packet(stream.backlog()?.first)?.info;
        let (codec, cache) = (stream.format().codec, stream.cache());
        let clock_rate = codec.clock_rate();
        let idle = now.saturating_duration_since(stream.last_arrival()).as_secs_f64();
        let live = stream.newest().timestamp.wrapping_add((idle * f64::from(clock_rate)) as u32);
        let later = (key.number..cache.end()).filter_map(|number| cache.packet(number));
        let mut steps = later.map(|it| it.info.timestamp.wrapping_sub(key.timestamp) as i32);
        let step = steps.find(|step| *step > 0).map_or(1, i32::unsigned_abs).min(clock_rate / 10);

        // ffmpeg guesses the frame rate from a grid that all its first frames lie on.
        let next = handover.next_timestamp(Moment { arrived: now, captured: None }, codec);
        let gap = next.wrapping_sub(handover.timestamp()).next_multiple_of(step);
        let shift = handover.timestamp().wrapping_add(gap).wrapping_sub(live);
        let replay = Replay::new(key.timestamp, step, live, clock_rate, now);
        Some(Self {
            replay: Some(replay.into()),
            ..Self::new(stream, key, shift, now, cap, handover)
        })
    }

    /// Its replay, until that has caught up.
    #[inline]
    pub fn replay(&self) -> Option<&Replay> {
        self.replay.as_deref().filter(|replay| replay.due(self.last.timestamp).is_some())
    }

    /// The same, to run it.
    pub fn replay_mut(&mut self) -> Option<&mut Replay> {
        self.replay.as_deref_mut()
    }

    /// When a packet came in, or if it is of a backlog, when it was due to go out.
    pub fn time_of(&self, packet: &Packet) -> Instant {
        self.replay_due(packet.info.timestamp).unwrap_or(packet.arrived)
    }

    #[inline]
    pub(super) fn replay_due(&self, timestamp: u32) -> Option<Instant> {
        self.replay.as_ref()?.due(timestamp)
    }

    /// The outgoing timestamp of a frame.
    #[inline]
    pub(super) fn stamp(&self, incoming: u32) -> u32 {
        self.offsets.timestamp(self.replay.as_ref().map_or(incoming, |it| it.shifted(incoming)))
    }

    #[inline]
    pub(super) fn outgoing<'a>(
        &self,
        packet: &'a Packet,
        at: Position,
        sending: Sending,
    ) -> Outgoing<'a> {
        let mut outgoing = self.offsets.apply(packet, at, sending);
        if self.replay_due(packet.info.timestamp).is_some() {
            (outgoing.timestamp, outgoing.is_replayed) = (self.stamp(packet.info.timestamp), true);
        }
        outgoing
    }

    /// Ends a replay that is over. Returns whether the route can go on: not if the rest of the backlog has
    /// gone, or if a newer key frame is a shorter way to live.
    #[cold]
    pub(super) fn follow_replay(&mut self, stream: &Stream, now: Instant) -> bool {
        self.replay.take_if(|replay| replay.is_over(self.last.timestamp, now));
        let next = self.last.number + 1;
        self.broken |= self.replay().is_some()
            && (next < stream.cache().first_whole()
                || stream.key_frame().is_some_and(|key| key.number > next));
        !self.broken
    }
}
