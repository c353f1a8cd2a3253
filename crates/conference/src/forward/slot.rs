//! A slot: one stream from the bridge to a leg, whoever is in it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use trestle_mix::{FRAME, Portion};
use trestle_wire::Ssrc;

use super::egress::Egress;
use super::handover::{Handover, Moment};
use super::mixed::Mixed;
use super::outlet::{Outlet, Rewrite, Sending};
use super::route::Route;
use crate::audio::Feed;
use crate::bookmark::Bookmark;
use crate::conference::{SourceKey, Sources};
use crate::feedback::Requests;
use crate::feedback::key_frames::KEY_FRAME_PATIENCE;
use crate::host::{Fact, Path, Switch};
use crate::ingress::{HOLD, KeyFrame, Place};
use crate::rate::Fit;
use crate::settings::SlotWishes;
use crate::terms::{FormatTerms, LineTerms};
use crate::view::SlotState;

/// How long a key frame waits for the old stream to finish its frame: about one frame's time.
const FINISH_FRAME: Duration = Duration::from_millis(40);

/// A probe is made of copies of media where it has this much to fill, and else of padding.
const FULL_PROBE: usize = 600;

/// What a slot should carry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Aim {
    pub(crate) place: Place,
    /// The highest layer.
    pub(crate) cap: u8,
    /// The highest layer of the old stream until the new one starts; `None` stops it.
    pub(crate) old_cap: Option<u8>,
}

#[derive(Debug, Clone, Copy)]
struct Target {
    place: Place,
    cap: u8,
    since: Instant,
}

impl Target {
    /// A key frame to start from. One that was already being held when the wait began will do.
    fn key_frame(&self, sources: &Sources) -> Option<KeyFrame> {
        let (source, _, stream) = self.place.find(sources)?;
        // Audio can start anywhere, so it starts where its speaker did.
        if let Some(number) =
            source.activity.began(self.since).and_then(|at| stream.cache.first_since(at))
        {
            return Some(KeyFrame { number, seen: self.since, after: None, coarseness: None });
        }
        let usable =
            |key: &KeyFrame| key.seen + HOLD > self.since && key.number >= stream.cache.first();
        let unanswered = !stream.format.takes_key_frame_requests()
            || stream.newest.1 >= self.since + KEY_FRAME_PATIENCE;
        stream
            .key_frame
            .filter(usable)
            .or(stream.recovery_point.filter(|point| unanswered && usable(point)))
    }
}

#[derive(Debug, Default)]
enum State {
    #[default]
    Idle,
    Forwarding(Route),
    /// `from` keeps flowing until `to` delivers a key frame.
    Switching {
        from: Option<Route>,
        to: Target,
    },
    /// The route is finishing its frame.
    Stopping(Route),
}

pub(crate) struct Slot {
    state: State,
    pub(crate) outlet: Outlet,
    handover: Handover,
    /// The source that is seated here. What flows may still be the one before it.
    pub(crate) source: Option<SourceKey>,
    /// It is seated with a mix instead.
    pub(crate) mixed: bool,
    /// What the mixer is to make for it, and what that has lately been.
    pub(crate) feed: Option<Feed>,
    pub(crate) mix: Option<Mixed>,
    pub(crate) wishes: SlotWishes,
    pub(crate) requests: Requests,
    pub(crate) fit: Fit,
    /// What the host was last told: the sources that are seated and showing, and the state.
    pub(crate) announced: (Option<SourceKey>, Option<SourceKey>, SlotState),
}

impl Slot {
    pub(crate) fn new(
        terms: Arc<LineTerms>,
        path: Path,
        mtu: usize,
        rng: &mut fastrand::Rng,
    ) -> Self {
        Self {
            state: State::Idle,
            outlet: Outlet::new(terms, path, mtu, Handover::random(rng).next_index),
            handover: Handover::random(rng),
            source: None,
            mixed: false,
            feed: None,
            mix: None,
            wishes: SlotWishes::default(),
            requests: Requests::default(),
            fit: Fit::default(),
            announced: (None, None, SlotState::Empty),
        }
    }

    /// The number of its next packet, and the timestamp of `now` if no stream flows.
    pub(crate) fn standing(&self, now: Instant) -> (u16, u32) {
        let timestamp = self
            .handover
            .next_timestamp(Moment { arrived: now, captured: None }, self.format().codec);
        (self.outlet.next_index.max(self.handover.next_index) as u16, timestamp)
    }

