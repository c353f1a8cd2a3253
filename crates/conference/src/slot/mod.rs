//! A slot: one RTP stream from the bridge to a leg, whichever source is seated in it.

mod allocation;
mod mixed;
mod outlet;
mod output;
mod requests;
mod subscription;
mod switch;

use std::sync::Arc;
use std::time::{Duration, Instant};

use trestle_congestion::{Config, LossSample};
use trestle_feedback::{Rtt, Tuple};
use trestle_wire::payload::{FormatTerms, Kind};
use trestle_wire::rtcp::{Feedback, ReportBlock};
use trestle_wire::{Gross, Net, Ssrc};

pub(crate) use allocation::{Choice, Decision, SlotAllocation};
pub(crate) use mixed::{Feed, MixedFrame};
pub(crate) use outlet::Egress;
use output::Output;
pub(crate) use output::Target;
pub(crate) use requests::Reaction;
use requests::Requests;

use crate::events::Seat;
use crate::host::Path;
use crate::keys::{EncodingKey, SourceKey, StreamKey};
use crate::settings::{Settings, SlotPreferences};
use crate::source::Sources;
use crate::terms::LineTerms;
use crate::view::{Restraint, SlotState, SlotView, milliseconds};

/// What the host was last told of a slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Announced {
    seated: Option<SourceKey>,
    showing: Option<SourceKey>,
    state: SlotState,
}

/// What a slot needs of the sources after a new [`Decision`].
pub(crate) struct Applied {
    /// It was not yet a subscriber of this encoding.
    pub(crate) subscribes: Option<EncodingKey>,
    pub(crate) needs_key_frame: Option<StreamKey>,
    /// What it needs of this source has changed.
    pub(crate) needs_review: Option<SourceKey>,
}

pub(crate) struct Slot {
    output: Output,
    seated: Option<SourceKey>,

    mixed: bool,
    feed: Option<Feed>,
    preferences: SlotPreferences,
    requests: Requests,
    allocation: SlotAllocation,
    announced: Announced,
}

impl Slot {
    pub(crate) fn new(
        terms: Arc<LineTerms>,
        path: Path,
        mtu: usize,
        rng: &mut fastrand::Rng,
    ) -> Self {
        Self {
            output: Output::new(terms, path, mtu, rng),
            seated: None,

            mixed: false,
            feed: None,
            preferences: SlotPreferences::default(),
            requests: Requests::default(),
            allocation: SlotAllocation::default(),
            announced: Announced { seated: None, showing: None, state: SlotState::Empty },
        }
    }

    pub(crate) fn renew(&mut self, terms: Arc<LineTerms>, sources: &Sources) {
        self.output.renew(terms, sources);
        self.requests.forget_key_frame_interval();
    }

    /// What flows in it.
    pub(crate) fn output(&self) -> &Output {
        &self.output
    }

    pub(crate) fn output_mut(&mut self) -> &mut Output {
        &mut self.output
    }

    /// What its receiver has said about it.
    pub(crate) fn requests(&self) -> &Requests {
        &self.requests
    }

    pub(crate) fn requests_mut(&mut self) -> &mut Requests {
        &mut self.requests
    }

    pub(crate) fn allocation(&self) -> &SlotAllocation {
        &self.allocation
    }

    pub(crate) fn preferences(&self) -> &SlotPreferences {
        &self.preferences
    }

    pub(crate) fn set_preferences(&mut self, preferences: SlotPreferences) {
        self.preferences = preferences;
    }

    pub(crate) fn is_pinned(&self) -> bool {
        self.preferences.pin.is_some()
    }

    pub(crate) fn terms(&self) -> &LineTerms {
        self.output.terms()
    }

    pub(crate) fn kind(&self) -> Kind {
        self.terms().kind
    }

    /// Whether the peer receives on this m-line.
    pub(crate) fn is_open(&self) -> bool {
        self.terms().direction.receives()
    }

    /// The format that flows, or else the preferred one.
    pub(crate) fn format(&self) -> &FormatTerms {
        self.output.format()
    }

    /// The bytes of each packet that are not payload, down to IP.
    pub(crate) fn overhead(&self) -> u16 {
        self.output.outlet().overhead()
    }

    /// The source that is seated here. What flows may still be the one before it.
    pub(crate) fn seated(&self) -> Option<SourceKey> {
        self.seated
    }

    /// Returns the source that was seated before.
    pub(crate) fn seat(&mut self, source: Option<SourceKey>) -> Option<SourceKey> {
        std::mem::replace(&mut self.seated, source)
    }

    /// Whether it is to carry a mix in place of a source.
    pub(crate) fn is_mixed(&self) -> bool {
        self.mixed
    }

    /// Returns whether that is a change.
    pub(crate) fn set_mixed(&mut self, mixed: bool) -> bool {
        std::mem::replace(&mut self.mixed, mixed) != mixed
    }

