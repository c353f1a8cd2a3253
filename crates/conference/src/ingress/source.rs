//! A source: the audio or video that a leg sends on one m-line.

use std::sync::Arc;
use std::time::{Duration, Instant};

use trestle_wire::payload::{Codec, Normalizer, Profile, Tools, Unit};
use trestle_wire::rtcp::SenderInfo;
use trestle_wire::{NtpTime, Ssrc, rtp};

use super::clock::SenderClock;
use super::encoding::Encoding;
use super::stream::Stream;
use crate::audio::Activity;
use crate::conference::{LegKey, SlotKey, SourceKey, Sources};
use crate::feedback::tmmbr::RateRequest;
use crate::feedback::tstr::TradeOffRequest;
use crate::host::DropReason;
use crate::rate::Ladder;
use crate::shard::{Address, Crossing, Follower, Mirror};
use crate::terms::{FormatTerms, LineTerms};
use crate::timers::Alarm;

/// Leaves half a second of the two in which viewers are to be given another picture.
const LEAST_SILENCE: Duration = Duration::from_millis(1200);

/// Slides are still for most of the time, whatever they did a moment ago.
const SLIDES_SILENCE: Duration = Duration::from_secs(12);

/// A report that puts a packet's capture further than this many seconds from its arrival is wrong,
/// or from before its stream restarted.
const MAX_CAPTURE_LAG: f64 = 5.0;

/// Names one stream of one encoding of one source.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) source: SourceKey,
    pub(crate) encoding: usize,
    pub(crate) epoch: u32,
}

impl Place {
    /// `None` once the source has left or the stream has ended.
    #[inline]
    pub(crate) fn find(self, sources: &Sources) -> Option<(&Source, &Encoding, &Stream)> {
        let source = sources.get(self.source)?;
        let encoding = source.encodings.get(self.encoding)?;
        let stream = encoding.stream.as_ref().filter(|stream| stream.epoch == self.epoch)?;
        Some((source, encoding, stream))
    }

    pub(crate) fn is_in(self, (source, encoding): (SourceKey, usize)) -> bool {
        self.source == source && self.encoding == encoding
    }
}

pub(crate) struct Source {
    pub(crate) id: String,
    /// For a mirror, a key that names nothing.
    pub(crate) leg: LegKey,
    /// If its leg is on another shard.
    pub(crate) mirror: Option<Mirror>,
    /// If not, the shards that mirror it, and whether they know all that there is to know.
    pub(crate) followers: Vec<Follower>,
    pub(crate) crossings: Vec<Crossing>,
    pub(crate) described: bool,
    pub(crate) terms: Arc<LineTerms>,
    pub(crate) encodings: Vec<Encoding>,
    /// What names this source in the CSRC list: its SSRC, unless another source has that one.
    pub(crate) csrc: Option<Ssrc>,
    /// Since when media has been coming in, if it is.
    pub(crate) live_since: Option<Instant>,
    pub(crate) muted: bool,
    pub(crate) activity: Activity,
    /// When its leg last became the dominant speaker.
    pub(crate) took_floor: Option<Instant>,
    /// The slots that it is seated in, and some that it lately was.
    pub(crate) viewers: Vec<SlotKey>,
    pub(crate) ladder: Ladder,
    pub(crate) clock: SenderClock,
    pub(crate) rate_request: RateRequest,
    pub(crate) trade_off: TradeOffRequest,
    pub(crate) alarm: Alarm,
    pub(crate) reviewed: Option<Instant>,
}

impl Source {
    pub(crate) fn new(id: String, leg: LegKey, terms: Arc<LineTerms>, now: Instant) -> Self {
        Self {
            id,
            leg,
            encodings: terms.encodings.iter().map(|terms| Encoding::new(terms, now)).collect(),
            terms,
            muted: false,
            activity: Activity::default(),
            took_floor: None,
            csrc: None,
            live_since: None,
            mirror: None,
            followers: Vec::new(),
            crossings: Vec::new(),
            described: true,
            viewers: Vec::new(),
            ladder: Ladder::default(),
            clock: SenderClock::default(),
            rate_request: RateRequest::default(),
            trade_off: TradeOffRequest::default(),
            alarm: Alarm::default(),
            reviewed: None,
        }
    }

