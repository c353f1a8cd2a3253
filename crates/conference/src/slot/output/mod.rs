//! A slot's outgoing RTP stream. It switches between streams at key frames, and its numbers run on unbroken.

mod catch_up;
mod own_packets;
mod replay;

use std::sync::Arc;
use std::time::{Duration, Instant};

use trestle_stream::{Handover, PacketInfo, Route, Stream};
use trestle_wire::payload::FormatTerms;
use trestle_wire::rtcp::SenderInfo;
use trestle_wire::{NtpTime, Ssrc};

use super::mixed::Mixed;
use super::outlet::{Egress, Envelope, Outlet};
use super::subscription::Subscription;
use super::switch::{Awaited, Start, State};
use crate::bookmark::Bookmark;
use crate::host::Path;
use crate::keys::{EncodingKey, SourceKey, StreamKey};
use crate::metrics::{Metric, Switch};
use crate::source::{Encoding, Source, Sources};
use crate::terms::LineTerms;

/// How long a key frame waits for the old stream to finish its frame: about one frame's time.
const FINISH_FRAME: Duration = Duration::from_millis(40);

/// A slot counts as a sender for two of the longest reporting intervals (RFC 3550 section 6.4).
const SENDER_MEMORY: Duration = Duration::from_secs(10);

/// The first report of a receiver with AVPF comes within this time of its first packet.
const PROMPT_REPORT: Duration = Duration::from_millis(2500);

/// What a slot should carry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Target {
    pub(crate) stream: StreamKey,
    /// The highest temporal layer.
    pub(crate) cap: u8,
    /// The highest layer of the old stream until the new one starts; `None` stops it.
    pub(crate) old_cap: Option<u8>,
}

pub(crate) struct Output {
    state: State,
    outlet: Outlet,
    handover: Handover,
    mix: Option<Mixed>,
    /// When its last replay began, while that may be tried once more.
    replayed_at: Option<Instant>,
    is_refused: bool,
    is_live_only: bool,
}

/// What it is doing.
impl Output {
    pub(super) fn new(
        terms: Arc<LineTerms>,
        path: Path,
        mtu: usize,
        rng: &mut fastrand::Rng,
    ) -> Self {
        let outlet = Outlet::new(terms, path, mtu, Handover::random(rng).next_index());
        Self {
            state: State::Idle,
            outlet,
            handover: Handover::random(rng),
            mix: None,
            replayed_at: None,
            is_refused: false,
            is_live_only: false,
        }
    }

    pub(crate) fn outlet(&self) -> &Outlet {
        &self.outlet
    }

    pub(crate) fn outlet_mut(&mut self) -> &mut Outlet {
        &mut self.outlet
    }

    pub(super) fn terms(&self) -> &LineTerms {
        self.outlet.terms()
    }

    pub(super) fn format(&self) -> &FormatTerms {
        self.state.flowing().map_or_else(|| &self.terms().formats[0], Subscription::format)
    }

    /// The stream that flows.
    pub(crate) fn flowing(&self) -> Option<StreamKey> {
        self.state.flowing().map(Subscription::stream)
    }

    /// The same, if no other is awaited and it is not being stopped.
    pub(crate) fn settled_at(&self) -> Option<StreamKey> {
        if let State::Forwarding(flowing) = &self.state { Some(flowing.stream()) } else { None }
    }

    pub(crate) fn route(&self) -> Option<&Route> {
        self.state.flowing().map(Subscription::route)
    }

    pub(super) fn route_mut(&mut self) -> Option<&mut Route> {
        self.state.flowing_mut().map(Subscription::route_mut)
    }

