//! What a source's sender is asked, in whatever feedback it negotiated: TMMBR or REMB, and TSTR.

use std::time::{Duration, Instant};

use trestle_feedback::{Rtt, SenderLimit, SenderTradeOff, UNLIMITED};
use trestle_stream::{PacketInfo, Stream};
use trestle_wire::payload::Kind;
use trestle_wire::rtcp::{Feedback, ReportBlock, TmmbEntry, TradeOff};
use trestle_wire::{Net, Ssrc};

use super::Source;
use super::encoding::{CommandNumbers, Encoding};
use crate::demand::Demand;
use crate::settings::Settings;
use crate::timers::earliest;

/// A REMB covers a whole session, so it leaves the video that has no limit this much room to grow.
const REMB_HEADROOM: f64 = 1.5;

/// What outlives a source that ends with a hold or with port 0.
#[derive(Debug, Default)]
pub(crate) struct SourceMemory {
    muted: bool,
    commands: Vec<CommandNumbers>,
    /// The sender still keeps to this, and has to be told when it ends.
    limit: SenderLimit,
    trade_off: SenderTradeOff,
}

impl SourceMemory {
    pub(crate) fn set_muted(&mut self, muted: bool) {
        self.muted = muted;
    }
}

impl Source {
    pub(crate) fn take_memory(&mut self) -> SourceMemory {
        SourceMemory {
            muted: self.muted,
            commands: self.encodings.iter().map(Encoding::command_numbers).collect(),
            limit: std::mem::take(&mut self.limit),
            trade_off: std::mem::take(&mut self.trade_off),
        }
    }

    pub(crate) fn recall(&mut self, memory: SourceMemory) {
        (self.muted, self.limit, self.trade_off) = (memory.muted, memory.limit, memory.trade_off);
        for (encoding, numbers) in self.encodings.iter_mut().zip(memory.commands) {
            encoding.continue_from(numbers);
        }
    }

    /// Repeats at once what its sender has not answered.
    pub(crate) fn retry_now(&mut self, now: Instant) {
        self.encodings.iter_mut().for_each(|encoding| encoding.retry_now(now));
        self.limit.retry_now(now);
    }

    /// An encoder that has changed size may have forgotten its limit, and one that `restarted` everything.
    pub(crate) fn repeat_requests(&mut self, restarted: bool, now: Instant) {
        self.limit.repeat(now);
        if restarted {
            self.trade_off.repeat(now);
        }
    }

    /// Whether its sender has said what it makes of the last TSTR.
    pub(crate) fn has_confirmed_trade_off(&self) -> bool {
        self.trade_off.in_force().is_some() && !self.trade_off.is_pending()
    }

    /// The TSTR to its sender, if the trade-off is that encoder's to make. With simulcast it is the bridge's.
    pub(crate) fn encoder_trade_off(&self) -> Option<&SenderTradeOff> {
        let takes_tstr = self.format().feedback.tstr && self.encodings.len() == 1;
        (takes_tstr || self.is_fallback()).then_some(&self.trade_off)
    }

    /// Takes a TMMBN for the bridge's SSRC `own`. Returns whether it changed anything.
    pub(crate) fn on_tmmbn(&mut self, entries: &[TmmbEntry], own: Ssrc, now: Instant) -> bool {
        self.limit.on_tmmbn(entries, own, now)
    }

    /// Returns whether it answers the last TSTR.
    pub(crate) fn on_tstn(&mut self, notification: TradeOff) -> bool {
        self.changed = true;
        self.trade_off.on_tstn(notification)
    }

    /// A viewer has acknowledged the picture of this packet by RPSI.
    pub(crate) fn propose_reference(&mut self, index: usize, packet: &PacketInfo, now: Instant) {
        self.encodings[index].propose_reference(packet, now);
        self.changed = true;
    }

