//! A fallback: a browser's camera or screen once more, in another codec, sent only while it is watched.
//!
//! It is a [`Source`] of its own, under the id of its *main* source, so that it has its own bounding set,
//! trade-off and mirrors. Seating and mutes know only the main source. Browsers take neither TMMBR nor
//! TSTR, so what its viewers need goes to the page as an [`EncoderTarget`].

use std::time::{Duration, Instant};

use trestle_feedback::{SenderLimit, SenderTradeOff, Tuple};
use trestle_wire::{Gross, Net};

use super::Source;
use crate::demand::{Decoders, Demand};
use crate::events::EncoderTarget;
use crate::keys::SourceKey;
use crate::settings::Settings;

/// The floor often goes back to the last speaker, whose encoder then need not start again.
const LINGER: Duration = Duration::from_secs(3);

/// A page starts an encoder in a few hundred milliseconds.
const START_TIME: Duration = Duration::from_secs(2);

/// A viewer that waits says so once a second.
const WAIT_GAP: Duration = Duration::from_millis(1900);

/// An encoder hovers around its rate, and a cut of under a tenth is not passed on.
const BITRATE_MARGIN: f64 = 0.85;

/// Where a source stands among the parts of one camera or screen.
pub(super) enum Part {
    Main { fallbacks: Vec<SourceKey> },
    Fallback(Box<Fallback>),
}

#[derive(Default)]
pub(super) struct Fallback {
    /// `None` while a mirror has yet to hear of it.
    main: Option<SourceKey>,
    /// Its m-line, on its owner's shard.
    line: usize,
    last_watched: Option<Instant>,
    /// Since and until when viewers have waited for it to start.
    awaited: Option<(Instant, Instant)>,
    /// Of payload.
    bitrate: SenderLimit,
    /// What its sender was last told, unless that was to stop.
    target: Option<EncoderTarget>,
}

impl Fallback {
    pub(super) fn note_started(&mut self) {
        self.awaited = None;
    }

    fn has_failed(&self) -> bool {
        self.awaited.is_some_and(|(since, until)| until >= since + START_TIME)
    }
}

/// The payload rate within a tuple, for full packets and one short one in each frame.
fn payload_rate(tuple: Tuple) -> Net {
    let packet_rate = 30.0 + tuple.bitrate.0 as f64 / 8000.0;
    Gross::of(tuple.bitrate)
        .net(packet_rate, tuple.overhead)
        .max(Net::of(tuple.bitrate).scaled(0.5))
}

impl Source {
    /// Makes a new source the fallback of the one that has its id.
    pub(crate) fn into_fallback(self, line: usize) -> Self {
        Self { part: Part::Fallback(Fallback { line, ..<_>::default() }.into()), ..self }
    }

    #[inline]
    pub(crate) fn is_fallback(&self) -> bool {
        matches!(self.part, Part::Fallback(_))
    }

    #[inline]
    pub(crate) fn fallbacks(&self) -> &[SourceKey] {
        if let Part::Main { fallbacks } = &self.part { fallbacks } else { &[] }
    }

    /// The source that it is a fallback of.
    pub(super) fn main(&self) -> Option<SourceKey> {
        if let Part::Fallback(fallback) = &self.part { fallback.main } else { None }
    }

    /// Whether one of the two is a fallback of the other.
    pub(super) fn goes_with(&self, other: &Self) -> bool {
        self.is_fallback() != other.is_fallback()
            && self.sender == other.sender
            && self.id == other.id
    }

    pub(super) fn link(&mut self, other: SourceKey) {
        match &mut self.part {
            Part::Main { fallbacks } => fallbacks.push(other),
            Part::Fallback(fallback) => fallback.main = Some(other),
        }
    }

    pub(super) fn unlink(&mut self, other: SourceKey) {
        match &mut self.part {
            Part::Main { fallbacks } => fallbacks.retain(|own| *own != other),
            Part::Fallback(fallback) => fallback.main = None,
        }
    }