    /// Its route with what that forwards, if the stream is still there.
    pub(super) fn resolve<'a>(
        &'a self,
        sources: &'a Sources,
    ) -> Option<(&'a Route, &'a Encoding, &'a Stream)> {
        let flowing = self.state.flowing()?;
        let (_, encoding, stream) = sources.find(flowing.stream())?;
        Some((flowing.route(), encoding, stream))
    }

    /// The highest layer that it takes of the stream that flows.
    pub(crate) fn cap(&self) -> Option<u8> {
        self.route()?.cap()
    }

    /// The highest layer that it takes of a stream, or will.
    pub(crate) fn cap_on(&self, stream: StreamKey) -> Option<u8> {
        let awaited = self.state.awaited().filter(|to| to.stream == stream).map(|to| to.cap);
        self.cap().filter(|_| self.flowing() == Some(stream)).max(awaited)
    }

    /// The stream whose key frame is awaited.
    pub(crate) fn awaits(&self) -> Option<StreamKey> {
        self.state.awaited().map(|to| to.stream)
    }

    /// Since when it has been.
    pub(crate) fn waiting_since(&self) -> Option<Instant> {
        self.state.awaited().map(|to| to.since)
    }

    /// The same stream, if that key frame has yet to reach the bridge. A replay asks for one too, which
    /// shows whether its sender ignores requests.
    pub(crate) fn needs_key_frame(&self, sources: &Sources) -> Option<StreamKey> {
        let replayed =
            || self.settled_at().filter(|_| self.route().and_then(Route::replay).is_some());
        let awaited = self.state.awaited().filter(|to| to.start(sources).is_none());
        awaited.map(|to| to.stream).or_else(replayed)
    }

    #[inline]
    pub(crate) fn subscribes_to(&self, encoding: EncodingKey) -> bool {
        let is_it = |stream: StreamKey| stream.encoding == encoding;
        self.flowing().is_some_and(is_it) || self.awaits().is_some_and(is_it)
    }

    /// Whether its receiver negotiated no way to report a loss.
    pub(super) fn can_ask_for_nothing(&self) -> bool {
        let (format, feedback) = (self.format(), self.format().feedback);
        !(format.takes_key_frame_requests() || feedback.nack || feedback.sli || feedback.lrr)
    }

    /// Whether a receiver that reports for the first time may have missed its key frame. One that can
    /// ask for another gets the benefit of the doubt while its first report is prompt.
    pub(crate) fn may_have_started_late(&self, now: Instant) -> bool {
        let sent = self.outlet.last_key_frame();
        sent.is_some_and(|sent| self.can_ask_for_nothing() || now > sent + PROMPT_REPORT)
    }

    /// Takes an RPSI. Returns a packet of the picture that it names, if that is news.
    pub(super) fn acknowledge_picture(
        &mut self,
        payload_type: u8,
        bits: &[u8],
        sources: &Sources,
    ) -> Option<(EncodingKey, PacketInfo)> {
        let flowing = self.state.flowing_mut()?;
        let (.., stream) = sources.find(flowing.stream())?;
        Some((flowing.stream().encoding, flowing.acknowledge(payload_type, bits, stream)?))
    }

    pub(crate) fn has_acknowledged(&self, packet: &PacketInfo) -> bool {
        self.state.flowing().is_some_and(|flowing| flowing.has_acknowledged(packet))
    }

    pub(super) fn mixed_speakers(&self) -> &[SourceKey] {
        self.mix.as_ref().map_or(&[], Mixed::speakers)
    }

    /// For a sender report at `time`, which is `now`. The timestamp is that of the source's capture clock,
    /// not of the time of forwarding.
    pub(crate) fn sender_info(
        &self,
        sources: &Sources,
        time: NtpTime,
        now: Instant,
    ) -> Option<SenderInfo> {
        self.outlet.last_sent().filter(|at| now < *at + SENDER_MEMORY)?;
        let forwarded = self.state.flowing().and_then(|flowing| {
            let (source, _, stream) = sources.find(flowing.stream())?;
            Some(flowing.route().outgoing_timestamp(source.clock().timestamp_at(stream, time, now)))
        });
        Some(SenderInfo {
            ntp: time,
            timestamp: forwarded.or(self.mix.as_ref().map(|mix| mix.timestamp_at(now)))?,
            packets: self.outlet.counters().packets as u32,
            octets: self.outlet.counters().bytes as u32,
        })
    }

    /// Where its numbers stand at `time`, which is `now`. `line` is the index of its m-line.
    pub(crate) fn bookmark(
        &self,
        line: usize,
        sources: &Sources,
        time: NtpTime,
        now: Instant,
    ) -> Bookmark {
        let codec = self.format().codec;
        let flowing = self.sender_info(sources, time, now).map(|info| info.timestamp);
        Bookmark {
            line,
            sequence_number: self.outlet.next_index().max(self.handover.next_index()) as u16,
            timestamp: flowing.unwrap_or(self.handover.timestamp_at(now, codec)),
            clock_rate: codec.clock_rate(),
        }
    }

    pub(crate) fn resume(&mut self, bookmark: Bookmark, now: Instant) {
        self.handover.resume(bookmark.sequence_number, bookmark.timestamp, now);
    }
}