    /// Takes the limits and trade-offs of its viewers, one demand for each shard. `rtt` is its own leg's.
    pub(crate) fn merge<'a>(
        &mut self,
        demands: impl Iterator<Item = &'a Demand> + Clone,
        rtt: Duration,
        settings: &Settings,
        now: Instant,
    ) {
        let tuples = demands.clone().flat_map(|demand| &demand.limits).map(|(_, tuple)| *tuple);
        let longest_rtt = demands.clone().map(|demand| demand.longest_rtt).fold(rtt, Duration::max);
        self.limit.update(self.limit_for(tuples, settings, now), longest_rtt, now);
        let before = self.trade_off.indices();
        self.trade_off
            .update(demands.flat_map(|demand| &demand.trade_offs).copied().collect(), now);
        self.changed |= self.trade_off.indices() != before;
    }

    /// The stream that requests about the whole source are addressed to.
    fn addressee(&self) -> Option<Ssrc> {
        self.streams().next().map(Stream::ssrc)
    }

    pub(crate) fn feedback_due(&self) -> Option<Instant> {
        self.addressee()?;
        let feedback = self.format().feedback;
        earliest([
            self.encodings.iter().filter_map(Encoding::feedback_due).min(),
            self.limit.due().filter(|_| feedback.tmmbr || feedback.remb),
            self.trade_off.due().filter(|_| feedback.tstr),
        ])
    }

    /// Appends the feedback that is due, but for REMB. Its encodings take turns at key frame requests.
    pub(crate) fn poll_feedback(&mut self, rtt: Rtt, now: Instant, out: &mut Vec<Feedback>) {
        let waiting = (self.encodings.iter().enumerate())
            .filter_map(|(index, encoding)| Some((encoding.key_frame_waiting_since(now)?, index)));
        let turn = waiting.min().map(|(_, index)| index);
        for (index, encoding) in self.encodings.iter_mut().enumerate() {
            encoding.poll_feedback(turn == Some(index), rtt, self.terms.webrtc, now, out);
        }
        if turn.is_some() {
            self.encodings.iter_mut().for_each(|encoding| encoding.leave_simulcast_gap(now));
        }
        let Some(ssrc) = self.addressee() else { return };
        let (feedback, overhead) = (self.format().feedback, self.overhead());
        if feedback.tmmbr {
            out.extend(self.limit.poll_tmmbr(ssrc, overhead, rtt, now).map(Feedback::Tmmbr));
        }
        if feedback.tstr {
            out.extend(self.trade_off.poll(ssrc, rtt, now).map(Feedback::Tstr));
        }
    }

    /// Whether its session is to be sent a REMB now, in a packet that is `reporting` or not.
    pub(crate) fn poll_remb(&mut self, reporting: bool, rtt: Rtt, now: Instant) -> bool {
        let feedback = self.format().feedback;
        let by_remb = feedback.remb && !feedback.tmmbr && self.addressee().is_some();
        by_remb && self.limit.poll_remb(reporting, rtt, now)
    }

    fn remb_share(&self) -> Net {
        let headroom = if self.kind() == Kind::Video { REMB_HEADROOM } else { 1.0 };
        let whole = self.ladder.whole();
        // Browsers that estimate by transport-wide feedback count their headers in, against the draft.
        let overhead = if self.format().feedback.transport_cc { 0 } else { self.overhead() };
        let limit = self.limit.limit().unwrap_or(whole.gross(self.overhead()).scaled(headroom));
        // At a packet rate that the limit is about to end, the headers alone may seem to fill it.
        limit.net(whole.packet_rate, overhead).max(limit.scaled(0.5).net(0.0, 0))
    }

    pub(crate) fn report_blocks(&mut self, blocks: &mut Vec<ReportBlock>, now: Instant) {
        for mut block in self.encodings.iter_mut().filter_map(Encoding::report_block) {
            self.clock.echo_in(&mut block, now);
            blocks.push(block);
        }
    }
}

/// One limit for all the sources of an RTP session.
pub(crate) fn remb<'a>(sources: impl Iterator<Item = &'a Source> + Clone) -> Feedback {
    let bitrate = match sources.clone().any(|source| source.limit.limit().is_some()) {
        true => sources.clone().map(Source::remb_share).sum::<Net>().bitrate(),
        false => UNLIMITED.bitrate(),
    };
    Feedback::Remb { bitrate, ssrcs: sources.flat_map(Source::streams).map(Stream::ssrc).collect() }
}