    /// What the mixer is to make for it.
    pub(crate) fn feed(&self) -> Option<Feed> {
        self.feed
    }

    /// Returns whether that is a change.
    pub(crate) fn set_feed(&mut self, feed: Option<Feed>) -> bool {
        if feed.is_none() {
            self.output.end_mix();
        }
        std::mem::replace(&mut self.feed, feed) != feed
    }

    /// The one source that flows.
    pub(crate) fn showing(&self) -> Option<SourceKey> {
        self.output.flowing().map(StreamKey::source).or(self.feed.and_then(|feed| feed.only))
    }

    pub(crate) fn state(&self) -> SlotState {
        match () {
            () if self.feed.is_some() => SlotState::Forwarding,
            () if self.mixed => SlotState::Waiting,
            () if self.seated.is_none() => SlotState::Empty,
            () if self.output.settled_at().is_some() => SlotState::Forwarding,
            () if self.output.awaits().is_some() => SlotState::Switching,
            () if self.allocation.choice().restraint.is_some() => SlotState::Paused,
            () => SlotState::Waiting,
        }
    }

    /// Carries out what was allocated to it. With `None` it stops.
    pub(crate) fn apply(
        &mut self,
        decision: Option<Decision>,
        sources: &Sources,
        egress: &mut Egress<'_>,
    ) -> Applied {
        let (before, old_cap) = (*self.allocation.choice(), self.output.cap());
        let next = |decision: Decision| self.allocation.next(decision.choice, egress.now);
        self.allocation = decision.map(next).unwrap_or_default();
        let target = decision.and_then(|decision| decision.target);
        let encoding = target.map(|target| target.stream.encoding);
        let subscribes = encoding.filter(|encoding| !self.output.subscribes_to(*encoding));
        self.output.set_target(target, sources, egress.now);
        self.output.forward(sources, egress);

        // A share moves a little with every allocation. The source's next review is soon enough for that.
        let after = self.allocation.choice();
        let tightened = after.ceiling.is_under(0.9, before.ceiling)
            || (after.has_say != before.has_say && self.has_demands());
        Applied {
            subscribes,
            needs_key_frame: self.output.needs_key_frame(sources),
            needs_review: self.seated.filter(|_| tightened || self.output.cap() != old_cap),
        }
    }

    /// The limits that this slot puts into its source's bounding set.
    pub(crate) fn tuples(&self) -> impl Iterator<Item = Tuple> + use<> {
        let others = self.allocation.choice().ceiling.tuples(self.overhead());
        self.requests.limit().tuple().into_iter().chain(others)
    }

    /// Whether its receiver asks anything of the sender.
    pub(crate) fn has_demands(&self) -> bool {
        self.tuples().next().is_some() || self.requests.trade_off().requested().is_some()
    }

    /// The payload rate of what the mixer makes for it.
    pub(crate) fn feed_payload_rate(&self) -> Net {
        self.feed.map_or(Net::ZERO, Feed::payload_rate)
    }

    pub(crate) fn feed_rate(&self) -> Gross {
        self.feed.map_or(Gross::ZERO, |feed| feed.rate(self.overhead()))
    }

    /// The payload rate of what flows in it.
    pub(crate) fn payload_rate(&self, sources: &Sources, now: Instant) -> Net {
        let forwarded = self.output.resolve(sources).map(|(route, encoding, _)| {
            encoding.receiver().meter().load(route.layer(encoding.top_layer()), now).net
        });
        forwarded.unwrap_or(self.feed_payload_rate())
    }

    /// The least that it can go down to without stopping.
    pub(crate) fn least_payload_rate(&self, sources: &Sources) -> Net {
        let source = self.output.flowing().and(self.seated).and_then(|key| sources.get(key));
        let lowest = source.and_then(|source| source.ladder().rungs().first());
        lowest.map_or(self.feed_payload_rate(), |rung| rung.load.net)
    }