/// Forwarding and switching.
impl Output {
    pub(super) fn renew(&mut self, terms: Arc<LineTerms>, sources: &Sources) {
        if let Some(flowing) = self.state.flowing_mut() {
            match terms.successor(flowing.format()) {
                Some(&format) => flowing.set_envelope(Envelope { format, ..*flowing.envelope() }),
                None => self.end_subscription(sources),
            }
        }
        self.outlet.renew(terms);
    }

    fn csrc_of(&self, source: &Source) -> Option<Ssrc> {
        source.csrc().filter(|csrc| self.outlet.may_name(csrc))
    }

    /// Keeps up with a source that has changed while it flows. If its format no longer takes the stream,
    /// that ends at once, in the middle of a frame if need be.
    fn follow_source(&mut self, sources: &Sources) {
        let Some(flowing) = self.state.flowing() else { return };
        let Some((source, ..)) = sources.find(flowing.stream()) else { return };
        let (Envelope { format, csrc: old_csrc }, csrc) =
            (*flowing.envelope(), self.csrc_of(source));
        let outgrown = || {
            !source.ladder().fits(&format)
                && source.format_for(self.terms()).is_ok_and(|roomier| *roomier != format)
        };
        if source.bitstream().fits(&format).is_err() || outgrown() {
            self.end_subscription(sources);
        } else if let Some(flowing) = self.state.flowing_mut().filter(|_| csrc != old_csrc) {
            flowing.set_envelope(Envelope { format, csrc });
        }
    }

    /// Says what it should carry from now on. [`Self::forward`] carries that out.
    pub(super) fn set_target(&mut self, target: Option<Target>, sources: &Sources, now: Instant) {
        self.follow_source(sources);
        let (mut flowing, awaited) = self.state.take();
        if let Some(flowing) = &mut flowing {
            let stream = flowing.stream();
            let cap =
                target.and_then(|to| if to.stream == stream { Some(to.cap) } else { to.old_cap });
            let top = sources.find(stream).map_or(0, |(_, encoding, _)| encoding.top_layer());
            flowing.route_mut().set_cap(cap, top, now);
        }
        self.state = match (flowing, target) {
            (Some(flowing), Some(to)) if flowing.stream() == to.stream => {
                State::Forwarding(flowing)
            }
            (from, Some(Target { stream, cap, .. })) => {
                // Within one source, a replay would take the viewer back in time.
                let may_replay =
                    from.as_ref().is_none_or(|it| it.stream().source() != stream.source());
                let new = Awaited { stream, cap, since: now, may_replay };
                let to = awaited
                    .filter(|old| old.stream == stream)
                    .map_or(new, |old| Awaited { cap, ..old });
                State::Switching { from, to }
            }
            (Some(flowing), None) => State::Stopping(flowing),
            (None, None) => State::Idle,
        };
    }

    /// Forwards all that can be forwarded, and completes a switch if it can be completed.
    #[inline]
    pub(crate) fn forward(&mut self, sources: &Sources, egress: &mut Egress<'_>) {
        match self.state.awaited() {
            None => self.advance(sources, egress),
            Some(&to) => self.switch(to, sources, egress),
        }
    }

    fn switch(&mut self, to: Awaited, sources: &Sources, egress: &mut Egress<'_>) {
        let (start, now) = (to.start(sources), egress.now);
        let replays = start.is_none()
            && to.may_replay
            && self.is_receiver_ready(to, now)
            && self.can_replay(to.stream, sources, egress);
        let same_source = self.flowing().is_some_and(|old| old.source() == to.stream.source());
        if let Some(old) = self.route_mut().filter(|_| start.is_some() || replays) {
            old.set_cap(None, 0, now);
        }
        self.advance(sources, egress);
        let ready = start.map(|start| start.seen).or(replays.then_some(to.since));
        if !ready.is_some_and(|at| self.flowing().is_none() || now >= at + FINISH_FRAME) {
            return;
        }
        self.end_subscription(sources);
        if let Some(subscription) = self.subscribe(to, start, sources, now) {
            self.state = State::Forwarding(subscription);
            let switch = if same_source { Switch::Encoding } else { Switch::Source };
            egress.host.record(Metric::Switched(switch, now - to.since));
            if replays {
                egress.downlink.measure_train(now);
                self.replayed_at = Some(now);
            }
            self.advance_route(sources, egress);
        }
    }