    pub(crate) fn resume(&mut self, bookmark: Bookmark, now: Instant) {
        let handover = &mut self.handover;
        (handover.next_index, handover.timestamp) =
            (bookmark.sequence_number.into(), bookmark.timestamp);
        handover.last_frame = Some(Moment { arrived: now, captured: None });
    }

    /// The highest layer that it takes of a stream, or will.
    pub(crate) fn cap_on(&self, place: Place) -> Option<u8> {
        let awaited = if let State::Switching { to, .. } = self.state { Some(to) } else { None };
        let followed = self.route().filter(|route| route.place == place).and_then(Route::cap);
        followed.max(awaited.filter(|to| to.place == place).map(|to| to.cap))
    }

    pub(crate) fn terms(&self) -> &LineTerms {
        &self.outlet.terms
    }

    /// Whether the peer receives on this m-line.
    pub(crate) fn is_open(&self) -> bool {
        self.terms().direction.receives()
    }

    /// The terms of the format that flows, or else of the preferred one.
    pub(crate) fn format(&self) -> &FormatTerms {
        self.route().map_or(&self.terms().formats[0], Route::format)
    }

    pub(crate) fn renew(&mut self, terms: Arc<LineTerms>, sources: &Sources) {
        if let Some(route) = self.route_mut() {
            match terms.successor(route.format()) {
                Some(format) => route.renew(*format, route.csrc()),
                None => self.end_route(sources),
            }
        }
        self.outlet.renew(terms);
        // The leg may now be able to ask.
        self.requests.key_frames = <_>::default();
    }

    pub(crate) fn route(&self) -> Option<&Route> {
        match &self.state {
            State::Forwarding(route) | State::Stopping(route) => Some(route),
            State::Switching { from, .. } => from.as_ref(),
            State::Idle => None,
        }
    }

    pub(crate) fn route_mut(&mut self) -> Option<&mut Route> {
        self.state.route_mut()
    }

    pub(crate) fn state(&self) -> SlotState {
        match self.state {
            _ if self.feed.is_some() => SlotState::Forwarding,
            _ if self.mixed => SlotState::Waiting,
            _ if self.source.is_none() => SlotState::Empty,
            State::Forwarding(_) => SlotState::Forwarding,
            State::Switching { .. } => SlotState::Switching,
            _ if self.fit.restraint.is_some() => SlotState::Paused,
            _ => SlotState::Waiting,
        }
    }

    /// The one source that flows.
    pub(crate) fn showing(&self) -> Option<SourceKey> {
        self.route().map(|route| route.place.source).or(self.feed.and_then(|feed| feed.only))
    }

    /// The stream that flows, if no other is awaited.
    pub(crate) fn settled_at(&self) -> Option<Place> {
        if let State::Forwarding(route) = &self.state { Some(route.place) } else { None }
    }

    /// The stream whose key frame is awaited.
    pub(crate) fn awaits(&self) -> Option<Place> {
        if let State::Switching { to, .. } = &self.state { Some(to.place) } else { None }
    }

    /// Since when it has been.
    pub(crate) fn waiting_since(&self) -> Option<Instant> {
        if let State::Switching { to, .. } = &self.state { Some(to.since) } else { None }
    }

    /// The same, if that key frame has yet to reach the bridge.
    pub(crate) fn needs_key_frame(&self, sources: &Sources) -> Option<Place> {
        let State::Switching { to, .. } = &self.state else { return None };
        to.key_frame(sources).is_none().then_some(to.place)
    }

    #[inline]
    pub(crate) fn subscribes_to(&self, encoding: (SourceKey, usize)) -> bool {
        self.route().is_some_and(|route| route.place.is_in(encoding))
            || self.awaits().is_some_and(|place| place.is_in(encoding))
    }

    /// Keeps the route true to a source that has changed under it. One whose format no longer takes the
    /// stream ends at once, in the middle of a frame if need be.
    fn refit(&mut self, sources: &Sources) {
        let Some(route) = self.state.route_mut() else { return };
        let Some((source, ..)) = route.place.find(sources) else { return };
        let (format, csrc) =
            (*route.format(), source.csrc.filter(|csrc| self.outlet.may_name(csrc)));
        let outgrown = || {
            !format.takes_all_of(source)
                && self.outlet.terms.format_for(source).is_ok_and(|roomier| *roomier != format)
        };
        if format.profile.takes(format.codec, source.sent()).is_err() || outgrown() {
            self.end_route(sources);
        } else if csrc != route.csrc() {
            route.renew(format, csrc);
        }
    }