    /// Takes feedback about it from the receiver with the SSRC `sender`.
    pub(crate) fn on_feedback(
        &mut self,
        sender: Ssrc,
        message: &Feedback,
        rtt: Rtt,
        sources: &Sources,
        config: &Config,
        egress: &mut Egress<'_>,
    ) -> Reaction {
        let (requests, output, now) = (&mut self.requests, &mut self.output, egress.now);
        if matches!(message, Feedback::Pli { .. } | Feedback::Fir(_)) {
            output.retry_replay(sources, egress);
        }
        let negotiated = output.format().feedback;
        let changed = |changed: bool| match changed {
            true => self.seated.map_or(Reaction::Heeded, Reaction::NeedsChanged),
            false => Reaction::Ignored,
        };
        match message {
            Feedback::Nack { lost, .. } => requests.on_nack(lost, output, sources, config, egress),
            Feedback::Pli { .. } => requests.on_pli(output, now),
            Feedback::Sli { picture, .. } => requests.on_sli(*picture, output, sources, now),
            Feedback::Rpsi { payload_type, bits, .. } => {
                let acknowledged = output.acknowledge_picture(*payload_type, bits, sources);
                acknowledged
                    .map_or(Reaction::Ignored, |(key, packet)| Reaction::Reference(key, packet))
            }
            Feedback::Fir(fir) => requests.on_fir(*fir, output, rtt, now),
            Feedback::Vbcm(vbcm) => requests.on_vbcm(vbcm, output, rtt, now),
            Feedback::Lrr(lrr) => requests.on_lrr(lrr, output, sources, rtt, now),
            Feedback::Tmmbr(entry) => {
                changed(requests.limit_mut().on_tmmbr(sender, *entry, negotiated.tmmbr, rtt, now))
            }
            Feedback::Tstr(request) => {
                changed(requests.on_tstr(sender, *request, negotiated.tstr, now))
            }
            Feedback::Remb { .. }
            | Feedback::Transport(_)
            | Feedback::Tmmbn(_)
            | Feedback::Tstn(_) => Reaction::Ignored,
        }
    }

    /// Takes a report block about it, on a link that is `protected` by FEC or not. Returns the loss that
    /// the block shows.
    pub(crate) fn on_report_block(
        &mut self,
        block: ReportBlock,
        protected: bool,
        sources: &Sources,
        settings: &Settings,
        now: Instant,
    ) -> LossSample {
        let sample = self.requests.on_report_block(block, &self.output);
        if settings.adaptive_key_frames && self.kind() == Kind::Video && sample.packets > 0.0 {
            let has_fec = protected && self.terms().fec.is_some();
            self.requests.adapt_key_frames(sample.loss(), has_fec, &self.output, sources, now);
        }
        sample
    }

    /// As the receiver last reported it.
    pub(crate) fn jitter(&self) -> Option<Duration> {
        let ticks = self.requests.last_report()?.jitter;
        Some(Duration::from_secs(ticks.into()) / self.format().codec.clock_rate())
    }

    /// Its seat, if that has changed since the last call. `index` is that of its m-line.
    pub(crate) fn announce(&mut self, index: usize, sources: &Sources) -> Option<Seat> {
        let now = Announced { seated: self.seated, showing: self.showing(), state: self.state() };
        (std::mem::replace(&mut self.announced, now) != now).then(|| Seat {
            index,
            mid: self.terms().mid.clone(),
            kind: self.kind().name(),
            source: now.seated.and_then(|key| sources.id_of(key)),
            showing: now.showing.and_then(|key| sources.id_of(key)),
            state: now.state,
        })
    }

    /// Why it gets less than the best that its source has.
    pub(crate) fn limited_by(&self) -> Option<Restraint> {
        let choice = self.allocation.choice();
        if choice.congested { Some(Restraint::Congestion) } else { choice.restraint }
    }

    /// All but `no_picture`, which takes the whole leg to tell.
    pub(crate) fn view(
        &self,
        index: usize,
        sources: &Sources,
        settings: &Settings,
        now: Instant,
    ) -> SlotView {
        let flowing = self.output.resolve(sources);
        let resolution = flowing.and_then(|(.., stream)| stream.resolution());
        let counters = self.output.outlet().counters();
        let speakers = self.output.mixed_speakers().iter().filter(|_| self.mixed);
        let interval =
            self.requests.key_frame_interval(now).filter(|_| settings.adaptive_key_frames);
        SlotView {
            index,
            mid: self.terms().mid.clone(),
            kind: self.kind().name().into(),
            ssrc: self.terms().ssrc.0,
            source: self.seated.and_then(|key| sources.id_of(key)),
            mixed: self.mixed,
            speakers: speakers.filter_map(|key| sources.id_of(*key)).collect(),
            codec: (self.output.flowing().is_some() || self.feed.is_some())
                .then(|| self.format().codec.name().into()),
            state: self.state(),
            temporal_layer: flowing.map(|(route, encoding, _)| route.layer(encoding.top_layer())),
            width: resolution.map(|size| size.width),
            height: resolution.map(|size| size.height),
            bitrate: self.payload_rate(sources, now).0,
            limited_by: self.limited_by(),
            no_picture: None,
            pin: self.preferences.pin.clone(),
            max_height: self.preferences.max_height,
            max_temporal_layer: self.preferences.caps.max_temporal_layer,
            max_bitrate: self.preferences.caps.max_bitrate.map(|rate| rate.0),
            packets: counters.packets,
            bytes: counters.bytes,
            packets_resent: counters.retransmitted,
            resends_too_late: self.requests.too_late(),
            fec_packets: counters.parity,
            key_frame_interval_ms: interval.map(milliseconds),
            packets_lost: self.requests.last_report().map(|block| block.cumulative_lost),
            jitter_ms: self.jitter().map(milliseconds),
        }
    }
}