    /// Advances the stream that flows, and ends its subscription if that is over.
    #[inline]
    fn advance(&mut self, sources: &Sources, egress: &mut Egress<'_>) {
        match self.route().and_then(Route::replay) {
            Some(_) if self.flowing().is_some_and(|key| sources.find(key).is_some()) => {
                self.steer_replay(sources, egress);
            }
            _ => self.advance_route(sources, egress),
        }
    }

    #[inline]
    fn advance_route(&mut self, sources: &Sources, egress: &mut Egress<'_>) {
        let (now, Some(flowing)) = (egress.now, self.state.flowing_mut()) else { return };
        if let Some((_, encoding, stream)) = sources.find(flowing.stream()) {
            let (route, mut sink) = flowing.connect(encoding, &mut self.outlet, egress);
            route.advance(encoding.receiver(), &mut sink, now);
            if route.is_broken() {
                return self.start_again(sources, now);
            }
            if route.cap().is_some() || route.is_mid_frame(stream) {
                return;
            }
        }
        self.end_subscription(sources);
    }

    /// With no `start`, it replays the backlog.
    fn subscribe(
        &self,
        to: Awaited,
        start: Option<Start>,
        sources: &Sources,
        now: Instant,
    ) -> Option<Subscription> {
        let (source, _, stream) = sources.find(to.stream)?;
        let format = *source.format_for(self.terms()).ok()?;
        let route = match start {
            Some(it) => Route::start(stream, it.number, to.cap, source.clock(), &self.handover),
            None => Route::start_replay(stream, to.cap, &self.handover, now),
        }?;
        Some(Subscription::new(to.stream, route, Envelope { format, csrc: self.csrc_of(source) }))
    }

    fn end_subscription(&mut self, sources: &Sources) {
        let (flowing, awaited) = self.state.take();
        if let Some(flowing) = flowing {
            flowing.end(&mut self.handover, sources);
        }
        self.state = awaited.map_or(State::Idle, |to| State::Switching { from: None, to });
    }

    /// Ends the subscription, and waits for the next key frame of the stream that it was settled at.
    fn start_again(&mut self, sources: &Sources, now: Instant) {
        let settled = self.settled_at().zip(self.cap());
        self.end_subscription(sources);
        if let Some((stream, cap)) = settled {
            let to = Awaited { stream, cap, since: now, may_replay: false };
            self.state = State::Switching { from: None, to };
        }
    }

    /// Takes a packet of the encoding `key` that came after its stream had gone past it.
    pub(crate) fn send_late(
        &mut self,
        key: EncodingKey,
        number: u64,
        sources: &Sources,
        egress: &mut Egress<'_>,
    ) {
        let (now, is_settled) = (egress.now, self.settled_at().is_some());
        if let Some(flowing) = self.state.flowing_mut().filter(|own| own.stream().encoding == key)
            && let Some((_, encoding, stream)) = sources.find(flowing.stream())
        {
            let (route, mut sink) = flowing.connect(encoding, &mut self.outlet, egress);
            route.send_late(stream, number, &mut sink);
            // All that follows a key frame needs it, so a slot that has missed one starts again from there.
            if route.is_broken() || (is_settled && route.missed_key_frame(stream, number)) {
                self.start_again(sources, now);
            }
        }
    }

    /// Retransmits a packet, if it is still held and the slot has the credit.
    pub(super) fn retransmit(
        &mut self,
        sequence_number: u16,
        sources: &Sources,
        egress: &mut Egress<'_>,
    ) -> bool {
        let Some(flowing) = self.state.flowing_mut() else { return false };
        let Some((_, encoding, stream)) = sources.find(flowing.stream()) else { return false };
        let (route, mut sink) = flowing.connect(encoding, &mut self.outlet, egress);
        route.retransmit(stream, sequence_number, &mut sink)
    }
}
