//! Why a leg has no picture of a live source, and what to do about it.

use std::cell::OnceCell;
use std::time::{Duration, Instant};

use trestle_wire::payload::Kind;

use crate::events::MissedSource;
use crate::host::Io;
use crate::leg::{Leg, Listening};
use crate::metrics::NoPicture;
use crate::seating::Seating;
use crate::slot::Slot;
use crate::source::{Source, Sources, Warning};
use crate::view::{Restraint, SlotState, UnseenView};

/// A leg that has only just joined, or a key frame that has only just been asked for, is not yet late.
const PATIENCE: Duration = Duration::from_secs(2);

/// The most sources that a leg's view lists as unseen.
const MAX_UNSEEN: usize = 100;

const B_FRAMES_REMEDY: &str =
    "have the encoder make none (x264 and x265: bframes=0; ffmpeg: -bf 0; OBS: B-frames 0)";

impl NoPicture {
    /// The cause and the remedy, for a `leg` that should be seeing `source`.
    fn explain(self, leg: &Leg, source: &Source) -> String {
        let codec = source.format().codec.name();
        let smallest = source.ladder().rungs().first();
        let size = smallest.and_then(|rung| rung.resolution);
        let size = size.map(|size| format!("{}x{}", size.width, size.height)).unwrap_or_default();
        match self {
            Self::Codec => match leg.declined_video() {
                Some(why) => format!("this leg has no video, since its {why}; have it make an offer with {codec}"),
                None => format!("it sends {codec}, which this leg did not agree to; put a codec that both have first in video_codecs, and have the sender join again"),
            },
            Self::PacketizationMode => format!("it sends {codec} in packetization mode 1, and this leg takes only mode 0; have the sender use mode 0"),
            Self::Profile => format!("its {codec} uses tools outside the profiles that this leg offered; have the sender use a lower profile"),
            Self::FrameSize => format!("its {size} is over this leg's level or max-fs; have the sender send a smaller picture"),
            Self::MacroblockRate => format!("its {size} at {:.0} frames a second is over this leg's level or max-mbps; have the sender send a smaller picture or fewer frames", smallest.map_or(0.0, |rung| rung.load.pace)),
            Self::BFrames => format!("its {codec} has B-frames, which browsers cannot play; {B_FRAMES_REMEDY}"),
            Self::Unreachable if leg.liveness().is_supervised() => "ICE and DTLS have not connected; check public_ip, and that the media port is open".into(),
            Self::Unreachable => "the bridge has no address for this leg; have it offer one, or with latching send a packet first".into(),
            Self::NotListening => "nothing listens on the port that this leg offered; start the receiver, and it will be sent a key frame".into(),
            Self::NoKeyFrame if source.format().takes_key_frame_requests() => "the sender has been asked for a key frame and has made none; check that RTCP reaches it, or have it make key frames at intervals".into(),
            Self::NoKeyFrame => "the sender cannot be asked for a key frame, and its next has not come; have it offer ccm fir or nack pli, or make key frames more often (ffmpeg: -g 30)".into(),
            Self::Bitrate => "even its lowest layer is over this leg's TMMBR, REMB, b= line or max_bitrate; raise that, or lower the sender's rate".into(),
            Self::Congestion => "the link to this leg cannot carry even its lowest layer; free the link, or have the sender send simulcast or a lower rate".into(),
            Self::NoFallback => format!("its page has been told to send it in {codec} too, and has not; have the sender reload the page, or use another browser"),
Self::Overload => "the bridge has more to forward than it has time for; give it more workers or fewer legs".into(),
        }
    }
}

fn has_b_frames(source: &Source) -> bool {
    source.streams().any(|stream| stream.has_b_frames())
}

