//! A source: the audio or video that a leg sends on one m-line.

mod activity;
mod demux;
mod encoding;
mod fallback;
mod formats;
mod ladder;
mod mirror;
mod rate_policy;
mod requests;
mod sources;

use std::sync::Arc;
use std::time::{Duration, Instant};

use trestle_feedback::{SenderLimit, SenderTradeOff, Tuple, bounding_set};
use trestle_mix::Level;
use trestle_stream::{SenderClock, Stream};
use trestle_wire::Ssrc;
use trestle_wire::payload::Kind;
use trestle_wire::rtcp::SenderInfo;

use activity::Activity;
pub(crate) use demux::find_encoding;
pub(crate) use encoding::{Accepted, Encoding, Incoming, Ingested, Warning};
use fallback::Part;
use ladder::Ladder;
pub(crate) use ladder::{Quality, Rung};
pub(crate) use requests::{SourceMemory, remb};
pub(crate) use sources::{HOLD, Sources};

use crate::events::SourceState;
use crate::host::Io;
use crate::keys::{Address, LegKey, SlotKey};
use crate::settings::{RatePolicy, Settings};
use crate::terms::LineTerms;
use crate::view::{BoundView, OperatingPoint, SourceView, rounded};

/// Leaves half a second of the two in which viewers are to be given another picture.
const LEAST_SILENCE: Duration = Duration::from_millis(1200);

/// Slides are still for most of the time, whatever they did a moment ago.
const SLIDES_SILENCE: Duration = Duration::from_secs(12);

/// The leg that sends a source.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sender {
    Local(LegKey),
    /// It is on another shard, which knows it by this key. The source here is a mirror.
    Remote(Address, LegKey),
}

pub(crate) struct Source {
    id: String,
    sender: Sender,
    terms: Arc<LineTerms>,
    part: Part,
    encodings: Vec<Encoding>,
    csrc: Option<Ssrc>,
    live_since: Option<Instant>,
    muted: bool,
    activity: Activity,
    dominant_since: Option<Instant>,
    viewers: Vec<SlotKey>,
    ladder: Ladder,
    clock: SenderClock,
    limit: SenderLimit,
    trade_off: SenderTradeOff,
    /// Something in its description has changed since the mirrors were sent that.
    changed: bool,
}

impl Source {
    pub(crate) fn new(id: String, sender: Sender, terms: Arc<LineTerms>, now: Instant) -> Self {
        Self {
            id,
            sender,
            encodings: terms.encodings.iter().map(|terms| Encoding::new(terms, now)).collect(),
            terms,
            part: Part::Main { fallbacks: Vec::new() },
            csrc: None,
            live_since: None,
            muted: false,
            activity: Activity::default(),
            dominant_since: None,
            viewers: Vec::new(),
            ladder: Ladder::default(),
            clock: SenderClock::default(),
            limit: SenderLimit::default(),
            trade_off: SenderTradeOff::default(),
            changed: false,
        }
    }

    pub(crate) fn id(&self) -> &str {
        &self.id
    }

    pub(crate) fn sender(&self) -> Sender {
        self.sender
    }

    /// Its leg, unless it is a mirror.
    pub(crate) fn leg(&self) -> Option<LegKey> {
        if let Sender::Local(leg) = self.sender { Some(leg) } else { None }
    }

    pub(crate) fn is_mirror(&self) -> bool {
        self.leg().is_none()
    }

    pub(crate) fn terms(&self) -> &LineTerms {
        &self.terms
    }

    pub(crate) fn kind(&self) -> Kind {
        self.terms.kind
    }

    pub(crate) fn encodings(&self) -> &[Encoding] {
        &self.encodings
    }

