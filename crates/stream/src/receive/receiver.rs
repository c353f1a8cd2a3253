//! Receives one encoding. It outlives its streams, since a sender may restart under a new SSRC.

use std::sync::Arc;
use std::time::{Duration, Instant};

use trestle_wire::Ssrc;
use trestle_wire::payload::{Codec, Context, FormatTerms, Kind, Normalizer, Role};
use trestle_wire::rtcp::ReportBlock;
use trestle_wire::rtp::{self, Header};

use super::arrival::{Arrival, Insertion, Media, Misfit, Origin, Received, Refusal, Stored};
use super::meter::{Meter, Reading};
use super::probation::Probation;
use super::stream::{Stream, Traits};
use super::timeline::Timeline;

/// A still screen may be sent as one frame in five seconds. A new stream is taken to be that slow
/// until it shows otherwise.
const LONGEST_FRAME_INTERVAL: Duration = Duration::from_secs(5);

/// A stream that skips a few frames has not ended.
const LEAST_TIMEOUT: Duration = Duration::from_millis(250);

/// For this long after an offer, a sender may still be sending what it is about to replace.
const RESTART_WINDOW: Duration = Duration::from_secs(5);

/// A sender that changes its SSRC after a collision says BYE for the old one, and goes on with the next frame.
const BYE_GRACE: Duration = Duration::from_millis(200);

/// What the parameter sets in a packet changed.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Learnt {
    /// The receiver's [`Context`] is not what it was.
    pub changed: bool,
    /// The profile or the picture size changed, and with them who can decode the stream.
    pub reshaped: bool,
}

/// Takes the packets of one encoding: [`Self::read`] parses each, and [`Self::accept`] stores it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Receiver {
    stream: Option<Stream>,
    epoch: u32,
    /// The parameter sets, and the codec that they are of. They outlive a stream, as a sender's do.
    context: Arc<Context>,
    context_codec: Option<Codec>,
    meter: Meter,
    overhead: f32,
    packets: u64,
    bytes: u64,
    /// The packets that its earlier streams lost.
    lost_before: u64,
    normalizer: Normalizer,
    timeline: Timeline,
    frame_interval: Duration,
    probation: Probation,
    /// When the last offer came, until the stream has clearly gone on after it.
    renewed: Option<Instant>,
    /// When the stream's SSRC said BYE.
    said_bye: Option<Instant>,
}

impl Receiver {
    /// One that has had no packet.
    pub fn new(now: Instant) -> Self {
        Self {
            stream: None,
            epoch: 0,
            context: Arc::default(),
            context_codec: None,
            meter: Meter::new(now),
            overhead: 0.0,
            packets: 0,
            bytes: 0,
            lost_before: 0,
            normalizer: Normalizer::default(),
            timeline: Timeline::default(),
            frame_interval: LONGEST_FRAME_INTERVAL,
            probation: Probation::default(),
            renewed: None,
            said_bye: None,
        }
    }

    /// The present stream, once there has been media.
    #[inline]
    pub fn stream(&self) -> Option<&Stream> {
        self.stream.as_ref()
    }

    /// The rates of its layers.
    pub fn meter(&self) -> &Meter {
        &self.meter
    }

    /// The parameter sets that the sender has given.
    pub fn context(&self) -> &Arc<Context> {
        &self.context
    }

    /// The running average of the bytes in a packet that are not payload (RFC 5104 section 4.2.1.2).
    pub fn overhead(&self) -> f32 {
        self.overhead
    }

    /// The media packets of all its streams.
    pub fn packets(&self) -> u64 {
        self.packets
    }

    /// Their payload bytes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The packets of all its streams that never came, or came only as RTX or from FEC.
    pub fn packets_lost(&self) -> u64 {
        self.lost_before + self.stream().map_or(0, Stream::packets_lost)
    }

    /// The memory that its packets take, in bytes. A backlog has a limit of its own, and is left out.
    pub fn memory(&self) -> usize {
        self.probation.memory() + self.stream().map_or(0, Stream::memory)
    }

    /// The longest recent time between two frames.
    pub fn frame_interval(&self) -> Duration {
        self.frame_interval
    }