    /// Says what the slot should carry from now on. [`Self::pump`] carries it out.
    pub(crate) fn aim(&mut self, aim: Option<Aim>, sources: &Sources, now: Instant) {
        self.refit(sources);
        let (mut route, target) = self.state.take();
        if let Some(route) = &mut route {
            let cap = aim
                .and_then(|aim| if aim.place == route.place { Some(aim.cap) } else { aim.old_cap });
            let top =
                route.place.find(sources).map_or(0, |(_, encoding, _)| encoding.meter.top_layer());
            route.set_cap(cap, top, now);
        }
        self.state = match (route, aim) {
            (Some(route), Some(aim)) if route.place == aim.place => State::Forwarding(route),
            (from, Some(Aim { place, cap, .. })) => {
                let since = target.filter(|old| old.place == place).map_or(now, |old| old.since);
                State::Switching { from, to: Target { place, cap, since } }
            }
            (Some(route), None) => State::Stopping(route),
            (None, None) => State::Idle,
        };
    }

    /// Forwards all that can be forwarded, and completes a switch if it can be completed.
    #[inline]
    pub(crate) fn pump(&mut self, sources: &Sources, io: &mut Egress<'_>) {
        let State::Switching { from, to } = &mut self.state else { return self.flow(sources, io) };
        let (target, key) = (*to, to.key_frame(sources));
        let same_source = from.as_ref().is_some_and(|old| old.place.source == target.place.source);
        if let (Some(old), Some(_)) = (from, key) {
            old.set_cap(None, 0, io.now);
        }
        self.flow(sources, io);
        if let Some(key) =
            key.filter(|key| self.route().is_none() || io.now >= key.seen + FINISH_FRAME)
        {
            self.end_route(sources);
            self.start(target, key, sources);
            if self.settled_at().is_some() {
                let switch = if same_source { Switch::Encoding } else { Switch::Source };
                io.host.record(Fact::Switched(switch, io.now - target.since));
                self.flow(sources, io);
            }
        }
    }

    /// Advances the route, and ends it if it is over.
    #[inline]
    fn flow(&mut self, sources: &Sources, io: &mut Egress<'_>) {
        let Some(route) = self.state.route_mut() else { return };
        if let Some((_, encoding, stream)) = route.place.find(sources) {
            route.advance((encoding, stream), &mut self.outlet, io);
            if route.broken {
                return self.start_again(sources, io.now);
            }
            if route.cap().is_some() || route.is_mid_frame(stream) {
                return;
            }
        }
        self.end_route(sources);
    }

    fn start(&mut self, target: Target, key: KeyFrame, sources: &Sources) {
        if let Some((source, _, stream)) = target.place.find(sources)
            && key.number <= stream.released
            && let Some(packet) = stream.cache.packet(key.number)
            && let Ok(format) = self.terms().format_for(source)
        {
            let (aim, first) = ((target.place, target.cap), (source, stream, packet));
            self.state = State::Forwarding(Route::start(
                aim,
                first,
                *format,
                source.csrc.filter(|csrc| self.outlet.may_name(csrc)),
                &self.handover,
            ));
        }
    }

    fn end_route(&mut self, sources: &Sources) {
        let (route, target) = self.state.take();
        if let Some(route) = route {
            route.end(&mut self.handover, sources);
        }
        self.state = target.map_or(State::Idle, |to| State::Switching { from: None, to });
    }

    /// Takes a packet of `encoding` that came after its stream had gone past it.
    pub(crate) fn late(
        &mut self,
        encoding: (SourceKey, usize),
        number: u64,
        sources: &Sources,
        io: &mut Egress<'_>,
    ) {
        if let Some(route) = self.state.route_mut().filter(|route| route.place.is_in(encoding))
            && let Some((_, _, stream)) = route.place.find(sources)
        {
            if stream
                .cache
                .packet(number)
                .is_some_and(|late| route.has_passed(number) && route.is_broken_by(&late.mark))
            {
                return self.start_again(sources, io.now);
            }
            route.late(stream, number, &mut self.outlet, io);
            // Only its first packet shows a key frame, and the rest may have been withheld for their
            // layer. All that follows needs it, so the slot starts again from there.
            let key =
                stream.key_frame.filter(|key| key.number == number && route.has_passed(number));
            let missed =
                key.and(stream.cache.packet(number)).is_some_and(|key| !route.forwarded(&key.mark));
            if missed && self.settled_at().is_some() {
                self.start_again(sources, io.now);
            }
        }
    }

