//! One encoding of a source. It outlives its streams: a sender may restart under a new SSRC.

use std::sync::Arc;
use std::time::{Duration, Instant};

use trestle_wire::Ssrc;
use trestle_wire::payload::{Codec, Context, Kind, Normalizer, Role, Unit};
use trestle_wire::rtp::Header;

use super::arrival::{Arrival, Insertion, Misfit, Standing};
use super::challenger::Challenger;
use super::meter::Meter;
use super::recovery::Recovery;
use super::stream::Stream;
use super::timeline::Timeline;
use crate::conference::SlotKey;
use crate::feedback::key_frames::KeyFrames;
use crate::feedback::lrr::LayerRefresh;
use crate::feedback::rpsi::References;
use crate::host::DropReason;
use crate::terms::{EncodingTerms, LineTerms};

/// A still screen may be sent as one frame in five seconds. A new stream is taken to be that slow
/// until it shows otherwise.
const SLOWEST_CADENCE: Duration = Duration::from_secs(5);

/// A stream that skips a few frames has not ended.
const LEAST_PATIENCE: Duration = Duration::from_millis(250);

/// For this long after an offer, a sender may still be sending what it is about to replace.
const RESTART_WINDOW: Duration = Duration::from_secs(5);
/// A sender that changes its SSRC after a collision says BYE for the old one, and goes on with the next frame.
const BYE_GRACE: Duration = Duration::from_millis(200);

pub(crate) enum Outcome {
    /// `reshaped`: the stream is new, or its pictures changed size.
    Stored {
        insertion: Insertion,
        reshaped: bool,
    },
    Refused(DropReason),
    /// Another stream took over. These are its packets so far, to be taken in again.
    Overthrown(Vec<(Instant, Vec<u8>)>),
}

pub(crate) struct Encoding {
    /// The SSRCs that its packets and its resends are known by, declared or learnt.
    pub(super) ssrc: Option<Ssrc>,
    pub(super) resend_ssrc: Option<Ssrc>,
    pub(crate) stream: Option<Stream>,
    /// Its parameter sets, and the codec that they are of. They outlive a stream, as a sender's do.
    pub(crate) context: Arc<Context>,
    context_codec: Option<Codec>,
    pub(crate) meter: Meter,
    /// The slots that follow or await this encoding, and some that did lately.
    pub(crate) subscribers: Vec<SlotKey>,
    pub(crate) key_frames: KeyFrames,
    pub(crate) refresh: LayerRefresh,
    pub(crate) references: References,
    /// The running average of the bytes in a packet that are not payload (RFC 5104 section 4.2.1.2).
    pub(crate) overhead: f32,
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    /// Packets that were missing, and came as RTX or from parity.
    pub(crate) resent: u64,
    pub(crate) recovered: u64,
    pub(super) recovery: Recovery,
    /// What is put right in its packets before anything else sees them. A mirror's come so.
    pub(super) normalizer: Normalizer,
    pub(super) timeline: Timeline,
    /// The longest recent time between two frames.
    pub(crate) cadence: Duration,
    /// How many key frames its owner has had.
    pub(crate) key_frames_seen: u32,
    epoch: u32,
    challenger: Challenger,
    /// When the last offer came, until the stream has clearly gone on after it.
    renewed: Option<Instant>,
    /// When the stream's SSRC said BYE.
    said_bye: Option<Instant>,
}

impl Encoding {
    pub(super) fn new(terms: &EncodingTerms, now: Instant) -> Self {
        Self {
            ssrc: terms.ssrc,
            resend_ssrc: terms.resend_ssrc,
            stream: None,
            context: Arc::default(),
            context_codec: None,
            meter: Meter::new(now),
            subscribers: Vec::new(),
            key_frames: KeyFrames::default(),
            refresh: LayerRefresh::default(),
            references: References::default(),
            overhead: 0.0,
            packets: 0,
            bytes: 0,
            resent: 0,
            recovered: 0,
            recovery: Recovery::default(),
            normalizer: Normalizer::default(),
            timeline: Timeline::default(),
            cadence: SLOWEST_CADENCE,
            key_frames_seen: 0,
            epoch: 0,
            challenger: Challenger::default(),
            renewed: None,
            said_bye: None,
        }
    }