    pub(crate) fn is_live(&self) -> bool {
        self.live_since.is_some()
    }

    /// Names its leg, on whatever shard that is.
    pub(crate) fn sender(&self) -> (Option<Address>, LegKey) {
        self.mirror.as_ref().map_or((None, self.leg), |mirror| (Some(mirror.owner), mirror.leg))
    }

    /// Whether new terms still speak of the same encodings.
    pub(crate) fn goes_on_under(&self, terms: &LineTerms) -> bool {
        terms.encodings.iter().map(|new| &new.rid).eq(self
            .terms
            .encodings
            .iter()
            .map(|old| &old.rid))
    }

    /// Takes such terms. A stream goes on if its codec is still among them.
    pub(crate) fn renew(&mut self, terms: Arc<LineTerms>, now: Instant) {
        self.ask_afresh(now);
        for (encoding, declared) in self.encodings.iter_mut().zip(&terms.encodings) {
            encoding.ssrc = declared.ssrc.or(encoding.ssrc);
            encoding.resend_ssrc = declared.resend_ssrc.or(encoding.resend_ssrc);
            encoding.expect_restart(now);
            if terms.contexts != self.terms.contexts {
                encoding.forget_context();
            }
            let Some(stream) = &mut encoding.stream else { continue };
            match terms.successor(&stream.format) {
                Some(format) => stream.format = *format,
                None => encoding.end_stream(),
            }
        }
        self.terms = terms;
    }

    /// Repeats at once what its sender has not answered.
    pub(crate) fn ask_afresh(&mut self, now: Instant) {
        self.encodings.iter_mut().for_each(|encoding| encoding.key_frames.ask_afresh(now));
        self.rate_request.ask_afresh(now);
    }

    /// The longest of the audio packets that it sends.
    pub(crate) fn packet_time(&self) -> Duration {
        self.streams().map(|stream| stream.packet_time).max().unwrap_or_default()
    }

