//! Makes the answer to a plain sender ask only for video that the other legs can take.
//!
//! Such a sender has one encoder and may take no TMMBR, so its answer is the one chance to steer it.

use std::cmp::Reverse;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trestle_wire::payload::{Codec, DecoderLimits, Kind};
use trestle_wire::sdp::{Format, Media};
use trestle_wire::{Bitrate, Gross};

use super::capabilities::RTP_HEADER;
use super::{Agreement, Receivers};
use crate::ceiling::Ceiling;
use crate::labels;
use crate::settings::Settings;
use crate::terms::LineTerms;

/// An encoder hovers around its rate, and a slot whose source is over its limit pauses.
const BITRATE_MARGIN: f64 = 0.9;

/// As many as video of this rate has, for the headers between `b=AS` and `b=TIAS`.
fn packet_rate(rate: Gross) -> f64 {
    30.0 + rate.0 as f64 / 8000.0
}

labels! {
    /// How an earlier answer no longer suits the conference. The later is the more pressing.
    #[derive(PartialOrd, Ord)]
    #[non_exhaustive]
    Misfit {
        /// The legs that it was lowered for have gone.
        TooLittle = "too_little",
        /// Some leg cannot take the size or the rate that it asks for.
        TooMuch = "too_much",
        /// More legs could see the sender in another codec that it offered.
        Codec = "codec",
    }
}

/// What one codec of an m-line is asked for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct CodecAsk {
    name: String,
    limits: DecoderLimits,
    /// How many of the other legs take it.
    takers: usize,
}

/// What the answer asks a plain sender for on one video m-line.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ask {
    /// The index of the m-line.
    line: usize,
    /// Best first, and never empty.
    codecs: Vec<CodecAsk>,
    /// With headers down to IP.
    bitrate: Option<u64>,
}

impl Ask {
    fn new(index: usize, line: &LineTerms, others: &Receivers, settings: &Settings) -> Self {
        let mut codecs = Vec::from_iter(line.formats.iter().map(|format| format.codec));
        codecs.dedup();
        let takers = |codec: Codec| {
            let all = others.intakes(line.slides);
            all.filter_map(move |(intake, count)| Some((intake, intake.decoder(codec)?, count)))
        };
        let count = |codec| takers(codec).map(|(.., count)| count).sum::<usize>();
        codecs.sort_by_key(|codec| Reverse(count(*codec)));

        // Those under the floor would spoil the picture for all, and go without instead.
        let served = |codec| {
            takers(codec).filter(|(_, decoder, _)| decoder.room()[0] >= settings.frame_size_floor())
        };
        let ask = |codec: &Codec| {
            let stated = line.roomiest(*codec).and(settings.sender_limits.decoder());
            let mut limits = served(*codec).fold(stated, |all, (_, one, _)| all.and(one));
            limits.kilobits = None;
            CodecAsk { name: codec.name().into(), limits, takers: count(*codec) }
        };

        // TMMBR and REMB follow the receivers as they come and go, which a `b=` line cannot.
        let format = line.formats.iter().find(|format| format.codec == codecs[0]);
        let adapts = format.is_some_and(|it| it.feedback.tmmbr || it.feedback.remb);
        let rates = served(codecs[0]).filter_map(|(intake, ..)| intake.bitrate(codecs[0]));
        let floor = Gross::of(settings.floor());
        let rates = rates.filter(|rate| !adapts && *rate >= floor);
        let least = rates.map(|rate| rate.scaled(BITRATE_MARGIN).max(floor)).min();
        // An encoder keeps to its own `b=` and level, so those of a like system ask nothing new.
        let own = Ceiling::offered(line.bandwidth).gross_for_video(line.overhead + RTP_HEADER);
        let level = line.roomiest(codecs[0]).kilobits.map(|rate| Gross::kbps(rate.into()));
        let least = least.filter(|rate| {
            own.is_some() || level.is_none_or(|level| *rate < level.scaled(BITRATE_MARGIN))
        });
        let bitrate = least.into_iter().chain(settings.sender_limits.bitrate.map(Gross::of)).min();
        Self {
            line: index,
            codecs: codecs.iter().map(ask).collect(),
            bitrate: bitrate.map(|it| it.0),
        }
    }

