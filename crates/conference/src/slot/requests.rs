//! What a slot's receiver has said about it in RTCP.
//!
//! It is kept by slot and not by the SSRC of the packet's sender, since every receive-only Chrome calls
//! itself 1.

use std::time::{Duration, Instant};

use trestle_congestion::{Config, KeyFrameInterval, LossCounter, LossSample};
use trestle_feedback::{
    Cause, Harm, LayerRequest, LossReports, ReceiverLimit, ReceiverTradeOff, RepeatFilter, Rtt,
};
use trestle_stream::{LayerSet, PacketInfo, Stream};
use trestle_wire::Ssrc;
use trestle_wire::rtcp::{Feedback, Fir, H271, LayerIndex, Lrr, ReportBlock, TradeOff, Vbcm};

use super::outlet::Egress;
use super::output::Output;
use crate::keys::{EncodingKey, SourceKey, StreamKey};
use crate::metrics::{Metric, Repair};
use crate::source::{Source, Sources};

/// What a feedback message asks of the rest of the conference.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Reaction {
    /// Nothing: it was a repeat, invalid or needless.
    Ignored,
    /// Nothing more: it has been acted on.
    Heeded,
    KeyFrame(StreamKey, Cause),
    /// The slot now needs something else of this source.
    NeedsChanged(SourceKey),
    /// No key frame is needed, since the next sync frame of this source will mend the loss.
    AwaitsSyncFrame(SourceKey),
    /// The receiver has the picture of this packet.
    Reference(EncodingKey, PacketInfo),
}