    /// Reads a packet that comes `at`, and puts its timestamp right. If its payload has to be put right
    /// too, that is then in `repacked`.
    #[inline]
    pub(super) fn read<'a>(
        &mut self,
        encoding: usize,
        packet: &mut rtp::Packet<'a>,
        repacked: &'a mut Vec<u8>,
        at: Instant,
    ) -> Result<(FormatTerms, Unit), DropReason> {
        let is_stray = self.encodings[encoding].is_stray(&packet.header);
        let Encoding { normalizer, timeline, context, stream, .. } = &mut self.encodings[encoding];
        let normalizer = if is_stray { &mut Normalizer::default() } else { normalizer };
        if packet.payload.is_empty() {
            return Err(DropReason::Padding);
        }
        let format = self.terms.by_payload_type(packet.header.payload_type);
        let (format, header) = (*format.ok_or(DropReason::NotNegotiated)?, &mut packet.header);
        if let Some(payload) = normalizer.repack(format.codec, header, packet.payload) {
            *repacked = payload;
            packet.payload = Some(&repacked[..])
                .filter(|payload| !payload.is_empty())
                .ok_or(DropReason::Padding)?;
        }
        let unit = context.inspect(format.codec, packet.payload, header.marker);
        let mut unit = unit.map_err(|_| DropReason::Malformed)?;
        normalizer.verify(format.codec, header, packet.payload, &mut unit);
        header.timestamp = timeline.place(header, format.codec, stream.as_ref(), at);
        Ok((format, unit))
    }

    /// Takes a sender report, whose timestamp is evened as those of its stream are.
    pub(crate) fn take_report(&mut self, ssrc: Ssrc, info: SenderInfo, now: Instant) {
        let own = self.encodings.iter().find(|encoding| encoding.ssrc == Some(ssrc));
        let timestamp = own.unwrap_or(&self.encodings[0]).timeline.shifted(info.timestamp);
        self.clock.report(ssrc, SenderInfo { timestamp, ..info }, now);
    }

    /// Measures again what there is to forward. Returns whether its shape changed.
    pub(super) fn measure(&mut self, now: Instant) -> bool {
        self.ladder.rebuild(if self.muted { &[] } else { &self.encodings }, now)
    }

    pub(crate) fn sends_under(&self, ssrc: Ssrc) -> bool {
        self.encodings.iter().any(|encoding| encoding.ssrc == Some(ssrc))
            || self.streams().any(|stream| stream.ssrc == ssrc)
    }

    pub(crate) fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.encodings.iter().filter_map(|encoding| encoding.stream.as_ref())
    }

    /// The places of its present streams. `key` is its own.
    pub(crate) fn places(&self, key: SourceKey) -> impl Iterator<Item = Place> {
        self.encodings.iter().enumerate().filter_map(move |(index, encoding)| {
            Some(Place { source: key, encoding: index, epoch: encoding.stream.as_ref()?.epoch })
        })
    }

    /// The format that it sends, or until it does the one that it is most likely to.
    pub(crate) fn format(&self) -> &FormatTerms {
        self.streams().next().map_or(&self.terms.formats[0], |stream| &stream.format)
    }

    /// What a receiver must take for one of its formats. The stream itself says which tools it uses,
    /// and whether it fragments.
    fn demands_of(&self, format: &FormatTerms) -> (Codec, Profile) {
        let sending = self.encodings.iter().find(|encoding| encoding.stream.is_some());
        let tools = sending.map_or(Tools::default(), |encoding| encoding.context.tools);
        let fragments =
            format.profile.fragments || self.streams().any(|stream| stream.needs_mode_1);
        (format.codec, Profile { tools, fragments })
    }

    pub(crate) fn sent(&self) -> (Codec, Profile) {
        self.demands_of(self.format())
    }

    /// What it sends, or until it does all that it may.
    pub(crate) fn may_send(&self) -> impl Iterator<Item = (Codec, Profile)> {
        let sending = self.streams().next().map(|stream| std::slice::from_ref(&stream.format));
        sending.unwrap_or(&self.terms.formats).iter().map(|format| self.demands_of(format))
    }

    /// The bytes of each of its packets that are not payload, down to IP.
    pub(crate) fn overhead(&self) -> u16 {
        self.encodings.iter().map(|encoding| encoding.overhead.round() as u16).max().unwrap_or(0)
    }

    pub(super) fn is_silent(&self, now: Instant) -> bool {
        let least = if self.terms.slides { SLIDES_SILENCE } else { LEAST_SILENCE };
        self.encodings.iter().all(|encoding| {
            encoding.last_media().is_none_or(|last| now >= last + encoding.patience().max(least))
        })
    }

    /// When `timestamp` of `stream` was captured, by its sender reports and the bridge's clock.
    pub(crate) fn captured(&self, stream: &Stream, timestamp: u32) -> Option<NtpTime> {
        self.clock.captured(stream.ssrc, timestamp, stream.format.codec.clock_rate())
    }

    /// The timestamp that `stream`'s capture clock shows at `time`, which is `now`.
    /// Without a usable sender report, arrival stands in for capture.
    pub(crate) fn timestamp_at(&self, stream: &Stream, time: NtpTime, now: Instant) -> u32 {
        let (mark, arrived) = stream.newest;
        let since_arrival = now.saturating_duration_since(arrived).as_secs_f64();
        let since_capture = self.captured(stream, mark.timestamp).map(|at| time.seconds_since(at));
        let plausible = |seconds: &f64| (seconds - since_arrival).abs() < MAX_CAPTURE_LAG;
        let seconds = since_capture.filter(plausible).unwrap_or(since_arrival);
        let ticks = (seconds * f64::from(stream.format.codec.clock_rate())) as i64;
        mark.timestamp.wrapping_add(ticks as u32)
    }
}