    /// For one that is made from an answer: its sender has seen only the `b=` lines of the `offered` ones.
    pub fn keep_bitrate_of(&mut self, offered: &[Self]) {
        self.bitrate = offered.iter().find(|ask| ask.line == self.line).and_then(|ask| ask.bitrate);
    }

    fn place_of(&self, name: &str) -> Option<usize> {
        self.codecs.iter().position(|codec| codec.name.eq_ignore_ascii_case(name))
    }

    fn write(&self, answer: &mut Media, line: &LineTerms) {
        let codec_of = |format: &Format| {
            let own = line.retransmitted_as(format.payload_type).unwrap_or(format.payload_type);
            self.place_of(line.by_payload_type(own)?.codec.name())
        };
        answer.formats.sort_by_key(|format| codec_of(format).unwrap_or(usize::MAX));
        // A codec that the leg may be sent has to stay in the answer (RFC 3264 section 6.1).
        let is_best = |place: usize| self.codecs[place].takers == self.codecs[0].takers;
        answer.formats.retain(|it| line.direction.receives() || codec_of(it).is_none_or(is_best));
        for format in &mut answer.formats {
            if let Some(place) = self.place_of(&format.name) {
                self.codecs[place].limits.impose_on(format);
            }
        }
        if let Some(rate) = self.bitrate.map(Gross::bps) {
            let payload = rate.net(packet_rate(rate), line.overhead + RTP_HEADER);
            answer.bandwidth.application = Some(Bitrate::kbps((rate.0 / 1000).max(1)));
            answer.bandwidth.payload = Some(Bitrate(payload.0.max(1000)));
        }
    }

    /// How it differs from what would be asked `now`.
    fn misfit(&self, now: &Self) -> Option<Misfit> {
        let asked = self.codecs.first()?;
        let due = &now.codecs[now.place_of(&asked.name)?];
        let bounds =
            |ask: &Self, DecoderLimits { macroblocks, macroblock_rate, frame_rate, .. }| {
                let limits = [macroblocks, macroblock_rate, frame_rate].map(|it| it.map(u64::from));
                limits.into_iter().chain([ask.bitrate]).map(|most| most.unwrap_or(u64::MAX))
            };
        let pairs = bounds(self, asked.limits).zip(bounds(now, due.limits));
        let differing = pairs.filter(|(asked, due)| asked != due);
        let misfits = differing
            .map(|(asked, due)| if asked > due { Misfit::TooMuch } else { Misfit::TooLittle });
        misfits.chain((due.takers < now.codecs[0].takers).then_some(Misfit::Codec)).max()
    }
}

impl Agreement {
    /// Whether it has an m-line for [`Self::asks`].
    pub fn can_be_steered(&self) -> bool {
        self.steered_lines().next().is_some()
    }

    /// Simulcast serves everyone as it is, and a browser has fallbacks.
    fn steered_lines(&self) -> impl Iterator<Item = (usize, &Arc<LineTerms>)> {
        self.terms.accepted().filter(|(_, line)| {
            line.kind == Kind::Video
                && line.direction.sends()
                && !line.webrtc
                && line.encodings.len() == 1
        })
    }

    /// What its sender should be asked for, beside these `others`.
    pub fn asks(&self, others: &Receivers, settings: &Settings) -> Vec<Ask> {
        self.steered_lines().map(|(index, line)| Ask::new(index, line, others, settings)).collect()
    }

    /// Writes `asks` into the answer. The terms go on accepting all that was offered, since some senders
    /// read no answer.
    pub fn ask_for(&mut self, asks: &[Ask]) {
        for ask in asks.iter().filter(|ask| !ask.codecs.is_empty()) {
            let Some(Some(line)) = self.terms.lines.get_mut(ask.line) else { continue };
            Arc::make_mut(line).formats.sort_by_key(|format| ask.place_of(format.codec.name()));
            ask.write(&mut self.answer.media[ask.line], line);
        }
    }

    /// Whether what it `asked` for no longer suits these `others`.
    pub fn misfit(&self, asked: &[Ask], others: &Receivers, settings: &Settings) -> Option<Misfit> {
        let misfit = |now: &Ask| asked.iter().find(|ask| ask.line == now.line)?.misfit(now);
        self.asks(others, settings).iter().filter_map(misfit).max()
    }
}