    /// How long a silence must be to mean that the stream has stopped.
    pub(crate) fn patience(&self) -> Duration {
        self.cadence.mul_f32(2.5).max(LEAST_PATIENCE)
    }

    /// The epoch and the SSRC of its stream.
    pub(super) fn identity(&self) -> Option<(u32, Ssrc)> {
        self.stream.as_ref().map(|stream| (stream.epoch, stream.ssrc))
    }

    /// After an offer, a new stream need not wait for a slow old one to be missed.
    pub(super) fn expect_restart(&mut self, now: Instant) {
        self.renewed = Some(now);
    }

    /// Returns whether its stream is among those that are leaving.
    pub(crate) fn on_bye(&mut self, ssrcs: &[Ssrc], now: Instant) -> bool {
        let named = self.stream.as_ref().is_some_and(|stream| ssrcs.contains(&stream.ssrc));
        self.said_bye = self.said_bye.or(named.then_some(now));
        named
    }

    /// Whether a packet is a copy, an old probe or a stranger's, and so tells nothing of the sender's habits.
    #[inline]
    pub(super) fn is_stray(&self, header: &Header) -> bool {
        self.said_bye.is_none() && self.stream.as_ref().is_some_and(|own| !own.has_room_for(header))
    }

    pub(crate) fn is_sending(&self) -> bool {
        self.stream.is_some() && self.said_bye.is_none()
    }

    /// Returns whether that ended the stream.
    pub(super) fn end_after_bye(&mut self, now: Instant) -> bool {
        let over = self.said_bye.is_some_and(|at| now >= at + BYE_GRACE);
        if over {
            self.end_stream();
        }
        over
    }

    pub(crate) fn last_media(&self) -> Option<Instant> {
        self.stream.as_ref().map(|stream| stream.newest.1)
    }

    pub(crate) fn accept(&mut self, new: &Arrival<'_>, datagram: &[u8], now: Instant) -> Outcome {
        let last = self.stream.as_ref().map(|stream| (stream.newest, stream.shape()));
        let stream = self.stream.as_mut().filter(|_| new.standing != Standing::First);
        let inserted = stream.map_or(Err(Misfit::Break), |stream| {
            match stream.is_interrupted_by(new, self.renewed.is_some()) {
                true => Err(Misfit::Break),
                false => stream.insert(new, now),
            }
        });
        let (insertion, restarted) = match (inserted, new.media) {
            (Ok(insertion), _) => (insertion, false),
            (Err(Misfit::Duplicate), _) => return Outcome::Refused(DropReason::Duplicate),
            (Err(_), Err(reason)) => return Outcome::Refused(reason),
            // Senders probe with copies of old packets, which must not pass for a new stream.
            (Err(_), Ok(_)) if new.standing == Standing::Resent => {
                return Outcome::Refused(DropReason::Foreign);
            }
            (Err(Misfit::Foreign), Ok(_)) if new.standing == Standing::Vetted => {
                return Outcome::Refused(DropReason::Foreign);
            }
            (Err(Misfit::Foreign), Ok(_)) if self.said_bye.is_none() => {
                return self.challenge(new, datagram);
            }
            (Err(_), Ok((format, unit))) => {
                if self.said_bye.is_some() {
                    self.end_stream();
                }
                if self.stream.is_none() {
                    (self.meter, self.cadence) = (Meter::new(new.at), SLOWEST_CADENCE);
                    self.overhead = new.overhead.into();
                }
                self.epoch = self.epoch.wrapping_add(1);
                self.references.clear();
                let mut stream = Stream::new(self.epoch, new, format, unit);
                self.stream.take().into_iter().for_each(|earlier| stream.inherit(earlier));
                match self.stream.insert(stream).insert(new, now) {
                    Ok(insertion) => (insertion, true),
                    Err(_) => return Outcome::Refused(DropReason::Malformed),
                }
            }
        };
        let Ok((_, unit)) = new.media else {
            return Outcome::Stored { insertion, reshaped: false };
        };
        if let (Insertion::Newest { .. }, Some(((mark, at), _))) = (insertion, last) {
            self.challenger.clear();
            self.said_bye = None;
            self.renewed.take_if(|at| new.at >= *at + RESTART_WINDOW);
            if mark.timestamp != new.header.timestamp {
                let gap = new.at.saturating_duration_since(at).min(SLOWEST_CADENCE);
                self.cadence = gap.max(self.cadence * 4 / 5);
            }
        }
        let unit = self.stream.as_ref().map_or(unit, |stream| stream.told(new.header, unit));
        self.observe(new, &unit, now);
        let resized = last
            .zip(self.stream.as_ref())
            .is_some_and(|((_, before), stream)| before != stream.shape());
        Outcome::Stored { insertion, reshaped: restarted || resized }
    }