/// What keeps a slot's receiver from ever showing `source` as that now is.
fn obstacle(slot: &Slot, source: &Source) -> Option<NoPicture> {
    let terms = slot.terms();
    let mismatches =
        source.possible_bitstreams().map(|sent| terms.taking(sent).err().map(NoPicture::from));
    nearest(mismatches).or_else(|| {
        // A fallback is made to measure.
        let format = source.format_for(terms).ok().filter(|_| !source.is_fallback())?;
        nearest(source.ladder().rungs().iter().map(|rung| match () {
            () if !rung.fits_size(format) => Some(NoPicture::FrameSize),
            () if !rung.fits_macroblock_rate(format) => Some(NoPicture::MacroblockRate),
            () => (terms.webrtc && has_b_frames(source)).then_some(NoPicture::BFrames),
        }))
    })
}

/// The obstacle that comes nearest to a picture, unless one of the ways has none.
fn nearest(mut obstacles: impl Iterator<Item = Option<NoPicture>>) -> Option<NoPicture> {
    obstacles.try_fold(None, |nearest, obstacle| Some(nearest.max(Some(obstacle?)))).flatten()
}

/// One leg, and the video that it should be seeing.
pub(crate) struct Diagnosis<'a> {
    leg: &'a Leg,
    sources: &'a Sources,
    seating: Seating<'a>,
    /// The live video that none of its slots can carry, once an empty slot has asked.
    uncarried: OnceCell<Vec<&'a Source>>,
}

impl<'a> Diagnosis<'a> {
    pub(crate) fn new(leg: &'a Leg, sources: &'a Sources, seating: Seating<'a>) -> Self {
        Self { leg, sources, seating, uncarried: OnceCell::new() }
    }

    fn uncarried(&self) -> &[&'a Source] {
        let is_carried = |source: &Source| {
            self.leg.video_slots().any(|(_, slot)| self.seating.can_carry(slot, source))
        };
        self.uncarried.get_or_init(|| {
            let live = self.seating.live(Kind::Video).map(|key| &self.sources[key]);
            live.filter(|source| self.is_others(source) && !is_carried(source)).collect()
        })
    }

    fn is_others(&self, source: &Source) -> bool {
        source.leg() != Some(self.leg.key())
    }

    /// What keeps a slot from showing any part of a source.
    fn obstacle(&self, slot: &Slot, main: &Source) -> Option<NoPicture> {
        nearest(self.sources.parts_of(main).map(|part| obstacle(slot, part)))
    }

    /// Those of `sources` that are video of others, and that none of the leg's slots can show.
    fn unseen(
        &self,
        sources: impl Iterator<Item = &'a Source>,
    ) -> impl Iterator<Item = (&'a Source, NoPicture)> {
        let video = sources.filter(|source| source.kind() == Kind::Video && !source.is_fallback());
        video.filter(move |source| self.is_others(source)).filter_map(move |source| {
            let in_slots =
                || nearest(self.leg.video_slots().map(|(_, slot)| self.obstacle(slot, source)));
            Some((source, self.leg.declined_video().map(|_| NoPicture::Codec).or_else(in_slots)?))
        })
    }

    /// The live source that a video slot should be showing and is not, and why.
    fn missing_picture(&self, slot: &Slot, now: Instant) -> Option<(&'a Source, NoPicture)> {
        if slot.kind() != Kind::Video || self.leg.liveness().is_on_hold() {
            return None;
        }
        let is_live =
            |key: &_| self.sources.main_of(*key).is_some_and(|it| self.sources[it].is_live());
        if let Some(source) = slot.seated().filter(is_live).map(|key| &self.sources[key]) {
            return Some((source, self.why_not_shown(slot, source, now)?));
        }
        (self.uncarried().iter().copied())
            .filter(|source| source.terms().slides || !slot.terms().slides)
            .find_map(|source| Some((source, self.obstacle(slot, source)?)))
    }