    /// How long a silence must be to mean that the stream has stopped.
    pub fn timeout(&self) -> Duration {
        self.frame_interval.mul_f32(2.5).max(LEAST_TIMEOUT)
    }

    /// When the stream's newest packet came.
    pub fn last_media(&self) -> Option<Instant> {
        self.stream().map(Stream::last_arrival)
    }

    /// Whether it has a stream that has not said BYE.
    pub fn is_sending(&self) -> bool {
        self.stream.is_some() && self.said_bye.is_none()
    }

    /// Parses a packet of `format` that came `at`, and evens out its timestamp. A payload that breaks its
    /// format's rules is rewritten into `repacked`.
    #[inline]
    pub fn read<'a>(
        &mut self,
        mut packet: rtp::Packet<'a>,
        format: Option<&FormatTerms>,
        repacked: &'a mut Vec<u8>,
        at: Instant,
    ) -> Arrival<'a> {
        let media = self.read_payload(&mut packet, format, repacked, at);
        Arrival::new(packet.header, packet.payload, media, at)
    }

    #[inline]
    fn read_payload<'a>(
        &mut self,
        packet: &mut rtp::Packet<'a>,
        format: Option<&FormatTerms>,
        repacked: &'a mut Vec<u8>,
        at: Instant,
    ) -> Result<Media, Refusal> {
        let is_stray = self.is_stray(&packet.header);
        let normalizer = if is_stray { &mut Normalizer::default() } else { &mut self.normalizer };
        if packet.payload.is_empty() {
            return Err(Refusal::Padding);
        }
        let (format, header) = (*format.ok_or(Refusal::NotNegotiated)?, &mut packet.header);
        if let Some(payload) = normalizer.repack(format.codec, header, packet.payload) {
            *repacked = payload;
            packet.payload = Some(&repacked[..])
                .filter(|payload| !payload.is_empty())
                .ok_or(Refusal::Padding)?;
        }
        let unit = self.context.inspect(format.codec, packet.payload, header.marker);
        let mut unit = unit.map_err(|_| Refusal::Malformed)?;
        normalizer.verify(format.codec, header, packet.payload, &mut unit);
        header.timestamp = self.timeline.place(header, format.codec, self.stream.as_ref(), at);
        Ok(Media { format, unit })
    }

    /// Whether a packet is a copy, an old probe or a stranger's, and so tells nothing of the sender's habits.
    #[inline]
    fn is_stray(&self, header: &Header) -> bool {
        self.said_bye.is_none() && self.stream().is_some_and(|own| !own.has_room_for(header))
    }

    /// Stores a packet. If it is of another stream, its `datagram` is kept on probation.
    pub fn accept(&mut self, new: &Arrival<'_>, datagram: &[u8], now: Instant) -> Received {
        let before =
            self.stream().map(|old| (old.newest().timestamp, old.last_arrival(), old.shape()));
        let stream = self.stream.as_mut().filter(|_| new.origin != Origin::NewStream);
        let inserted = stream.map_or(Err(Misfit::Break), |stream| {
            match stream.is_interrupted_by(new, self.renewed.is_some()) {
                true => Err(Misfit::Break),
                false => stream.insert(new, now),
            }
        });
        let (starts_stream, said_bye) = (inserted.is_err(), self.said_bye.is_some());
        let insertion = match (inserted, new.media) {
            (Ok(insertion), _) => insertion,
            (Err(Misfit::Duplicate), _) => return Received::Refused(Refusal::Duplicate),
            (Err(_), Err(reason)) => return Received::Refused(reason),
            // Senders probe with copies of old packets, which must not pass for a new stream.
            (Err(_), Ok(_)) if new.origin == Origin::Repair => {
                return Received::Refused(Refusal::Foreign);
            }
            (Err(Misfit::Foreign), Ok(_)) if new.origin == Origin::Validated => {
                return Received::Refused(Refusal::Foreign);
            }
            (Err(Misfit::Foreign), Ok(_)) if !said_bye => {
                return self.put_on_probation(new, datagram);
            }
            (Err(_), Ok(media)) => match self.start_stream(new, media).insert(new, now) {
                Ok(insertion) => insertion,
                Err(_) => return Received::Refused(Refusal::Malformed),
            },
        };
        let follows_bye = starts_stream && said_bye;
        let mut stored =
            Stored { insertion, unit: None, starts_stream, follows_bye, reshaped: false };
        let (Ok(Media { unit, .. }), Some(stream)) = (new.media, &self.stream) else {
            return Received::Stored(stored);
        };
        let unit = stream.completed(new.header, unit);
        stored.unit = Some(unit);
        stored.reshaped =
            starts_stream || before.is_some_and(|(.., shape)| shape != stream.shape());
        if let (Insertion::Newest { .. }, Some((timestamp, at, _))) = (insertion, before) {
            self.probation.clear();
            self.said_bye = None;
            self.renewed.take_if(|at| new.at >= *at + RESTART_WINDOW);
            if timestamp != new.header.timestamp {
                let gap = new.at.saturating_duration_since(at).min(LONGEST_FRAME_INTERVAL);
                self.frame_interval = gap.max(self.frame_interval * 4 / 5);
            }
        }
        self.meter.count(&unit, new);
        self.overhead += (f32::from(new.overhead) - self.overhead) / 16.0;
        self.packets += 1;
        self.bytes += new.size as u64;
        Received::Stored(stored)
    }

    #[cold]
    fn start_stream(&mut self, first: &Arrival<'_>, media: Media) -> &mut Stream {
        if self.said_bye.is_some() {
            self.end_stream();
        }
        if self.stream.is_none() {
            (self.meter, self.frame_interval) = (Meter::new(first.at), LONGEST_FRAME_INTERVAL);
            self.overhead = first.overhead.into();
        }
        self.lost_before = self.packets_lost();
        self.epoch = self.epoch.wrapping_add(1);
        let mut stream = Stream::new(self.epoch, first, media);
        self.stream.take().into_iter().for_each(|earlier| stream.inherit(earlier));
        self.stream.insert(stream)
    }

    #[cold]
    fn put_on_probation(&mut self, new: &Arrival<'_>, datagram: &[u8]) -> Received {
        let is_same_number =
            |stream: &Stream| stream.newest().number as u16 == new.header.sequence_number;
        // One packet is not yet a stream (RFC 3550 appendix A.1).
        let timeout = match self.renewed {
            _ if self.packets == 1 && !self.stream().is_some_and(is_same_number) => Duration::ZERO,
            Some(_) => LEAST_TIMEOUT,
            None => self.timeout(),
        };
        self.probation.keep(new.header, datagram, new.at, timeout);
        let silent = self.last_media().is_none_or(|last| new.at >= last + timeout);
        let Some(packets) = self.probation.take_if_won(silent) else {
            return Received::Refused(Refusal::Foreign);
        };
        self.end_stream();
        Received::Replaced(packets)
    }

    /// Takes the parameter sets of a packet that was stored. `offered` are those of the SDP, by payload type.
    #[inline]
    pub fn learn(&mut self, new: &Arrival<'_>, offered: &[(u8, Arc<Context>)]) -> Learnt {
        let (Ok(Media { format, unit }), Some(stream)) = (new.media, &mut self.stream) else {
            return Learnt::default();
        };
        let is_known = self.context_codec.replace(format.codec) == Some(format.codec);
        // These have no parameter sets, and are spared a look at memory that is seldom in the CPU's cache.
        if is_known && (format.codec == Codec::Vp8 || format.codec.kind() == Kind::Audio) {
            return Learnt::default();
        }
        let (before, mut changed) = ((self.context.tools, stream.resolution()), !is_known);
        if !is_known {
            let offered = offered.iter().find(|(number, _)| *number == format.payload_type);
            self.context = offered.map(|(_, context)| context.clone()).unwrap_or_default();
        }
        let detached = self.normalizer.take_detached();
        let headers = detached
            .iter()
            .filter_map(|nal| Some((&nal[..], format.codec.inspect(nal, false).ok()?)));
        for (payload, unit) in headers.chain([(new.payload, unit)]) {
            if let Some(context) = self.context.after(format.codec, payload, &unit) {
                (self.context, changed) = (context.into(), true);
            }
        }
        if unit.refresh_point || (unit.role == Role::First && stream.newest().unit.recovery_point) {
            stream.learn_resolution(self.context.resolution);
        }
        Learnt { changed, reshaped: before != (self.context.tools, stream.resolution()) }
    }

    /// Lets the routes have the packets that were held for the end of their frame.
    #[inline]
    pub fn release(&mut self) {
        self.stream.iter_mut().for_each(Stream::release);
    }

    /// Deals with a frame that nothing has followed, as on a still screen. If its end seems lost and this
    /// receiver `can_ask`, a NACK becomes due. Returns whether the frame can now be released.
    pub fn stop_waiting_for_frame(&mut self, can_ask: bool, now: Instant) -> bool {
        self.stream.as_mut().is_some_and(|stream| stream.stop_waiting_for_frame(can_ask, now))
    }

    /// The sequence numbers to NACK now.
    pub fn poll_nack(&mut self, rtt: Duration, now: Instant) -> Vec<u16> {
        self.stream.as_mut().map(|stream| stream.poll_nack(rtt, now)).unwrap_or_default()
    }

    /// Stops waiting for packets that can no longer be in time. Returns whether the base layer needed any.
    pub fn give_up_on_lost(&mut self, now: Instant) -> bool {
        self.stream.as_mut().is_some_and(|stream| stream.give_up_on_lost(now))
    }

    /// A report block for the time since the last one, unless nothing came in it.
    pub fn report_block(&mut self) -> Option<ReportBlock> {
        self.stream.as_mut()?.report_block()
    }

    /// A timestamp from a sender report, evened out as those of the packets are.
    pub fn evened(&self, timestamp: u32) -> u32 {
        self.timeline.shifted(timestamp)
    }

    /// After an offer, a new stream need not wait for a slow old one to time out.
    pub fn expect_restart(&mut self, now: Instant) {
        self.renewed = Some(now);
    }

    /// The stream goes on under the terms of a new offer.
    pub fn set_format(&mut self, format: FormatTerms) {
        self.stream.iter_mut().for_each(|stream| stream.set_format(format));
    }

    /// A new offer has other parameter sets than the last.
    pub fn forget_context(&mut self) {
        self.context_codec = None;
    }

    /// Takes an RTCP BYE. Returns whether it names the stream.
    pub fn on_bye(&mut self, ssrcs: &[Ssrc], now: Instant) -> bool {
        let named = self.stream().is_some_and(|stream| ssrcs.contains(&stream.ssrc()));
        self.said_bye = self.said_bye.or(named.then_some(now));
        named
    }

    /// Whether the stream has said BYE, and has not gone on after it.
    pub fn has_left(&self, now: Instant) -> bool {
        self.said_bye.is_some_and(|at| now >= at + BYE_GRACE)
    }

    /// The next media packet starts a new stream.
    pub fn end_stream(&mut self) {
        self.lost_before = self.packets_lost();
        (self.stream, self.said_bye) = (None, None);
    }
}

/// For a receiver that is fed by another one, perhaps with only a sample of the packets.
impl Receiver {
    /// Takes the other's parameter sets.
    pub fn set_context(&mut self, context: &Arc<Context>) {
        self.context.clone_from(context);
    }

    /// Takes the other's measurements.
    pub fn set_rates(&mut self, meter: &Reading, frame_interval: Duration, now: Instant) {
        (self.meter, self.frame_interval) = (Meter::of(meter, now), frame_interval);
    }

    /// Takes what the other has seen of the stream. Returns whether that is news.
    #[inline]
    pub fn adopt(&mut self, traits: Traits) -> bool {
        self.stream.as_mut().is_some_and(|stream| stream.adopt(traits))
    }

    /// Moves a stream that no route follows on to a packet, without counting those in between as lost.
    pub fn skip_to(&mut self, new: &Arrival<'_>) {
        if let (Some(stream), Ok(media)) = (&mut self.stream, new.media) {
            let gap = new.at.saturating_duration_since(stream.last_arrival());
            self.frame_interval = self.frame_interval.max(gap.min(LONGEST_FRAME_INTERVAL));
            let traits = stream.traits();
            *stream = Stream::new(self.epoch, new, media);
            stream.adopt(traits);
        }
    }
}