    /// Sends a packet again, if it is still held and the slot has the credit.
    pub(crate) fn resend(
        &mut self,
        sequence_number: u16,
        sources: &Sources,
        io: &mut Egress<'_>,
    ) -> bool {
        let Some(route) = self.state.route_mut() else { return false };
        let stream = route.place.find(sources).map(|(_, _, stream)| stream);
        stream.is_some_and(|stream| route.resend(stream, sequence_number, &mut self.outlet, io))
    }

    /// Sends one packet of a probe that has `owed` bytes to fill. Returns whether it could.
    pub(crate) fn probe(&mut self, owed: usize, sources: &Sources, io: &mut Egress<'_>) -> bool {
        let (format, outlet) = (*self.format(), &mut self.outlet);
        let as_rtx = format.resend_type.is_some();
        let Some(route) = self.state.route_mut() else {
            let index = (!as_rtx).then_some(self.handover.next_index);
            self.handover.next_index += u64::from(!as_rtx);
            outlet.pad(format, (index, self.handover.timestamp), io);
            return true;
        };
        let Some((_, _, stream)) = route.place.find(sources) else { return false };
        if as_rtx && owed >= FULL_PROBE && route.repeat(stream, FULL_PROBE, outlet, io) {
            return true;
        }
        let index = if as_rtx { None } else { route.spare_index(stream) };
        let possible = as_rtx || index.is_some();
        if possible {
            outlet.pad(format, (index, route.timestamp()), io);
        }
        possible
    }

    /// Sends one packet of silence. An audio stream that has paused starts anew after it.
    pub(crate) fn send_silence(&mut self, sources: &Sources, io: &mut Egress<'_>) {
        let format = *self.format();
        let Some(payload) = format.codec.silence(!self.terms().allows_packets_of(FRAME)) else {
            return;
        };
        self.start_again(sources, io.now);
        let (handover, moment) = (&mut self.handover, Moment { arrived: io.now, captured: None });
        handover.timestamp = handover.next_timestamp(moment, format.codec);
        let at = (&Rewrite::none(format), handover.next_index);
        self.outlet.send_own(at, (handover.timestamp, &payload), Sending::First, io);
        (handover.next_index, handover.last_frame) = (handover.next_index + 1, Some(moment));
    }

    /// Ends the route, and waits for the next key frame of the stream that it was settled at.
    fn start_again(&mut self, sources: &Sources, now: Instant) {
        let settled = self.settled_at().zip(self.route().and_then(Route::cap));
        self.end_route(sources);
        if let Some((place, cap)) = settled {
            self.state = State::Switching { from: None, to: Target { place, cap, since: now } };
        }
    }

    /// Sends a frame of the mixer's, unless the slot has turned to something else since it was ordered.
    pub(crate) fn send_mix(
        &mut self,
        (portion, at): (&Portion, Instant),
        speakers: (&[SourceKey], &[Ssrc]),
        io: &mut Egress<'_>,
    ) {
        let format = self.terms().formats[0];
        if self.feed.is_some() && self.route().is_none() && format.codec == portion.codec {
            Mixed::send(
                &mut self.mix,
                (portion, at, format),
                speakers,
                (&mut self.handover, &mut self.outlet),
                io,
            );
        }
    }

    /// As the receiver last reported it.
    pub(crate) fn jitter(&self) -> Option<Duration> {
        let ticks = self.requests.reception?.jitter;
        Some(Duration::from_secs(ticks.into()) / self.format().codec.clock_rate())
    }
}

impl State {
    fn take(&mut self) -> (Option<Route>, Option<Target>) {
        match std::mem::take(self) {
            Self::Idle => (None, None),
            Self::Forwarding(route) | Self::Stopping(route) => (Some(route), None),
            Self::Switching { from, to } => (from, Some(to)),
        }
    }

    fn route_mut(&mut self) -> Option<&mut Route> {
        match self {
            Self::Forwarding(route) | Self::Stopping(route) => Some(route),
            Self::Switching { from, .. } => from.as_mut(),
            Self::Idle => None,
        }
    }
}