impl Reaction {
    pub(crate) fn heeded_if(heeded: bool) -> Self {
        if heeded { Self::Heeded } else { Self::Ignored }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Requests {
    fir: RepeatFilter,
    vbcm: RepeatFilter,
    lrr: RepeatFilter,
    wanted_layer: u8,
    loss: LossReports,
    too_late: u64,
    limit: ReceiverLimit,
    trade_off: ReceiverTradeOff,
    last_report: Option<ReportBlock>,
    loss_counter: LossCounter,
    key_frames: KeyFrameInterval,
    /// Its decoder may miss a key frame that goes before this time, and so is owed one after it.
    ready_by: Option<Instant>,
}

impl Requests {
    /// The layer that its last LRR asked for.
    pub(crate) fn wanted_layer(&self) -> u8 {
        self.wanted_layer
    }

    pub(crate) fn loss(&self) -> &LossReports {
        &self.loss
    }

    /// NACKed packets that could no longer be in time.
    pub(super) fn too_late(&self) -> u64 {
        self.too_late
    }

    /// Its TMMBR.
    pub(crate) fn limit(&self) -> &ReceiverLimit {
        &self.limit
    }

    pub(crate) fn limit_mut(&mut self) -> &mut ReceiverLimit {
        &mut self.limit
    }

    /// Its TSTR.
    pub(crate) fn trade_off(&self) -> &ReceiverTradeOff {
        &self.trade_off
    }

    pub(crate) fn last_report(&self) -> Option<ReportBlock> {
        self.last_report
    }

    /// Another device has taken the receiver's place. Its TMMBR is lifted apart, since that is answered.
    pub(crate) fn forget_receiver(&mut self) {
        *self = Self {
            limit: std::mem::take(&mut self.limit),
            loss_counter: self.loss_counter.restarted(),
            too_late: self.too_late,
            ..Self::default()
        };
    }

    pub(crate) fn owe_key_frame_after(&mut self, at: Instant) {
        self.ready_by = Some(at);
    }

    /// Whether its decoder has become ready since its last key frame went out.
    pub(crate) fn is_owed_key_frame(&self, output: &Output, now: Instant) -> bool {
        output.outlet().last_key_frame() < self.ready_by.filter(|at| now >= *at)
    }

    /// For a receiver that loses packets and can ask for nothing.
    pub(super) fn key_frame_interval(&self, now: Instant) -> Option<Duration> {
        self.key_frames.get(now)
    }

    pub(crate) fn is_key_frame_due(&self, stream: &Stream, now: Instant) -> bool {
        self.key_frames.is_due(stream.key_frame(), now)
    }

    /// After a new offer, the receiver may be able to ask.
    pub(super) fn forget_key_frame_interval(&mut self) {
        self.key_frames = KeyFrameInterval::default();
    }

    pub(super) fn on_report_block(&mut self, block: ReportBlock, output: &Output) -> LossSample {
        let counters = output.outlet().counters();
        self.last_report = Some(block);
        self.loss_counter.settle(&block, counters.packets, counters.unsent)
    }

    pub(super) fn adapt_key_frames(
        &mut self,
        loss: f64,
        has_fec: bool,
        output: &Output,
        sources: &Sources,
        now: Instant,
    ) {
        let flowing = output.can_ask_for_nothing().then(|| output.resolve(sources)).flatten();
        if let Some((route, encoding, stream)) = flowing {
            let (meter, layer) = (encoding.receiver().meter(), route.layer(encoding.top_layer()));
            self.key_frames.on_report(loss, has_fec, meter, layer, stream.key_frame(), now);
        }
    }

    /// Retransmits what can still be in time (RFC 4585 section 6.2.1).
    pub(super) fn on_nack(
        &mut self,
        lost: &[u16],
        output: &mut Output,
        sources: &Sources,
        config: &Config,
        egress: &mut Egress<'_>,
    ) -> Reaction {
        let Some((.., stream)) = output.flowing().and_then(|key| sources.find(key)) else {
            return Reaction::Ignored;
        };
        let (now, mut worst, mut retransmitted) = (egress.now, None, false);
        // A full link is better spent on the key frame that will replace this stream.
        let outdated = output.awaits().is_some() && egress.downlink.is_squeezed(now);
        for &lost in lost {
            let Some(route) = output.route().filter(|route| !route.was_added(lost)) else {
                continue;
            };
            let number = route.incoming_number(lost);
            let harm = number.map_or(Some(0), |number| stream.harm_of(number));
            worst = worst.into_iter().chain(harm).min();
            let in_time =
                number.and_then(|number| stream.cache().packet(number)).is_none_or(|packet| {
                    let (age, in_base_layer) = (now - route.time_of(packet), harm == Some(0));
                    !outdated
                        && egress.downlink.is_worth_retransmitting(age, in_base_layer, config, now)
                });
            if in_time {
                retransmitted |= output.retransmit(lost, sources, egress);
            } else {
                self.too_late += 1;
                egress.host.record(Metric::Repair(Repair::TooLate));
            }
        }
        self.loss.on_nack(worst, now);
        Reaction::heeded_if(retransmitted)
    }

    pub(super) fn on_pli(&mut self, output: &mut Output, now: Instant) -> Reaction {
        mend(self.loss.on_pli(now), output)
    }

    /// `picture` is the low six bits of the slot's PictureID.
    pub(super) fn on_sli(
        &mut self,
        picture: u8,
        output: &mut Output,
        sources: &Sources,
        now: Instant,
    ) -> Reaction {
        let harm = output.resolve(sources).and_then(|(route, _, stream)| {
            Some(stream.harm_of(route.find_picture(stream, picture.into(), 0x3F)?.number))
        });
        self.loss.on_sli(now);
        mend(harm.unwrap_or(Some(0)), output)
    }

    pub(super) fn on_fir(&mut self, fir: Fir, output: &Output, rtt: Rtt, now: Instant) -> Reaction {
        let answered = |came| output.outlet().last_key_frame().filter(|sent| *sent >= came);
        // A slot that is empty or switching starts with a key frame anyway.
        match output.settled_at() {
            Some(stream) if self.fir.is_new(fir.number, answered, rtt, now) => {
                Reaction::KeyFrame(stream, Cause::Start)
            }
            _ => Reaction::Ignored,
        }
    }

    /// An H.271 message (RFC 5104 section 4.3.4) means what a FIR does, or else loss.
    pub(super) fn on_vbcm(
        &mut self,
        vbcm: &Vbcm,
        output: &mut Output,
        rtt: Rtt,
        now: Instant,
    ) -> Reaction {
        let is_new = vbcm.payload_type == output.format().payload_type
            && self.vbcm.is_new(vbcm.number, Some, rtt, now);
        if !is_new || vbcm.messages().next().is_none() {
            Reaction::Ignored
        } else if vbcm.messages().any(|message| message == H271::Reset) {
            output
                .settled_at()
                .map_or(Reaction::Ignored, |stream| Reaction::KeyFrame(stream, Cause::Start))
        } else {
            // H.271 names pictures only for the H.26x codecs, so this says no more than a PLI.
            self.on_pli(output, now)
        }
    }

    pub(super) fn on_lrr(
        &mut self,
        lrr: &Lrr,
        output: &mut Output,
        sources: &Sources,
        rtt: Rtt,
        now: Instant,
    ) -> Reaction {
        let valid = output.settled_at().and_then(|key| {
            let (_, encoding, stream) = sources.find(key)?;
            let top = LayerIndex { temporal: encoding.top_layer(), layer: stream.top_spatial() };
            let request = LayerRequest::read(lrr, stream.format().codec, top)?;
            (lrr.payload_type == output.format().payload_type).then_some((key, request))
        });
        let Some((stream, request)) = valid.filter(|_| self.lrr.is_new(lrr.number, Some, rtt, now))
        else {
            return Reaction::Ignored;
        };
        self.wanted_layer = request.target;
        let Some((layers, route)) = request.layers.zip(output.route_mut()) else {
            return Reaction::KeyFrame(stream, Cause::AllLayers(request.target));
        };
        route.request_layers(layers);
        Reaction::NeedsChanged(stream.source())
    }

    /// Returns whether the index changed.
    pub(super) fn on_tstr(
        &mut self,
        asker: Ssrc,
        request: TradeOff,
        notify: bool,
        now: Instant,
    ) -> bool {
        let changed = self.trade_off.on_tstr(asker, request, notify, now);
        if changed {
            // The newer word on frame rate replaces what an LRR said of it.
            self.wanted_layer = 0;
        }
        changed
    }

    /// Owes another TSTN if the last no longer holds for `source`. Returns whether it does.
    pub(crate) fn correct_trade_off(&mut self, source: &Source, now: Instant) -> bool {
        self.trade_off.correct(source.encoder_trade_off(), now)
    }

    pub(crate) fn notification_due(&self) -> Option<Instant> {
        self.limit.due().into_iter().chain(self.trade_off.due()).min()
    }

    /// The TMMBN and the TSTN that are owed, in a slot where `source` is seated.
    pub(crate) fn poll_notifications(
        &mut self,
        source: Option<&Source>,
        now: Instant,
    ) -> impl Iterator<Item = Feedback> + use<> {
        let tstn = self.trade_off.notification(source.and_then(Source::encoder_trade_off), now);
        self.limit.notification().map(Feedback::Tmmbn).into_iter().chain(tstn.map(Feedback::Tstn))
    }
}

/// A key frame costs every receiver of the encoding, so loss above the base layer waits for a sync frame.
fn mend(harm: Harm, output: &mut Output) -> Reaction {
    match (output.settled_at(), harm, output.route_mut()) {
        (Some(stream), Some(0), _) => Reaction::KeyFrame(stream, Cause::Loss),
        (Some(stream), Some(layer), Some(route)) => {
            route.note_damage(LayerSet::ALL - LayerSet::through(layer - 1));
            Reaction::AwaitsSyncFrame(stream.source())
        }
        _ => Reaction::Ignored,
    }
}
