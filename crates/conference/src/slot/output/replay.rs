//! When a slot starts from the backlog of its stream, in place of waiting for a key frame.

use std::time::{Duration, Instant};

use trestle_stream::Route;

use super::Output;
use super::catch_up::{self, Lag, Receiver};
use crate::keys::StreamKey;
use crate::slot::outlet::Egress;
use crate::slot::switch::{Awaited, State};
use crate::source::Sources;

/// Firefox drops what comes in the first tens of milliseconds after the DTLS handshake.
const BROWSER_START: Duration = Duration::from_millis(100);

/// A receiver that asks for a key frame this soon after a replay began has missed that one.
const EARLY_REQUEST: Duration = Duration::from_millis(1500);

impl Output {
    /// Says whether its receiver's port is closed.
    pub(crate) fn set_refused(&mut self, is_refused: bool) {
        self.is_refused = is_refused;
    }

    /// For a recording, which must have nothing from before people were told of it, and no fast motion.
    pub(crate) fn forbid_replay(&mut self) {
        self.is_live_only = true;
    }

    pub(super) fn is_receiver_ready(&self, to: Awaited, now: Instant) -> bool {
        !self.terms().webrtc || self.outlet.last_sent().is_some() || now >= to.since + BROWSER_START
    }

    pub(super) fn can_replay(
        &self,
        stream: StreamKey,
        sources: &Sources,
        egress: &Egress<'_>,
    ) -> bool {
        let live =
            sources.find(stream).filter(|(source, ..)| source.is_live() && !self.is_live_only);
        let backlog = live.and_then(|(.., stream)| stream.backlog());
        let lag = backlog.map(|backlog| Lag::of(backlog, egress.now, egress.now));
        lag.is_some_and(|lag| lag.length(egress.downlink, egress.now).is_some())
    }

    /// Starts again from the backlog if there is one, for a receiver that has missed its key frame.
    pub(crate) fn replay_again(&mut self, sources: &Sources, egress: &mut Egress<'_>) {
        if let Some((stream, cap)) = self.settled_at().zip(self.cap())
            && self.can_replay(stream, sources, egress)
        {
            let to = Awaited { stream, cap, since: egress.now, may_replay: true };
            self.state = State::Switching { from: self.state.take().0, to };
            self.switch(to, sources, egress);
        }
    }

    /// Takes a request for a key frame. One that comes at the start of a replay has that tried once more.
    pub(crate) fn retry_replay(&mut self, sources: &Sources, egress: &mut Egress<'_>) {
        if self.replayed_at.take().is_some_and(|at| egress.now < at + EARLY_REQUEST) {
            egress.downlink.cancel_bookings();
            self.replay_again(sources, egress);
            self.replayed_at = None;
        }
    }

    /// Runs the replay of the stream that flows, or gives it up.
    #[cold]
    pub(super) fn steer_replay(&mut self, sources: &Sources, egress: &mut Egress<'_>) {
        let Some((.., stream)) = self.flowing().and_then(|key| sources.find(key)) else { return };
        let receiver = match self.terms().webrtc {
            true => Receiver::Browser,
            false if self.is_refused => Receiver::Absent,
            false => Receiver::Plain,
        };
        let Some(replay) = self.route_mut().and_then(Route::replay_mut) else { return };
        let (began, now) = (replay.began(), egress.now);
        if catch_up::steer(replay, stream.backlog(), receiver, egress.downlink, now) {
            self.advance_route(sources, egress);
        } else {
            self.start_again(sources, now);
        }
        // A key frame that has overtaken the replay is started from at once.
        if let State::Switching { from: None, to } = &mut self.state
            && let Some(key) = stream.key_frame().filter(|key| key.seen >= began)
            && to.since == now
            && !to.may_replay
        {
            to.since = key.seen;
            self.forward(sources, egress);
        }
    }
}