    pub(crate) fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.encodings.iter().filter_map(Encoding::stream)
    }

    /// What names it in the CSRC list: its SSRC, unless another source has that one.
    pub(crate) fn csrc(&self) -> Option<Ssrc> {
        self.csrc
    }

    /// Since when media has been coming in, if it is and the source is not muted.
    pub(crate) fn live_since(&self) -> Option<Instant> {
        self.live_since
    }

    pub(crate) fn is_live(&self) -> bool {
        self.live_since.is_some()
    }

    /// Returns whether that is a change.
    pub(crate) fn set_live(&mut self, since: Option<Instant>) -> bool {
        let changed = std::mem::replace(&mut self.live_since, since) != since;
        self.changed |= changed;
        if let (Part::Fallback(fallback), Some(_)) = (&mut self.part, since) {
            fallback.note_started();
        }
        changed
    }

    pub(crate) fn is_muted(&self) -> bool {
        self.muted
    }

    /// Returns whether that is a change.
    pub(crate) fn set_muted(&mut self, muted: bool) -> bool {
        std::mem::replace(&mut self.muted, muted) != muted
    }

    pub(crate) fn activity(&self) -> &Activity {
        &self.activity
    }

    /// Takes the level of audio that reached the bridge `lag` ago. Returns whether talk begins with it.
    pub(crate) fn observe_level(&mut self, level: Level, lag: Duration, now: Instant) -> bool {
        self.activity.observe(level, lag, now)
    }

    /// When its leg last became the dominant speaker.
    pub(crate) fn dominant_since(&self) -> Option<Instant> {
        self.dominant_since
    }

    /// Returns whether that is a change.
    pub(crate) fn set_dominant_since(&mut self, at: Option<Instant>) -> bool {
        std::mem::replace(&mut self.dominant_since, at) != at
    }

    /// The slots that it is seated in, and some that it lately was.
    pub(crate) fn viewers(&self) -> &[SlotKey] {
        &self.viewers
    }

    pub(crate) fn add_viewer(&mut self, slot: SlotKey) {
        if !self.viewers.contains(&slot) {
            self.viewers.push(slot);
        }
    }

    pub(crate) fn ladder(&self) -> &Ladder {
        &self.ladder
    }

    /// Measures again what there is to forward. Returns whether the ladder's shape changed.
    pub(crate) fn measure(&mut self, now: Instant) -> bool {
        let encodings = if self.muted { &[][..] } else { &self.encodings };
        self.ladder.rebuild(encodings.iter().map(Encoding::receiver), now)
    }

    pub(crate) fn clock(&self) -> &SenderClock {
        &self.clock
    }

    /// Takes a sender report, whose timestamp is evened out as those of its stream are.
    pub(crate) fn on_sender_report(&mut self, ssrc: Ssrc, info: SenderInfo, now: Instant) {
        let own = self.encodings.iter().find(|encoding| encoding.ssrc() == Some(ssrc));
        let timestamp = own.unwrap_or(&self.encodings[0]).receiver().evened(info.timestamp);
        self.clock.report(ssrc, SenderInfo { timestamp, ..info }, now);
    }

    pub(crate) fn set_clock_offset(&mut self, seconds: f64) {
        self.clock.set_offset(seconds);
        self.changed = true;
    }

    /// Takes an RTCP BYE. Returns whether it names one of its streams.
    pub(crate) fn on_bye(&mut self, ssrcs: &[Ssrc], now: Instant) -> bool {
        self.encodings.iter_mut().fold(false, |named, encoding| encoding.on_bye(ssrcs, now) | named)
    }

    /// Whether it has a stream that has not said BYE.
    pub(crate) fn is_sending(&self) -> bool {
        self.encodings.iter().any(|encoding| encoding.receiver().is_sending())
    }

    pub(crate) fn sends_under(&self, ssrc: Ssrc) -> bool {
        self.encodings.iter().any(|encoding| encoding.ssrc() == Some(ssrc))
            || self.streams().any(|stream| stream.ssrc() == ssrc)
    }

    /// Whether new terms still speak of the same encodings.
    pub(crate) fn goes_on_under(&self, terms: &LineTerms) -> bool {
        let [new, old] =
            [terms, &self.terms].map(|terms| terms.encodings.iter().map(|one| &one.rid));
        new.eq(old) && terms.fallback_for == self.terms.fallback_for
    }

    /// Takes such terms.
    pub(crate) fn renew(&mut self, terms: Arc<LineTerms>, now: Instant) {
        self.retry_now(now);
        let new_sets = terms.contexts != self.terms.contexts;
        for (encoding, declared) in self.encodings.iter_mut().zip(&terms.encodings) {
            encoding.renew(declared, &terms, new_sets, now);
        }
        self.terms = terms;
    }

    /// Takes a packet of its leg into the encoding at `index`.
    #[inline]
    pub(crate) fn receive<'a>(
        &mut self,
        index: usize,
        incoming: Incoming<'a>,
        repacked: &'a mut Vec<u8>,
        io: &mut Io<'_>,
    ) -> Ingested<'a> {
        let ingested =
            self.encodings[index].receive(incoming, &self.terms, self.muted, repacked, io);
        self.changed |= matches!(ingested, Ingested::Accepted(Accepted { new_sets: true, .. }));
        ingested
    }

    /// Whether it is live, and has sent nothing for too long.
    pub(crate) fn has_fallen_silent(&self, now: Instant) -> bool {
        let least = if self.terms.slides { SLIDES_SILENCE } else { LEAST_SILENCE };
        self.is_live()
            && self.encodings.iter().map(Encoding::receiver).all(|receiver| {
                receiver.last_media().is_none_or(|last| now >= last + receiver.timeout().max(least))
            })
    }

    /// The bytes of each of its packets that are not payload, down to IP.
    fn overhead(&self) -> u16 {
        let overheads = self.encodings.iter().map(|encoding| encoding.receiver().overhead());
        overheads.map(|bytes| bytes.round() as u16).max().unwrap_or(0)
    }

    pub(crate) fn state(&self, mute_locked: bool) -> SourceState {
        SourceState {
            id: self.id.clone(),
            kind: self.kind().name(),
            slides: self.terms.slides,
            live: self.is_live(),
            muted: self.muted,
            mute_locked,
        }
    }

    /// For the source on m-line `index`, whose viewers' legs have these `limits`.
    pub(crate) fn view<'a>(
        &self,
        index: usize,
        limits: impl Iterator<Item = (&'a str, Tuple)>,
        settings: &Settings,
        now: Instant,
    ) -> SourceView {
        let feedback = self.format().feedback;
        let bounds = bounding_set(limits, feedback.smaxpr).into_iter().map(|bound| BoundView {
            owner: bound.owner.into(),
            bitrate: bound.tuple.bitrate.0,
            overhead: bound.tuple.overhead,
        });
        let lowest =
            self.ladder.rungs().first().filter(|_| settings.rate_policy == RatePolicy::Layered);
        let load = lowest.map_or_else(|| self.ladder.whole(), |rung| rung.load);
        let limit = self.limit.limit().filter(|_| feedback.tmmbr || feedback.remb);
        SourceView {
            id: self.id.clone(),
            index,
            kind: self.kind().name().into(),
            codec: self.format().codec.name().into(),
            live: self.is_live(),
            muted: self.muted,
            mute_locked: false,
            talking: self.is_live() && self.activity.is_talking(now),
            slides: self.terms.slides,
            csrc: self.csrc.map(|ssrc| ssrc.0),
            encodings: self.encodings.iter().filter_map(|encoding| encoding.view(now)).collect(),
            bounding_set: bounds.collect(),
            operating_point: (load.net.0 > 0).then(|| OperatingPoint {
                packet_rate: rounded(load.packet_rate),
                bitrate: load.net.0,
            }),
            max_packet_rate: feedback.smaxpr,
            requested_bitrate: limit.map(|rate| rate.0),
            trade_off: self.trade_off.in_force().filter(|_| feedback.tstr || self.is_fallback()),
            fallbacks: Vec::new(),
            target: self.target().cloned(),
        }
    }
}