    /// For the live `source` that is seated in a slot.
    fn why_not_shown(&self, slot: &Slot, source: &Source, now: Instant) -> Option<NoPicture> {
        let (session, output) = (self.leg.session(slot.terms().session)?, slot.output());
        let is_late = |since: Instant| now >= since + PATIENCE;
        let lacks_key_frame = match session.listening() {
            _ if slot.showing() != slot.seated() => output.waiting_since().is_some_and(is_late),
            Listening::Since(at) => is_late(at) && output.outlet().last_key_frame() < Some(at),
            Listening::Presumed | Listening::Refused => false,
        };
        let choice = slot.allocation().choice();
        match choice.restraint.filter(|_| slot.state() == SlotState::Paused) {
            _ if !session.is_reachable() => {
                is_late(self.leg.liveness().offered()).then_some(NoPicture::Unreachable)
            }
            _ if session.listening() == Listening::Refused => Some(NoPicture::NotListening),
            _ if !source.is_live() => source.has_failed().then_some(NoPicture::NoFallback),
            Some(Restraint::Bitrate) if choice.congested => Some(NoPicture::Congestion),
            Some(Restraint::Bitrate) => Some(NoPicture::Bitrate),
            Some(Restraint::Overload) => Some(NoPicture::Overload),
            None if lacks_key_frame => Some(NoPicture::NoKeyFrame),
            None if !has_b_frames(source) => None,
            _ => obstacle(slot, source),
        }
    }

    fn view(&self, source: &Source, reason: NoPicture) -> UnseenView {
        UnseenView {
            source: source.id().into(),
            reason: NoPicture::LABELS[reason as usize].into(),
            detail: reason.explain(self.leg, source),
        }
    }

    /// For the leg's `cannot_see`.
    pub(crate) fn cannot_see(&self) -> Vec<UnseenView> {
        let unseen = self.unseen(self.sources.iter().map(|(_, source)| source));
        unseen.take(MAX_UNSEEN).map(|(source, reason)| self.view(source, reason)).collect()
    }

    /// For a slot's `no_picture`.
    pub(crate) fn no_picture(&self, slot: &Slot, now: Instant) -> Option<UnseenView> {
        self.missing_picture(slot, now).map(|(source, reason)| self.view(source, reason))
    }

    /// Counts the last `span` for each of the leg's slots that has no picture. Returns the live video that
    /// it cannot be shown for a lasting reason, which its senders are told too.
    pub(crate) fn check(&self, span: Duration, io: &mut Io<'_>) -> Vec<MissedSource> {
        let missed = |(source, reason): (&Source, NoPicture)| MissedSource {
            source: source.id().into(),
            reason: NoPicture::LABELS[reason as usize],
        };
        let wants_video =
            self.leg.declined_video().is_some() || self.leg.video_slots().next().is_some();
        let live = self.seating.live(Kind::Video).take_while(|_| wants_video);
        let unseen = self.unseen(live.map(|key| &self.sources[key]));
        let mut all = Vec::from_iter(unseen.take(MAX_UNSEEN).map(missed));
        if self.leg.declined_video().is_some() && !all.is_empty() {
            io.host.record_no_picture(NoPicture::Codec, span);
        }
        // Several empty slots that wait for one source are one picture that is missing.
        let mut counted = Vec::new();
        for (_, slot) in self.leg.video_slots() {
            let Some((source, reason)) = self.missing_picture(slot, io.now) else { continue };
            if !counted.contains(&source.id()) {
                counted.push(source.id());
                io.host.record_no_picture(reason, span);
                all.extend((reason == NoPicture::NoFallback).then(|| missed((source, reason))));
            }
            if reason == NoPicture::BFrames
                && source.encodings().iter().any(|encoding| encoding.should_warn(Warning::BFrames))
            {
                tracing::warn!(
                    source = source.id(),
                    "a sender's video has B-frames, which browsers cannot play; {B_FRAMES_REMEDY}"
                );
            }
        }
        all.sort_by(|a, b| a.source.cmp(&b.source));
        all
    }
}