    /// Takes the parameter sets of a packet that was stored. Returns whether that changed them at all,
    /// and whether it changed who can take the stream.
    pub(super) fn learn(&mut self, new: &Arrival<'_>, terms: &LineTerms) -> (bool, bool) {
        let (Ok((format, unit)), Some(stream)) = (new.media, &mut self.stream) else {
            return (false, false);
        };
        let (before, mut changed) = ((self.context.tools, stream.resolution), false);
        if self.context_codec.replace(format.codec) != Some(format.codec) {
            let offered = terms.contexts.iter().find(|(number, _)| *number == format.payload_type);
            (self.context, changed) =
                (offered.map(|(_, context)| context.clone()).unwrap_or_default(), true);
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
        if unit.refresh_point || (unit.role == Role::First && stream.newest.0.unit.recovery_point) {
            stream.resolution = self.context.resolution.or(stream.resolution);
        }
        (changed, before != (self.context.tools, stream.resolution))
    }

    /// The offer has other parameter sets than before.
    pub(super) fn forget_context(&mut self) {
        self.context_codec = None;
    }

    fn challenge(&mut self, new: &Arrival<'_>, datagram: &[u8]) -> Outcome {
        let is_same_number =
            |stream: &Stream| stream.newest.0.number as u16 == new.header.sequence_number;
        // One packet is not yet a stream (RFC 3550 appendix A.1).
        let patience = match self.renewed {
            _ if self.packets == 1 && !self.stream.as_ref().is_some_and(is_same_number) => {
                Duration::ZERO
            }
            Some(_) => LEAST_PATIENCE,
            None => self.patience(),
        };
        self.challenger.keep(new.header, datagram, new.at, patience);
        let silent = self.last_media().is_none_or(|last| new.at >= last + patience);
        match self.challenger.take_if_won(silent) {
            Some(packets) => {
                self.end_stream();
                Outcome::Overthrown(packets)
            }
            None => Outcome::Refused(DropReason::Foreign),
        }
    }

    /// Moves a stream that no slot follows on to a packet, with no regard for those in between.
    pub(crate) fn leap_to(&mut self, new: &Arrival<'_>) {
        if let (Some(stream), Ok((format, unit))) = (&mut self.stream, new.media) {
            self.cadence = self
                .cadence
                .max(new.at.saturating_duration_since(stream.newest.1).min(SLOWEST_CADENCE));
            let traits = stream.traits();
            *stream = Stream::new(self.epoch, new, format, unit);
            stream.adopt(traits);
        }
    }

    /// The next media packet starts a new stream, whose sender owes nothing to the old one's.
    pub(crate) fn end_stream(&mut self) {
        (self.stream, self.said_bye) = (None, None);
        self.key_frames.withdraw();
    }

    fn observe(&mut self, new: &Arrival<'_>, unit: &Unit, now: Instant) {
        self.meter.count(unit, new);
        self.overhead += (f32::from(new.overhead) - self.overhead) / 16.0;
        self.packets += 1;
        self.bytes += new.size as u64;
        let Some(stream) = &self.stream else { return };
        self.refresh.set_spatial(stream.top_spatial);
        if !unit.starts_frame || stream.format.codec.kind() != Kind::Video {
            return;
        }
        if new.opens_key_frame() {
            self.key_frames.arrived();
            self.references.clear();
        } else if unit.recovery_point {
            self.key_frames.recovery_point_arrived(now);
        }
        self.refresh.observe(unit);
        let (mark, _) = &stream.newest;
        if stream.format.feedback.ack_rpsi
            && mark.number as u16 == new.header.sequence_number
            && stream.format.codec.is_long_term_reference(new.payload)
        {
            self.references.propose(mark, now);
        }
    }
}