    pub(super) fn note_waiting(&mut self, now: Instant) {
        if let Part::Fallback(fallback) = &mut self.part {
            let ongoing = fallback
                .awaited
                .filter(|(_, until)| fallback.has_failed() || now < *until + WAIT_GAP);
            fallback.awaited = Some((ongoing.map_or(now, |(since, _)| since), now));
        }
    }

    /// Whether it is a fallback that has been waited for in vain, and has not started since.
    pub(crate) fn has_failed(&self) -> bool {
        matches!(&self.part, Part::Fallback(fallback) if fallback.has_failed())
    }

    /// What the sender of a fallback is encoding.
    pub(crate) fn target(&self) -> Option<&EncoderTarget> {
        if let Part::Fallback(fallback) = &self.part { fallback.target.as_ref() } else { None }
    }

    /// Has the sender of a fallback stop. Returns what to tell it, if it has not been.
    pub(crate) fn stop_fallback(&mut self) -> Option<EncoderTarget> {
        let Part::Fallback(fallback) = &mut self.part else { return None };
        let EncoderTarget { source, index, mid, codec, .. } = fallback.target.take()?;
        (fallback.bitrate, self.trade_off, self.changed) = (<_>::default(), <_>::default(), true);
        Some(EncoderTarget { source, index, mid, codec, ..<_>::default() })
    }

    /// For a fallback, what [`Self::merge`] is for other sources. Returns what to tell its sender, if
    /// that has changed.
    pub(crate) fn retarget<'a>(
        &mut self,
        demands: impl Iterator<Item = &'a Demand> + Clone,
        settings: &Settings,
        now: Instant,
    ) -> Option<EncoderTarget> {
        let decoders = demands.clone().map(|demand| demand.decoders).reduce(Decoders::and)?;
        let Some(limits) = decoders.limits().filter(|_| !self.muted) else {
            return self.wind_down(now);
        };
        self.merge_trade_offs(demands.clone(), now);
        let tuples = demands.flat_map(|demand| &demand.limits).map(|(_, tuple)| *tuple);
        let rates = tuples.filter(|tuple| self.would_meet(*tuple, settings)).map(payload_rate);
        let least = rates.chain(limits.kilobits.map(|rate| Net::kbps(rate.into()))).min();
        let codec = self.format().codec.name().to_owned();
        let Part::Fallback(fallback) = &mut self.part else { return None };
        fallback.last_watched = Some(now);
        fallback.bitrate.update(least.map(Net::safe_gross), Duration::ZERO, now);
        let target = EncoderTarget {
            source: self.id.clone(),
            index: fallback.line,
            mid: self.terms.mid.clone(),
            codec,
            active: true,
            max_bitrate: fallback.bitrate.limit().map(|rate| rate.scaled(BITRATE_MARGIN).0),
            max_frame_size: limits.macroblocks,
            max_macroblock_rate: limits.macroblock_rate,
            max_frame_rate: limits.frame_rate,
            trade_off: self.trade_off.in_force(),
        };
        (fallback.target.replace(target.clone()).as_ref() != Some(&target)).then_some(target)
    }

    fn merge_trade_offs<'a>(&mut self, demands: impl Iterator<Item = &'a Demand>, now: Instant) {
        let before = self.trade_off.indices();
        let indices = Vec::from_iter(demands.flat_map(|demand| &demand.trade_offs).copied());
        if indices.is_empty() {
            self.trade_off = SenderTradeOff::default();
        }
        self.trade_off.update(indices, now);
        self.trade_off.confirm();
        self.changed |= self.trade_off.indices() != before;
    }

    /// Nobody watches. The stream that has stopped for that is ended, so that no later viewer is judged
    /// by its size or rate.
    fn wind_down(&mut self, now: Instant) -> Option<EncoderTarget> {
        let Part::Fallback(fallback) = &self.part else { return None };
        if !self.muted && fallback.last_watched.is_some_and(|at| now < at + LINGER) {
            return None;
        }
        if fallback.target.is_none() && !self.is_live() {
            for encoding in &mut self.encodings {
                self.changed |= encoding.end();
            }
            self.measure(now);
        }
        self.stop_fallback()
    }
}
