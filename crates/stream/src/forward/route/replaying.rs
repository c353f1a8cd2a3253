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
        let clock_rate = stream.format().codec.clock_rate();
        let idle = now.saturating_duration_since(stream.last_arrival()).as_secs_f64();
        let live = stream.newest().timestamp.wrapping_add((idle * f64::from(clock_rate)) as u32);
        let route =
            Self::new(stream, key, live, Moment { arrived: now, captured: None }, cap, handover);
        Some(Self {
            replay: Some(Replay::new(key.timestamp, live, clock_rate, now).into()),
            ..route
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
